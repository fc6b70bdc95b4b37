"""The result with a row for each grant: `/uplink`'s arrays, in a file or as JSON lines."""

import json
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fewbit_rx.files import naming_file
from fewbit_rx.nr.numerology import FRAME_SECONDS
from fewbit_rx.phy.arrays import to_pairs
from fewbit_rx.recordings.nr.chains import Decoder
from fewbit_rx.recordings.nr.pipeline import Reply, Slot, Transmission
from fewbit_rx.recordings.nr.sink import tables
from fewbit_rx.recordings.nr.sink.outputs import FROM_LLR, Outputs
from fewbit_rx.recordings.nr.sink.tally import GrantHistory, Run, UserTally
from fewbit_rx.recordings.result_file import ResultFile
from fewbit_rx.runtime.outputs import UPLINK_OUTPUTS

DECIMALS = 4  # of a number in a JSON line
CFO_DECIMALS = 10  # a hertz is about 1e-8 cycles a sample


class GrantSink:
    """Without a `result`, the rows go to standard output."""

    def __init__(
        self,
        chains: Sequence[Decoder],
        outputs: Outputs,
        result: ResultFile | None,
        plot: Path | None,
    ) -> None:
        self._outputs, self._result, self._plot = outputs, result, plot
        self._runs = [Run(c.adc.bits, c.is_conventional, defaultdict(UserTally)) for c in chains]
        self._history, self._indices, self.slots = GrantHistory(), range(0), 0

    def write(self, slot: Slot, sent: Sequence[Transmission], replies: Sequence[Reply]) -> None:
        for run, reply in zip(self._runs, replies, strict=True):
            rows = self._rows(run, slot, sent, reply)
            if self._result:
                self._result.append(rows)
            else:
                with naming_file("standard output"):
                    print(_json_lines(rows), end="", flush=True)
            for row, each in enumerate(sent):
                run.users[each.rnti].count(each, reply, row)
        if self._plot:
            self._history.add(rows)
        self._indices = range(self._indices.start if self.slots else slot.index, slot.index + 1)
        self.slots += 1

    def miss(self, sent: Transmission) -> None:
        for run in self._runs:
            run.users[sent.rnti].miss(sent)

    def summary(self, seconds: float, is_stopped: bool) -> tuple[str, str]:
        """What follows the count of slots, and the table."""
        users = self._runs[0].users
        missed = sum(user.not_covered for user in users.values())
        why = "were not reached" if is_stopped else "are not in the recording"
        extent = f" in {1e3 * seconds:.1f} ms" + f"; {missed} grants {why}" * bool(missed)
        if len(self._runs) > 1:
            return extent, tables.depth_table(self._runs)
        scheduled = FRAME_SECONDS * len(self._indices) / self._outputs.carrier.slots_per_frame
        return extent, tables.user_table(users, scheduled)

    def draw(self, sample_rate: float) -> None:
        if self._plot:
            from fewbit_rx.recordings.nr.sink.plot_grants import plot_depths, plot_history

            if len(self._runs) > 1:
                plot_depths(self._plot, self._runs)
            else:
                plot_history(self._plot, self._history, self._runs[0].users, sample_rate)

    def _rows(self, run: Run, slot: Slot, sent: Sequence[Transmission], reply: Reply) -> Reply:
        labels: Reply = {
            "frame": [each.frame for each in sent],
            "slot_number": slot.carrier["slot_number"],
            "rnti": [each.rnti for each in sent],
            "position": slot.position,
        }
        if len(self._runs) > 1:
            labels |= {"adc_bits": run.adc_bits or 0, "conventional": run.is_conventional}
        unwanted = {"warnings", *UPLINK_OUTPUTS} - self._outputs.names
        rows = {name: np.broadcast_to(value, len(sent)) for name, value in labels.items()}
        rows |= {name: value for name, value in reply.items() if name not in unwanted}
        if self._outputs.names & FROM_LLR:
            found = self._outputs.from_llr(reply["llr"][..., None])
            rows |= {name: values.reshape(len(sent), -1) for name, values in found.items()}
        return rows | self._outputs.in_samples(reply)


def _json_lines(rows: Reply) -> str:
    """The block is hexadecimal text, or null unless its CRC holds. Complex values are pairs."""
    lines = []
    for row, passed in enumerate(rows["crc_ok"]):
        own = {name: _plain(name, values[row]) for name, values in rows.items() if np.ndim(values)}
        del own["transport_blocks"]
        block = rows["transport_blocks"][row, : own["tb_size"] // 8].tobytes().hex()
        lines.append(json.dumps(own | {"transport_block": block if passed else None}) + "\n")
    return "".join(lines)


def _plain(name: str, value: object) -> Any:
    array, decimals = np.asarray(value), CFO_DECIMALS if name == "cfo" else DECIMALS
    array = to_pairs(array) if array.dtype.kind == "c" else array
    return (array.astype(float).round(decimals) if array.dtype.kind == "f" else array).tolist()
