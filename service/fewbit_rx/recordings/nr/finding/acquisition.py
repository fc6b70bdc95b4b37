"""From a search's coarse result to a grid of slots and a carrier offset that can be tracked."""

from dataclasses import dataclass, replace

import numpy as np

from fewbit_rx.phy.arrays import Array
from fewbit_rx.recordings.nr.finding import common_offset
from fewbit_rx.recordings.nr.finding.common_offset import Turns
from fewbit_rx.recordings.nr.finding.feed import Feed
from fewbit_rx.recordings.nr.finding.search import Lock, offset_prior
from fewbit_rx.recordings.nr.finding.timetable import SlotDmrs, Timetable
from fewbit_rx.recordings.nr.finding.timing import HEARD, Hearing, listen

FURTHER_SLOTS = 10  # beyond the search's, in which an offset that is still unclear is measured


@dataclass(frozen=True)
class Acquired:
    origin: int  # the sample at which the slot of index 0 starts
    offset: float  # in subcarrier spacings
    turns: list[Turns]  # from which it was measured
    heard: list[int]  # the indices of the slots that are heard, or else of the likeliest one


@dataclass(frozen=True)
class _Slots:
    """Those among some indices that have a DMRS, on one grid."""

    feed: Feed
    timetable: Timetable
    origin: int
    indices: range

    def due(self) -> dict[int, tuple[int, SlotDmrs]]:
        found = ((index, self.timetable.dmrs(index)) for index in self.indices)
        return {i: (self.origin + self.timetable.start(i), dmrs) for i, dmrs in found if dmrs}

    def hearings(self, offset: float) -> list[Hearing]:
        return [listen(self.feed, start, dmrs, offset) for start, dmrs in self.due().values()]


def acquire(
    feed: Feed, timetable: Timetable, lock: Lock, offsets: Array, current: float
) -> Acquired:
    """`offsets` are those that were searched, and `current` is the one assumed so far."""
    first = timetable.index_at(max(lock.evidence.start, feed.oldest) - lock.origin)
    last = timetable.index_at(lock.evidence.stop - lock.origin)
    slots = _Slots(feed, timetable, lock.origin, range(first, last))
    slots, offset = _aligned(slots, offsets, lock.offset)
    offset, _ = _measure(slots, 0, offset, current)
    offset = _among_aliases(slots, offsets, offset, current)
    offset, turns = _measure(slots, FURTHER_SLOTS, offset, current)
    scores = [hearing.scores.max() for hearing in slots.hearings(offset)]
    least = min(HEARD, max(scores, default=0))
    heard = [index for index, score in zip(slots.due(), scores, strict=True) if score >= least]
    return Acquired(slots.origin, offset, turns, heard)


def _aligned(slots: _Slots, offsets: Array, searched: float) -> tuple[_Slots, float]:
    """The grid and the coarse offset at which the layers are heard best, each by itself.

    The search sums the layers, so it may have found one port's DMRS in another's.
    """
    hearings = [slots.hearings(offset) for offset in offsets]
    totals = [sum(each.scores[each.is_heard].sum() for each in own) for own in hearings]
    if not any(totals):
        return slots, searched
    best = int(np.argmax(totals * offset_prior(offsets)))
    clearest = max(hearings[best], key=lambda each: each.scores.max())
    delay = int(clearest.delays[clearest.punctual_layers()].min())
    return replace(slots, origin=slots.origin + delay), float(offsets[best])


def _measure(slots: _Slots, further: int, near: float, current: float) -> tuple[float, list[Turns]]:
    """In these slots, and in so many further ones while the offset is unclear."""
    turns = [common_offset.measure_turns(slots.feed, *slot, near) for slot in slots.due().values()]
    offset, is_clear = common_offset.likeliest_offset(turns, near, current)
    later = replace(slots, indices=range(slots.indices.stop, slots.indices.stop + further))
    for slot in later.due().values():
        if is_clear:
            break
        turns.append(common_offset.measure_turns(slots.feed, *slot, near))
        offset, is_clear = common_offset.likeliest_offset(turns, near, current)
    return offset, turns


def _among_aliases(slots: _Slots, searched: Array, offset: float, current: float) -> float:
    """Of the offsets whole spacings apart, the nearest at which the most layers are heard.

    The CDM groups share a sequence, so one group's user passes for another's at the wrong one.
    """
    lowest, highest = searched[0] - 1 / 2, searched[-1] + 1 / 2
    aliases = offset + np.arange(np.ceil(lowest - offset), np.floor(highest - offset) + 1)
    aliases = aliases[np.argsort(abs(aliases - current))]
    heard = [sum(each.is_heard.sum() for each in slots.hearings(alias)) for alias in aliases]
    return float(aliases[np.argmax(heard)]) if any(heard) else offset
