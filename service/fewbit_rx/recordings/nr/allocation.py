"""Receiving a cell whose users share one allocation in every slot: `/pusch`'s arrays by slot."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from fewbit_rx import Client, OfdmReceiver
from fewbit_rx.errors import InvalidInputError
from fewbit_rx.nr.coding.transport import Coding, TransportCode
from fewbit_rx.ofdm.inputs import read_modulations
from fewbit_rx.phy.arrays import Array
from fewbit_rx.recordings.nr.cell_file import Cell
from fewbit_rx.recordings.nr.front_end import Adc
from fewbit_rx.recordings.nr.reception import ReadSlot
from fewbit_rx.recordings.nr.tally import Median
from fewbit_rx.recordings.result_file import ResultFile
from fewbit_rx.recordings.stopping import Stop
from fewbit_rx.runtime.diagnoses import one_of_each_kind
from fewbit_rx.runtime.inputs.checks import choices, whole_number
from fewbit_rx.runtime.outputs import OFDM_OUTPUTS
from fewbit_rx.runtime.results import UplinkReception

DEFAULT_OUTPUTS = "bits,llr,sinr_db,cfo,delay"
SHOWN = ("equalized", "h")  # of the first slot


@dataclass
class SlotSummary:
    """What the plot shows."""

    first: dict[str, Array] = field(default_factory=dict)
    sinr_db: list[Array] = field(default_factory=list)  # each [slots, K], as are the next
    crc_ok: list[Array] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


class AllocationSink:
    def __init__(
        self,
        cell: Cell,
        adc: Adc,
        receiver: OfdmReceiver | Client,
        result: ResultFile,
        stop: Stop,
        is_plotted: bool,
    ) -> None:
        self._cell, self._adc, self._receiver = cell, adc, receiver
        self._result, self._stop, self._is_plotted = result, stop, is_plotted
        self._options = {"outputs": DEFAULT_OUTPUTS, **cell.options}
        self._wanted = choices("outputs", self._options["outputs"], OFDM_OUTPUTS)
        self._code, users = _transport_code(cell, self._options), len(cell.pusch.dmrs_ports)
        self.constellations = read_modulations(self._options["modulation"], users)
        # Whether a user is present does not depend on its coding, so any will do to ask that.
        coding = cell.coding or Coding((0,) * users, (*range(users),), (1,) * users, (0,) * users)
        self._grants = coding.grants(cell.pusch)
        self.summary, self.first_slot = SlotSummary(), (0, 0)  # its number and position
        self.sinr_db, self.passed = [Median(1) for _ in range(users)], np.zeros(users, int)
        if self._code:
            result.add("tb_sizes", np.array(self._code.sizes))

    @property
    def slots(self) -> int:
        return self._result.rows

    @property
    def warnings(self) -> list[str]:
        return self.summary.warnings

    def receive(self, slot: ReadSlot) -> bool:
        samples, decoded = self._adc.fields(slot.values, slot.is_sent), None
        if slot.is_cut or not slot.is_heard:
            decoded = self._uplink(slot, samples)
            if not (decoded.crc_ok if slot.is_cut else decoded.present).any():
                return False
        names = {*self._wanted, "sinr_db", *(["llr"] if self._code else [])}
        names |= {*SHOWN} if self._is_plotted and not self.summary.first else set()
        stated = asdict(self._cell.pusch) | self._options | slot.carrier | samples
        stated["outputs"] = names
        reply = self._receiver.pusch(**stated).fields()
        self._options["version"] = reply["version"]
        warnings = reply.pop("warnings", [])
        kept = {k: v for k, v in reply.items() if k in self._wanted or k not in OFDM_OUTPUTS}
        kept |= {"positions": [slot.position], "slot_numbers": [slot.carrier["slot_number"]]}
        if self._code:
            kept |= self._decode(self._code, reply["llr"], decoded, slot, samples)
        if not np.all(kept.get("crc_ok", False)):
            found = (f"{warning} (in the slot at sample {slot.position})" for warning in warnings)
            self.summary.warnings = one_of_each_kind([*self.summary.warnings, *found])
        with self._stop.deferred():
            self._note(slot, reply, kept.get("crc_ok"))
            self._result.append(kept)
        return True

    def _uplink(self, slot: ReadSlot, samples: dict[str, Any]) -> UplinkReception:
        rounds = self._options.get("rounds") if self._code else 0
        options: dict[str, Any] = {"rounds": rounds, "version": self._options.get("version")}
        return self._receiver.uplink(grants=self._grants, **samples | slot.carrier | options)

    def _decode(
        self,
        code: TransportCode,
        llr: Array,
        decoded: UplinkReception | None,
        slot: ReadSlot,
        samples: dict[str, Any],
    ) -> dict[str, Array]:
        """A block that fails on these LLRs is tried again, with the decoder in the loop."""
        sign = 1 - 2 * whole_number("llr_positive", self._options.get("llr_positive", 0), 1)
        blocks, passed = code.decode(sign * llr)
        if not passed.all():
            decoded = decoded or self._uplink(slot, samples)
            saved = decoded.crc_ok & ~passed[0]
            blocks[0, saved] = np.unpackbits(decoded.transport_blocks[saved], axis=1)
            passed[0] |= saved
        return {"transport_blocks": blocks, "crc_ok": passed}

    def _note(self, slot: ReadSlot, reply: dict[str, Any], crc_ok: Array | None) -> None:
        if not self._result.rows:
            self.first_slot = (slot.carrier["slot_number"], slot.position)
        for median, sinr_db in zip(self.sinr_db, reply["sinr_db"][0], strict=True):
            median.add(sinr_db)
        self.passed += 0 if crc_ok is None else crc_ok[0]
        if self._is_plotted:
            self.summary.first = self.summary.first or {name: reply[name][0] for name in SHOWN}
            self.summary.sinr_db.append(reply["sinr_db"])
            self.summary.crc_ok += [] if crc_ok is None else [crc_ok]


def _transport_code(cell: Cell, options: dict[str, Any]) -> TransportCode | None:
    """It also settles the modulation among the options."""
    if cell.coding is None:
        return None
    code = TransportCode(cell.pusch, cell.coding)
    stated = read_modulations(options.setdefault("modulation", code.modulations), len(code.sizes))
    if [constellation.name for constellation in stated] != code.modulations:
        raise InvalidInputError(
            f"modulation differs from that of mcs, which is {','.join(code.modulations)}; is "
            "mcs_table right?"
        )
    return code
