"""A recording's slots, one at a time, from the tracker to a receiver, and what is lost."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Protocol

import numpy as np

from fewbit_rx.errors import InvalidInputError
from fewbit_rx.nr.carrier import Carrier
from fewbit_rx.phy.arrays import Array
from fewbit_rx.recordings import damage
from fewbit_rx.recordings.batches import in_terms_of_flags
from fewbit_rx.recordings.nr.front_end import shortest_fill
from fewbit_rx.recordings.nr.resampling import TunedFeed
from fewbit_rx.recordings.result_file import ResultFile
from fewbit_rx.uplink.finding.timetable import Timetable
from fewbit_rx.uplink.finding.tracker import Slot, SlotTracker

NO_SLOT = "it is in no whole slot"
NOT_HEARD = "nothing was heard in it"
DROPPED = "samples were dropped in it"
EARLIEST = 1 / 4  # of a prefix: a slot that seems to start so far before its feed starts with it


@dataclass(frozen=True)
class ReadSlot:
    index: int
    position: int  # in the file
    carrier: dict[str, Any]  # the fields of a call, with this slot's number and carrier offset
    values: Array  # [N, S, 2]
    is_sent: Array  # bool [S]: the samples of the symbols that are in use
    is_heard: bool
    is_cut: bool


class Sink(Protocol):
    def receive(self, slot: ReadSlot) -> bool:
        """Whether it was kept. One that is cut is kept only if a CRC vouches for it."""


class Losses:
    """The stretches that gave no result. Neighbours with one cause are joined."""

    def __init__(self, result: ResultFile | None) -> None:
        self._result, self._open = result, (0, 0, "")
        self.slots = Counter[str]()  # by cause
        self.first: dict[str, int] = {}  # where each cause first showed

    def add(self, start: int, stop: int, cause: str) -> None:
        self.slots[cause] += 1
        self.first.setdefault(cause, start)
        if (start, cause) == self._open[1:]:
            start = self._open[0]
        else:
            self.flush()
        self._open = (start, stop, cause)

    def flush(self) -> None:
        if self._result and self._open[2]:
            self._result.lose(*self._open)
        self._open = (0, 0, "")


@dataclass
class Reception:
    timetable: Timetable
    sink: Sink
    losses: Losses
    in_range: damage.InRange | None
    passed: Callable[[int], None]  # hears how far into the file the work is
    position: int = 0  # up to which the file is accounted for

    def run(self, feeds: Sequence[tuple[TunedFeed, float]], offset: int | None) -> None:
        """Each feed comes with a carrier offset in hertz. From `offset` on, the grid is fixed."""
        carrier, previous = self.timetable.carrier, feeds[0][0]
        spacing_hz = 1e3 * carrier.subcarrier_spacing_khz
        tracker = SlotTracker(self.timetable, lambda sample: self.passed(_position(feed, sample)))
        self.position = previous.raw.position
        for feed, offset_hz in feeds:
            known = (offset_hz + carrier.carrier_offset_hz) / spacing_hz
            tracker.enter(feed.tuned_sample(feed.raw.index - previous.raw.index), known)
            start = None if offset is None else feed.tuned_sample(offset)
            for slot in tracker.follow(feed) if start is None else tracker.on_grid(feed, start):
                self._take(feed, slot, spacing_hz)
            # A file that was cut to one slot is taken at its word if its DMRS is not found.
            is_one_slot = self.timetable.is_slot_length(feed.tuned_sample(feed.raw.times))
            if is_one_slot and len(feeds) == 1 and not tracker.has_locked:
                self._take(feed, next(tracker.on_grid(feed, 0)), spacing_hz)
            previous = feed
            self._account(feed, feed.raw.position + feed.raw.times, NO_SLOT, is_gap=True)

    def _take(self, feed: TunedFeed, slot: Slot, spacing_hz: float) -> None:
        length, cause = self.timetable.length(slot.index), ""
        start = self._fitted(feed, slot.start, length)
        if (is_sent := self.timetable.sent_samples(slot.index)).any():
            first, stop = (start + np.flatnonzero(is_sent)[[0, -1]] + [0, 1]).tolist()
            if first < feed.oldest or feed.available(stop) < stop:
                return
            # The grid lies on the first path, so the last samples may be the next slot's.
            sound = range(first, stop - self.timetable.guard // 2)
            cause = self._damage(feed, sound)
        self._account(feed, position := _position(feed, max(start, 0)), NO_SLOT, is_gap=True)
        if is_sent.any() and not cause:
            values = self._read(feed, range(start, start + length), sound)
            carrier = replace(
                self.timetable.slot(slot.index), carrier_offset_hz=slot.offset * spacing_hz
            )
            stated = {each.name: getattr(carrier, each.name) for each in fields(Carrier)}
            read = ReadSlot(
                slot.index, position, stated, values, is_sent, slot.is_heard, slot.is_cut
            )
            try:
                cause = "" if self.sink.receive(read) else DROPPED if slot.is_cut else NOT_HEARD
            except InvalidInputError as error:
                raise in_terms_of_flags(error, slice(0)) from error
        self._account(feed, _position(feed, feed.available(start + length)), cause)

    def _fitted(self, feed: TunedFeed, start: int, length: int) -> int:
        """A recording that was cut on a slot's boundary may seem to lack a path's delay."""
        guard = self.timetable.guard
        fitted = max(feed.available(start + length) - length, feed.oldest)
        return fitted if -EARLIEST * guard <= start - fitted <= guard else start

    def _damage(self, feed: TunedFeed, samples: range) -> str:
        first, stop = feed.raw_sample(samples.start), feed.raw_sample(samples.stop)
        raw = feed.raw.read(first, feed.raw.available(stop) - first)
        fill = feed.raw_sample(shortest_fill(self.timetable.carrier))
        return damage.damage(raw, fill, self.in_range)

    def _read(self, feed: TunedFeed, slot: range, sound: range) -> Array:
        """[N, S, 2]. Around the sound samples, those that are missing or damaged are made up."""
        held = range(max(slot.start, feed.oldest), feed.available(slot.stop))
        margins = range(held.start, sound.start), range(sound.stop, held.stop)
        before, after = (len(each) > 1 and bool(self._damage(feed, each)) for each in margins)
        first, stop = sound.start if before else held.start, sound.stop if after else held.stop
        values = feed.read(first, stop - first).swapaxes(0, 1)
        if len(slot) == stop - first:
            return values
        return np.pad(values, ((0, 0), (first - slot.start, slot.stop - stop), (0, 0)), "wrap")

    def _account(self, feed: TunedFeed, stop: int, cause: str, is_gap: bool = False) -> None:
        """For the file up to `stop`. The grid may move by a prefix without anything being lost."""
        if cause and stop - self.position > is_gap * feed.raw_sample(self.timetable.guard):
            self.losses.add(self.position, stop, cause)
        elif is_gap:
            return
        self.position = max(self.position, stop)
        self.passed(self.position)


def _position(feed: TunedFeed, sample: int) -> int:
    return feed.raw.position + feed.raw_sample(sample)
