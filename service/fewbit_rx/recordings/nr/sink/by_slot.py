"""The result of one allocation: arrays [B, K], with a row for each slot and a column a user."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fewbit_rx.recordings.nr.grants.source import StandingGrants
from fewbit_rx.recordings.nr.pipeline import Reply, Slot, Transmission
from fewbit_rx.recordings.nr.sink.outputs import FROM_LLR, Outputs
from fewbit_rx.recordings.nr.sink.tally import Median, SlotHistory
from fewbit_rx.recordings.result_file import ResultFile

DEFAULT_OUTPUTS = "bits,llr,sinr_db,cfo,delay"
SHOWN = ("equalized", "h")  # of the first slot, in the plot


class SlotSink:
    obstacles = warnings = ()

    def __init__(
        self, grants: StandingGrants, outputs: Outputs, result: ResultFile, plot: Path | None
    ) -> None:
        self._grants, self._outputs, self._result, self._plot = grants, outputs, result, plot
        self._first, self._history = "", SlotHistory()
        self._sinr_db = [Median(1) for _ in range(grants.users)]
        self._passed, self._silent = np.zeros((2, grants.users), int)
        if grants.code:
            result.add("tb_sizes", np.array(grants.code.sizes))

    @property
    def slots(self) -> int:
        return self._result.rows

    def write(self, slot: Slot, sent: Sequence[Transmission], replies: Sequence[Reply]) -> None:
        (reply,), number = replies, slot.carrier["slot_number"]
        arrays = self._by_user(reply) if self._grants.code else reply
        kept = {*self._outputs.names, "model", "version"}
        kept |= {"transport_blocks", "crc_ok", "present"} if self._grants.code else set()
        labels = {"positions": [slot.position], "slot_numbers": [number]}
        self._result.append({name: arrays[name] for name in arrays if name in kept} | labels)
        where = "" if slot.is_grid else f", at sample {slot.position}"
        self._first = self._first or f"the first is number {number}{where}"
        for median, sinr_db in zip(self._sinr_db, arrays["sinr_db"][0], strict=True):
            median.add(sinr_db)
        self._passed += reply["crc_ok"]
        self._silent += ~reply["present"]
        if self._plot:
            self._history.first = self._history.first or {name: arrays[name][0] for name in SHOWN}
            self._history.sinr_db.append(arrays["sinr_db"])
            self._history.crc_ok += [arrays["crc_ok"]] * bool(self._grants.code)

    def miss(self, sent: Transmission) -> None:
        """A standing grant need not be used."""

    def summary(self, seconds: float, is_stopped: bool) -> tuple[str, str]:
        """What follows the count of slots, and the table."""
        lines = [
            f"port {port}: median SINR {self._sinr_db[user].value:.1f} dB"
            + f", {self._passed[user]} of {self.slots} CRCs hold" * bool(self._grants.code)
            + f", silent in {self._silent[user]}" * bool(self._silent[user])
            for user, port in enumerate(self._grants.cell.pusch.dmrs_ports)
        ]
        return f"; {self._first}", "\n".join(lines)

    def draw(self) -> None:
        if self._plot:
            from fewbit_rx.recordings.nr.sink.plot_slots import plot_slots

            pusch = self._grants.cell.pusch
            plot_slots(self._plot, self._history, pusch, self._grants.constellations)

    def _by_user(self, reply: Reply) -> Reply:
        """`/uplink`'s rows in the shapes of `/pusch`, whose LLRs are still scrambled."""
        assert self._grants.code is not None
        arrays = {name: v[None] if isinstance(v, np.ndarray) else v for name, v in reply.items()}
        arrays |= {name: v[None] for name, v in self._outputs.in_samples(reply).items()}
        arrays["transport_blocks"] = np.unpackbits(arrays["transport_blocks"], axis=2)
        if self._outputs.names & FROM_LLR:
            arrays |= self._outputs.from_llr(self._grants.code.scrambled(reply["llr"]))
        if "h" in reply:
            arrays["h"] = reply["h"][:, :, 0].swapaxes(0, 1)[None]
        if "snr_db" in reply:
            arrays["snr_db"] = 10 * np.log10(np.mean(10 ** (arrays["snr_db"] / 10), axis=1))
        return arrays
