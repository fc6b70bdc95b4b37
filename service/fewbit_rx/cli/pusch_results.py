"""The two forms of `pusch`'s result: arrays by slot for one allocation, or rows by grant."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from fewbit_rx import Client, OfdmReceiver
from fewbit_rx.recordings.nr import report
from fewbit_rx.recordings.nr.allocation import AllocationSink
from fewbit_rx.recordings.nr.cell_file import Cell
from fewbit_rx.recordings.nr.front_end import Adc
from fewbit_rx.recordings.nr.schedule_file import Schedule, Transmission
from fewbit_rx.recordings.nr.scheduled import Chain, GrantSink, Rows
from fewbit_rx.recordings.result_file import ResultFile
from fewbit_rx.recordings.stopping import Stop


@dataclass(frozen=True)
class Targets:
    out: Path
    result: ResultFile | None  # None for JSON lines on standard output
    plot: Path | None
    stop: Stop


class AllocationResults:
    def __init__(
        self,
        cell: Cell,
        options: dict[str, Any],
        adc: Adc,
        receiver: OfdmReceiver | Client,
        targets: Targets,
    ) -> None:
        assert targets.result is not None
        self._cell, self._targets = replace(cell, options=options), targets
        is_plotted = targets.plot is not None
        self.sink = AllocationSink(
            self._cell, adc, receiver, targets.result, targets.stop, is_plotted
        )

    def report(self, seconds: float, unheard: int) -> None:
        slots, (number, position) = self.sink.slots, self.sink.first_slot
        first = f"the first is number {number}, at sample {position}"
        print(f"wrote {self._targets.out}: {slots} slots; {first}{_unheard(unheard)}")
        for user, port in enumerate(self._cell.pusch.dmrs_ports):
            crc = f", {self.sink.passed[user]} of {slots} CRCs hold" * bool(self._cell.coding)
            print(f"port {port}: median SINR {self.sink.sinr_db[user].value:.1f} dB{crc}")

    def draw(self, sample_rate: float) -> None:
        if self._targets.plot:
            from fewbit_rx.recordings.nr.plot import plot_slots

            plot_slots(
                self._targets.plot, self.sink.summary, self._cell.pusch, self.sink.constellations
            )


class GrantResults:
    def __init__(
        self,
        grants: Schedule | Callable[[int], list[Transmission]],
        rounds: int | None,
        outputs: str | None,
        adcs: Sequence[Adc],
        receiver: OfdmReceiver | Client,
        targets: Targets,
    ) -> None:
        """Several ADCs are compared, each with the conventional receiver and with ours."""
        self._targets, self._history = targets, None
        chains = [Chain(adcs[0], rounds)]
        if len(adcs) > 1:
            pairs = ((Chain(adc, 0, is_conventional=True), Chain(adc, rounds)) for adc in adcs)
            chains = [chain for pair in pairs for chain in pair]
        elif targets.plot:
            from fewbit_rx.recordings.nr.plot_grants import History

            self._history = History()
        self.sink = GrantSink(grants, chains, receiver, outputs, self._write, targets.stop)

    def _write(self, rows: Rows) -> None:
        if self._targets.result:
            self._targets.result.append(rows)
        else:
            print(report.json_lines(rows), end="", flush=True)
        if self._history:
            self._history.add(rows)

    def report(self, seconds: float, unheard: int) -> None:
        self.sink.miss_until(float("inf"))
        chains, result = self.sink.chains, self._targets.result
        table = (
            report.depth_table(chains)
            if chains[1:]
            else report.user_table(chains[0].users, seconds)
        )
        missed = sum(user.not_covered for user in chains[0].users.values())
        done = f"{self.sink.slots} slots in {1e3 * seconds:.1f} ms{_unheard(unheard)}"
        why = "were not reached" if self._targets.stop.cause else "are not in the recording"
        done += f"; {missed} grants {why}" * bool(missed)
        title = f"wrote {self._targets.out}: {done}" if result else f"received {done}"
        print(title, table, sep="\n", file=sys.stdout if result else sys.stderr)

    def draw(self, sample_rate: float) -> None:
        if path := self._targets.plot:
            from fewbit_rx.recordings.nr.plot_grants import plot_depths, plot_history

            if self._history:
                plot_history(path, self._history, self.sink.chains[0].users, sample_rate)
            else:
                plot_depths(path, self.sink.chains)


def _unheard(slots: int) -> str:
    return f"; nothing was heard in {slots} others" * bool(slots)
