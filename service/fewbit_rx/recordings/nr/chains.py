"""What a slot goes through: a quantizer, and then the receiver."""

import re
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
from fewbit_rx.recordings.nr.pipeline import Reply, Slot, Transmission, User
from fewbit_rx.recordings.nr.slots.quantizers import Quantizer
from fewbit_rx.uplink.harq import HarqBuffers

# With a failure, in which a wrong field is looked for, at up to a second each. A long recording
# earns more, since its users come and go.
SEARCHED_SLOTS, SEARCHES_A_SLOT = 20, 0.01
NAMED = re.compile(r"grant: grants\[(\d+)\] fails, but decodes with (\S+)")


@dataclass
class Decoder:
    """`/uplink`, with HARQ. `options` are further fields of its calls."""

    quantizer: Quantizer
    receiver: OfdmReceiver | Client
    options: dict[str, Any]
    is_conventional: bool = False
    searches: float = SEARCHED_SLOTS  # that are left
    # What a user's failed block has decoded with, such as mcs_table=2.
    wrong_fields: dict[User, str] = field(default_factory=dict, init=False)
    _harq: dict[int | None, HarqBuffers] = field(default_factory=dict, init=False)  # by cell

    def receive(self, slot: Slot, sent: Sequence[Transmission]) -> Reply:
        try:
            reply = self._call(slot, sent, self.quantizer.fields(slot, sent))
        except InvalidInputError as error:
            raise InvalidInputError(in_terms_of_flags(str(error)), error.field) from error
        # A reload of the service must not mix two versions in one result.
        self.options = self.options | {"version": reply["version"]}
        return reply

    def miss(self, sent: Transmission) -> None:
        if sent.process and sent.is_new is not False and sent.cell in self._harq:
            self._harq[sent.cell].discard(*sent.process)

    def _call(self, slot: Slot, sent: Sequence[Transmission], samples: dict[str, Any]) -> Reply:
        grants = [
            {**(each.keys or _stated_keys(each.grant))}
            | {"harq_id": (each.process or (0, 0))[1], "new_data": each.is_new}
            for each in sent
        ]
        self.searches = min(self.searches + SEARCHES_A_SLOT, SEARCHED_SLOTS)
        explain = self.searches >= 1 and not self.is_conventional
        explain &= any(each.user not in self.wrong_fields for each in sent)
        harq = self._harq.setdefault(sent[0].cell, HarqBuffers())
        found = harq.uplink(
            self.receiver, grants=grants, explain=explain, **samples, **self.options
        )
        for named in filter(None, map(NAMED.match, found.warnings)):
            self.wrong_fields[sent[int(named[1])].user] = named[2]
        self.searches -= explain and not found.crc_ok.all()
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
