"""The result with a row for each grant: `/uplink`'s arrays, in a file or as JSON lines."""

import json
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fewbit_rx.files import naming_file
from fewbit_rx.nr.numerology import FRAME_SECONDS
from fewbit_rx.phy.arrays import to_pairs
from fewbit_rx.recordings.nr.chains import Decoder
from fewbit_rx.recordings.nr.pipeline import Reply, Slot, Transmission
from fewbit_rx.recordings.nr.sink import tables
from fewbit_rx.recordings.nr.sink.causes import Antennas, commonest
from fewbit_rx.recordings.nr.sink.outputs import FROM_LLR, Outputs
from fewbit_rx.recordings.nr.sink.pcap import PcapFile
from fewbit_rx.recordings.nr.sink.tally import GrantHistory, Run, UserTally
from fewbit_rx.runtime.outputs import UPLINK_OUTPUTS

DECIMALS = 4  # of a number in a JSON line
CFO_DECIMALS = 10  # a hertz is about 1e-8 cycles a sample


class GrantSink:
    """`keep` takes each slot's rows, if they are wanted."""

    def __init__(
        self,
        chains: Sequence[Decoder],
        outputs: Outputs,
        keep: Callable[[Reply], None] | None,
        plot: Path | None,
        pcap: PcapFile | None = None,
    ) -> None:
        self._outputs, self._keep, self._plot, self._pcap = outputs, keep, plot, pcap
        self._runs = [Run(c.quantizer, c.is_conventional, defaultdict(UserTally)) for c in chains]
        self._wrong_fields = chains[-1].wrong_fields
        self._history, self._indices, self.slots = GrantHistory(), range(0), 0
        self._antennas: dict[int | None, Antennas] = defaultdict(Antennas)
        self._obstacles, self._antenna_count = Counter[str](), 0

    def write(self, slot: Slot, sent: Sequence[Transmission], replies: Sequence[Reply]) -> None:
        for run, reply in zip(self._runs, replies, strict=True):
            if self._keep:
                self._keep(self._rows(run, slot, sent, reply))
            for row, each in enumerate(sent):
                is_first = run.users[each.user].count(slot, each, reply, row)
                if is_first and self._pcap and run is self._runs[-1]:
                    self._pcap.add(slot, each, _block(reply, row))
        self._antennas[sent[0].cell].add(reply["antenna_db"][reply["present"]])
        if self._plot:
            self._history.add(slot, sent, reply)
        self._indices = range(self._indices.start if self.slots else slot.index, slot.index + 1)
        self.slots, self._antenna_count = self.slots + 1, len(slot.values)

    def miss(self, sent: Transmission) -> None:
        self._obstacles[sent.obstacle] += 1
        for run in self._runs:
            run.users[sent.user].miss(sent)

    @property
    def obstacles(self) -> list[str]:
        """Words on the grants that were not received, where a reason is known."""
        return [f"{count} grants {why}" for why, count in self._obstacles.most_common() if why]

    @property
    def warnings(self) -> list[str]:
        return [
            f"{own.words}{'' if cell is None else f' of cell {cell}'} hears next to nothing"
            for cell, own in self._antennas.items()
            if own.dead
        ]

    def summary(self, seconds: float, is_stopped: bool) -> tuple[str, str]:
        """What follows the count of slots, and the table."""
        users, carrier = self._runs[-1].users, self._outputs.carrier
        why = "were not reached" if is_stopped else "are not in the recording"
        missed = [f"{self._obstacles['']} grants {why}"] * bool(self._obstacles[""])
        extent = "; ".join([f" in {1e3 * seconds:.1f} ms", *missed, *self.obstacles])
        if len(self._runs) > 1:
            rates = [run.quantizer.bit_rate(carrier, self._antenna_count) for run in self._runs]
            return extent, tables.depth_table(self._runs, rates)
        causes = {
            name: commonest(
                user.causes,
                self._wrong_fields.get(name, ""),
                user.ours.decoded > 0,
                self._antennas[name.cell],
            )
            for name, user in users.items()
        }
        scheduled = FRAME_SECONDS * max(len(self._indices), 1) / carrier.slots_per_frame
        return extent, tables.user_table(users, causes, scheduled)

    def draw(self) -> None:
        if self._plot:
            from fewbit_rx.recordings.nr.sink.plot_grants import plot_depths, plot_history

            if len(self._runs) > 1:
                plot_depths(self._plot, self._runs)
            else:
                plot_history(self._plot, self._history, self._runs[0].users)

    def _rows(self, run: Run, slot: Slot, sent: Sequence[Transmission], reply: Reply) -> Reply:
        labels: Reply = {
            "frame": [each.frame for each in sent],
            "slot_number": slot.carrier["slot_number"],
            "rnti": [each.rnti for each in sent],
            "position": slot.position,
        }
        if any(each.gnb_crc_ok is not None for each in sent):
            labels["gnb_crc_ok"] = [bool(each.gnb_crc_ok) for each in sent]
        if sent[0].cell is not None:
            labels["cell_id"] = sent[0].cell
        if len(self._runs) > 1:
            labels[run.quantizer.column] = run.quantizer.bits or 0
            labels["conventional"] = run.is_conventional
        unwanted = {"warnings", *UPLINK_OUTPUTS} - self._outputs.names
        rows = {name: np.broadcast_to(value, len(sent)) for name, value in labels.items()}
        rows |= {name: value for name, value in reply.items() if name not in unwanted}
        if self._outputs.names & FROM_LLR:
            found = self._outputs.from_llr(reply["llr"][..., None])
            rows |= {name: values.reshape(len(sent), -1) for name, values in found.items()}
        return rows | self._outputs.in_samples(reply)


def _block(reply: Reply, row: int) -> bytes:
    return bytes(reply["transport_blocks"][row, : reply["tb_size"][row] // 8])


def print_json_lines(rows: Reply) -> None:
    """The block is hexadecimal text, or null unless its CRC holds. Complex values are pairs."""
    lines = []
    for row, passed in enumerate(rows["crc_ok"]):
        own = {name: _plain(name, values[row]) for name, values in rows.items() if np.ndim(values)}
        del own["transport_blocks"]
        block = _block(rows, row).hex()
        lines.append(json.dumps(own | {"transport_block": block if passed else None}) + "\n")
    with naming_file("standard output"):
        print("".join(lines), end="", flush=True)


def _plain(name: str, value: object) -> Any:
    array, decimals = np.asarray(value), CFO_DECIMALS if name == "cfo" else DECIMALS
    array = to_pairs(array) if array.dtype.kind == "c" else array
    return (array.astype(float).round(decimals) if array.dtype.kind == "f" else array).tolist()
