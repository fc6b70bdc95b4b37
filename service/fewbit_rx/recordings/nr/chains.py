"""What a slot goes through: an ADC, and then the receiver."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields
from functools import lru_cache
from typing import Any

import numpy as np

from fewbit_rx import Client, OfdmReceiver
from fewbit_rx.errors import InvalidInputError
from fewbit_rx.nr.grant import Grant
from fewbit_rx.nr.pusch import Pusch
from fewbit_rx.recordings.codes import in_terms_of_flags
from fewbit_rx.recordings.nr.pipeline import Reply, Slot, Transmission
from fewbit_rx.recordings.nr.slots.front_end import Adc
from fewbit_rx.runtime.diagnoses import kind_of
from fewbit_rx.uplink.harq import HarqBuffers

SEARCHED_SLOTS = 20  # with a failure, in which a wrong field is looked for, at up to a second each


@dataclass
class Decoder:
    """`/uplink`, with HARQ. `options` are further fields of its calls."""

    adc: Adc
    receiver: OfdmReceiver | Client
    options: dict[str, Any]
    is_conventional: bool = False
    _harq: HarqBuffers = field(default_factory=HarqBuffers, init=False)
    _searches: int = field(default=SEARCHED_SLOTS, init=False)  # that are left

    def receive(self, slot: Slot, sent: Sequence[Transmission]) -> Reply:
        try:
            reply = self._call(
                slot, sent, self.adc.fields(slot.values, slot.is_sent) | slot.carrier
            )
        except InvalidInputError as error:
            raise InvalidInputError(in_terms_of_flags(str(error)), error.field) from error
        # A reload of the service must not mix two versions in one result.
        self.options = self.options | {"version": reply["version"]}
        return reply

    def miss(self, sent: Transmission) -> None:
        if sent.process and sent.is_new is not False:
            self._harq.discard(*sent.process)

    def _call(self, slot: Slot, sent: Sequence[Transmission], samples: dict[str, Any]) -> Reply:
        grants = [
            _stated_keys(each.grant)
            | {"harq_id": (each.process or (0, 0))[1], "new_data": each.is_new}
            for each in sent
        ]
        options = self.options | {"explain": self._searches > 0 and not self.is_conventional}
        found = self._harq.uplink(self.receiver, grants=grants, **samples, **options)
        is_named = any(kind_of(text) == "grant" for text in found.warnings)
        self._searches = 0 if is_named else self._searches - (not found.crc_ok.all())
        return found.fields()


@dataclass
class Demodulator(Decoder):
    """`/pusch`, for an allocation whose coding is not known. No CRC ever holds."""

    allocation: Pusch = field(kw_only=True)

    def _call(self, slot: Slot, sent: Sequence[Transmission], samples: dict[str, Any]) -> Reply:
        nobody = np.zeros(len(sent), bool)
        reply: Reply = {"present": ~nobody, "crc_ok": nobody}
        if not slot.is_heard:  # only /uplink says who is present, which needs no true coding
            grants = [_stated_keys(each.grant) for each in sent]
            found = self.receiver.uplink(grants=grants, rounds=0, explain=False, **samples)
            reply |= {"present": found.present, "version": found.version}
        if reply["present"].any():
            reply |= self.receiver.pusch(
                **asdict(self.allocation) | samples | self.options
            ).fields()
        return reply


@lru_cache
def _stated_keys(grant: Grant) -> dict[str, Any]:
    """Those that differ from their defaults."""
    values = ((each, getattr(grant, each.name)) for each in fields(Grant))
    return {each.name: value for each, value in values if value != each.default}
