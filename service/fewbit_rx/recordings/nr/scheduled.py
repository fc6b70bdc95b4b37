"""Receiving a cell grant by grant, with HARQ: `/uplink`'s arrays, with a row for each grant."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from functools import lru_cache
from typing import Any

import numpy as np

from fewbit_rx import Client, OfdmReceiver
from fewbit_rx.nr.grant import Grant
from fewbit_rx.recordings.nr.front_end import Adc
from fewbit_rx.recordings.nr.reception import ReadSlot
from fewbit_rx.recordings.nr.schedule_file import Schedule, Transmission
from fewbit_rx.recordings.nr.tally import UserTally
from fewbit_rx.recordings.stopping import Stop
from fewbit_rx.runtime.diagnoses import one_of_each_kind
from fewbit_rx.runtime.inputs.checks import choices
from fewbit_rx.runtime.outputs import UPLINK_OUTPUTS
from fewbit_rx.runtime.results import UplinkReception
from fewbit_rx.uplink.harq import HarqBuffers

Rows = dict[str, Any]  # arrays with a row for each grant of a slot


@dataclass
class Chain:
    """An ADC and a receiver behind it. A comparison runs several on the same samples."""

    adc: Adc
    rounds: int | None
    is_conventional: bool = False
    harq: HarqBuffers = field(default_factory=HarqBuffers)
    users: dict[int, UserTally] = field(default_factory=lambda: defaultdict(UserTally))


class GrantSink:
    def __init__(
        self,
        grants: Schedule | Callable[[int], list[Transmission]],
        chains: Sequence[Chain],
        receiver: OfdmReceiver | Client,
        outputs: str | None,
        write: Callable[[Rows], None],
        stop: Stop,
    ) -> None:
        """A function stands for standing grants, which the users need not use in every slot."""
        self._is_standing = callable(grants)
        self._grants = grants if callable(grants) else grants.__getitem__
        self._to_come = [] if callable(grants) else [*reversed(grants)]
        self.chains, self._receiver, self._write, self._stop = chains, receiver, write, stop
        self._outputs = choices("outputs", outputs, UPLINK_OUTPUTS) if outputs else set()
        self._version: str | None = None
        self.warnings: list[str] = []
        self.slots = 0

    def receive(self, slot: ReadSlot) -> bool:
        self.miss_until(slot.index)
        sent = [each for each in self._grants(slot.index) if each.grant]
        replies = [self._decode(chain, slot, sent) for chain in self.chains]
        if slot.is_cut and not any(reply.crc_ok.any() for reply in replies):
            return False
        if self._is_standing and not (slot.is_heard or any(r.present.any() for r in replies)):
            return False
        with self._stop.deferred():
            del self._to_come[-1:]
            self._miss([each for each in self._grants(slot.index) if not each.grant])
            for chain, reply in zip(self.chains, replies, strict=True):
                self._write(self._rows(chain, slot, sent, reply))
                for row, each in enumerate(sent):
                    chain.users[each.rnti].count(each, reply, row)
            self.slots += 1
        found = (f"{text} (in the slot at sample {slot.position})" for text in replies[-1].warnings)
        self.warnings = one_of_each_kind([*self.warnings, *found])
        return True

    def miss_until(self, index: float) -> None:
        """The grants before that slot that have not been received are not in the recording."""
        while self._to_come and self._to_come[-1] < index:
            self._miss(self._grants(self._to_come.pop()))

    def _miss(self, missed: list[Transmission]) -> None:
        for chain in self.chains:
            for each in missed:
                chain.users[each.rnti].miss(each)
                if each.process and each.is_new:
                    chain.harq.discard(*each.process)

    def _decode(self, chain: Chain, slot: ReadSlot, sent: list[Transmission]) -> UplinkReception:
        grants = [
            _stated_keys(each.grant)
            | {"harq_id": (each.process or (0, 0))[1], "new_data": each.is_new}
            for each in sent
        ]
        samples = chain.adc.fields(slot.values, slot.is_sent)
        options: dict[str, Any] = {
            "rounds": chain.rounds,
            "outputs": self._outputs,
            "version": self._version,
        }
        reply = chain.harq.uplink(
            self._receiver, grants=grants, **samples, **slot.carrier, **options
        )
        self._version = reply.version
        return reply

    def _rows(
        self, chain: Chain, slot: ReadSlot, sent: list[Transmission], reply: UplinkReception
    ) -> Rows:
        labels: Rows = {
            "frame": [each.frame for each in sent],
            "slot_number": slot.carrier["slot_number"],
            "rnti": [each.rnti for each in sent],
            "position": slot.position,
        }
        if len(self.chains) > 1:
            labels |= {"adc_bits": chain.adc.bits or 0, "conventional": chain.is_conventional}
        unwanted = {"warnings", *UPLINK_OUTPUTS} - {*self._outputs}
        arrays = {name: value for name, value in reply.fields().items() if name not in unwanted}
        return {name: np.broadcast_to(v, len(sent)) for name, v in labels.items()} | arrays


@lru_cache
def _stated_keys(grant: Grant) -> dict[str, Any]:
    """Those that differ from their defaults."""
    values = ((each, getattr(grant, each.name)) for each in fields(Grant))
    return {each.name: value for each, value in values if value != each.default}
