"""From a source of slots and a source of grants, through the receiver, into a sink."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from fewbit_rx.nr.grant import Grant
from fewbit_rx.phy.arrays import Array
from fewbit_rx.recordings.stopping import Stop
from fewbit_rx.runtime.diagnoses import one_of_each_kind
from fewbit_rx.uplink.harq import Process

NOT_HEARD = "nothing was heard in it"
DROPPED = "samples were dropped in it"
DOWNLINK = "its number never has a CRC that holds, like that of a downlink slot"

Reply = dict[str, Any]  # a receiver's fields for one slot


@dataclass(frozen=True)
class Slot:
    index: int  # from slot 0 of the frame in which the recording starts
    position: int  # in the file
    seconds: float  # since the recording's start
    place: str  # for a message, such as "the slot at sample 4680"
    carrier: dict[str, Any]  # the fields of a call, with this slot's number and carrier offset
    values: Array  # samples [N, S, 2], or a complex grid [N, 14, F]
    is_heard: bool = False  # whether its DMRS is known to have shown
    is_cut: bool = False  # whether samples seem to have been dropped in it
    is_guessed: bool = False  # whether its place may be chance
    mantissas: Mapping[str, Any] | None = None  # the fields of a grid that was recorded so

    @property
    def is_grid(self) -> bool:
        return np.iscomplexobj(self.values)


class User(NamedTuple):
    cell: int | None
    rnti: int

    def __str__(self) -> str:
        return f"{self.rnti}" if self.cell is None else f"{self.cell}/{self.rnti}"


class Transmission(NamedTuple):
    frame: int  # as the schedule states it
    rnti: int
    grant: Grant | None  # None for one that cannot be received
    process: Process | None  # None without a transport block
    is_new: bool | None  # None where only the samples can tell
    # Why it cannot be received. With a grant it is tried, and this counts only if it fails.
    obstacle: str = ""
    gnb_crc_ok: bool | None = None  # the base station's own verdict
    cell: int | None = None  # its identity, in files that hold several
    keys: Mapping[str, Any] | None = None  # that `grant` was just read from; the reading is kept

    @property
    def user(self) -> User:
        return User(self.cell, self.rnti)


class SlotSource(Protocol):
    def __iter__(self) -> Iterator[Slot]:
        """The whole, undamaged slots in which anybody is expected to send, in their order."""

    def settle(self, loss: str) -> None:
        """The last slot has given a result, or else was lost for this cause."""


class GrantSource(Protocol):
    @property
    def is_standing(self) -> bool:
        """Whether the users have their grants in every slot, and need not use them."""

    def at(self, index: int) -> Sequence[Transmission]: ...

    def passed_grants(self, index: float) -> Iterable[Transmission]:
        """Those up to that slot that were not taken, each of them once."""

    def take(self, index: int, reply: Reply | None) -> None:
        """That slot's have been received, with this reply if it had any that could be."""

    def is_downlink(self, index: int) -> bool:
        """Asked of a slot that was heard, but in which no CRC holds."""


class Chain(Protocol):
    """An ADC and a receiver behind it. A comparison runs several on the same samples."""

    def receive(self, slot: Slot, sent: Sequence[Transmission]) -> Reply:
        """The reply has `present` and `crc_ok`, at the least."""

    def miss(self, sent: Transmission) -> None: ...


class Sink(Protocol):
    def write(self, slot: Slot, sent: Sequence[Transmission], replies: Sequence[Reply]) -> None:
        """With a reply from each chain."""

    def miss(self, sent: Transmission) -> None: ...


def receive_slots(
    slots: SlotSource, grants: GrantSource, chains: Sequence[Chain], sink: Sink, stop: Stop
) -> list[str]:
    """It gives the receiver's warnings. An error or a signal ends it, as `stop`'s cause."""
    warnings: list[str] = []
    has_result = False

    def miss(missed: Iterable[Transmission]) -> None:
        for each in missed:
            sink.miss(each)
            for chain in chains:
                chain.miss(each)

    with stop.catching():
        for slot in slots:
            miss(grants.passed_grants(slot.index - 1))
            sent = [each for each in grants.at(slot.index) if each.grant]
            replies = [chain.receive(slot, sent) for chain in chains] if sent else []
            if sent and (loss := _loss(slot, grants, replies, has_result)):
                slots.settle(loss)
                continue
            has_result = True
            with stop.deferred():
                _write(sink, slot, sent, replies)
                miss(each for each in grants.at(slot.index) if not each.grant)
                slots.settle("")
            grants.take(slot.index, replies[-1] if sent else None)
            found = replies[-1].get("warnings", ()) if sent else ()
            warnings = one_of_each_kind([*warnings, *(f"{t} (in {slot.place})" for t in found)])
    miss(grants.passed_grants(float("inf")))
    return warnings


def _write(sink: Sink, slot: Slot, sent: Sequence[Transmission], replies: Sequence[Reply]) -> None:
    """A grant that was tried despite an obstacle, and in vain, is no block error."""
    rows = []
    for row, each in enumerate(sent):
        if each.obstacle and not any(reply["crc_ok"][row] for reply in replies):
            sink.miss(each)
        else:
            rows.append(row)
    if len(rows) < len(sent):
        replies = [
            {name: v[rows] if isinstance(v, np.ndarray) else v for name, v in reply.items()}
            for reply in replies
        ]
    if rows:
        sink.write(slot, [sent[row] for row in rows], replies)


def _loss(slot: Slot, grants: GrantSource, replies: Sequence[Reply], has_result: bool) -> str:
    """Only a CRC can vouch for a slot that is cut, or for the first on a guessed grid."""
    is_heard = slot.is_heard or any(reply["present"].any() for reply in replies)
    if not any(reply["crc_ok"].any() for reply in replies):
        if slot.is_cut:
            return DROPPED
        if slot.is_guessed and not has_result:
            return NOT_HEARD
        if is_heard and grants.is_downlink(slot.index):
            return DOWNLINK
    return NOT_HEARD if grants.is_standing and not is_heard else ""
