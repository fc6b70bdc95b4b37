"""From a source of slots and a source of grants, through the receiver, into a sink."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from fewbit_rx.nr.grant import Grant
from fewbit_rx.phy.arrays import Array
from fewbit_rx.recordings.stopping import Stop
from fewbit_rx.runtime.diagnoses import one_of_each_kind
from fewbit_rx.uplink.harq import Process

NOT_HEARD = "nothing was heard in it"
DROPPED = "samples were dropped in it"

Reply = dict[str, Any]  # a receiver's fields for one slot


@dataclass(frozen=True)
class Slot:
    index: int  # from slot 0 of the frame in which the recording starts
    position: int  # in the file
    carrier: dict[str, Any]  # the fields of a call, with this slot's number and carrier offset
    values: Array  # [N, S, 2]
    is_sent: Array  # bool [S]: the samples of the symbols that are in use
    is_heard: bool  # whether its DMRS showed
    is_cut: bool  # whether samples seem to have been dropped in it
    is_guessed: bool  # whether its place may be chance


class Transmission(NamedTuple):
    frame: int  # as the schedule states it
    rnti: int
    grant: Grant | None  # None for a retransmission whose size is in no earlier row
    process: Process | None  # None without a transport block
    is_new: bool | None  # None where only the samples can tell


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

    def passed(self, index: float) -> Iterable[Transmission]:
        """Those up to that slot that were not taken, each of them once."""

    def take(self, index: int) -> None:
        """That slot's have been received."""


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
            miss(grants.passed(slot.index - 1))
            sent = [each for each in grants.at(slot.index) if each.grant]
            replies = [chain.receive(slot, sent) for chain in chains]
            if loss := _loss(slot, grants, replies, has_result):
                slots.settle(loss)
                continue
            has_result = True
            with stop.deferred():
                sink.write(slot, sent, replies)
                miss(each for each in grants.at(slot.index) if not each.grant)
                grants.take(slot.index)
                slots.settle("")
            found = replies[-1].get("warnings", ())
            place = f" (in the slot at sample {slot.position})"
            warnings = one_of_each_kind([*warnings, *(text + place for text in found)])
    miss(grants.passed(float("inf")))
    return warnings


def _loss(slot: Slot, grants: GrantSource, replies: Sequence[Reply], has_result: bool) -> str:
    """Only a CRC can vouch for a slot that is cut, or for the first on a guessed grid."""
    if not any(reply["crc_ok"].any() for reply in replies):
        if slot.is_cut:
            return DROPPED
        if slot.is_guessed and not has_result:
            return NOT_HEARD
    is_heard = slot.is_heard or any(reply["present"].any() for reply in replies)
    return NOT_HEARD if grants.is_standing and not is_heard else ""
