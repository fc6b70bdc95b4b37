"""A recording's slots, one at a time, with an account of everything between them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import fields, replace

import numpy as np

from fewbit_rx.errors import InvalidInputError
from fewbit_rx.nr.carrier import Carrier
from fewbit_rx.phy.arrays import Array
from fewbit_rx.recordings import damage
from fewbit_rx.recordings.nr.finding.timetable import Timetable
from fewbit_rx.recordings.nr.finding.tracker import GridSlot, SlotTracker
from fewbit_rx.recordings.nr.pipeline import NOT_HEARD, Slot
from fewbit_rx.recordings.nr.slots.front_end import FrontEnd, shortest_fill
from fewbit_rx.recordings.nr.slots.losses import Losses
from fewbit_rx.recordings.nr.slots.missing import why_no_slot
from fewbit_rx.recordings.nr.slots.resampling import TunedFeed

NO_SLOT = "it is in no whole slot"
EARLIEST = 1 / 4  # of a prefix: a slot that seems to start so far before its feed starts with it


class SampledSlots:
    """Those in consecutive samples. From the sample `offset` on, their grid is fixed."""

    unit = "sample"  # of a position

    def __init__(self, front_end: FrontEnd, timetable: Timetable, offset: int | None) -> None:
        raw = [feed.raw for feed, _ in front_end.feeds]
        if len(raw) > 1 and offset is not None:
            raise InvalidInputError("the recording has gaps or rows, which --offset cannot cross")
        self._raw, self._timetable, self._front_end = raw, timetable, front_end
        self._feeds, self._offset = front_end.feeds, offset
        self.losses = Losses(self.unit)
        self.passed: Callable[[int], None] = lambda _: None  # hears how far the work has come
        self.position = self._slot_end = raw[0].position  # the file is accounted for up to here

    @property
    def length(self) -> int | None:
        """The file's samples, or None for a stream."""
        return None if self._raw[0].is_live else self._raw[-1].position + self._raw[-1].times

    @property
    def most_slots(self) -> int:
        slot = self._timetable.carrier.slot_samples()
        return sum(-(-feed.tuned_sample(feed.raw.times) // slot) for feed, _ in self._feeds)

    @property
    def sample_rate(self) -> float:
        """The file's own."""
        return self._feeds[0][0].raw_sample(round(self._timetable.carrier.sample_rate))

    @property
    def seconds(self) -> float:
        """Those that are accounted for."""
        return (self.position - self._raw[0].position) / self.sample_rate

    @property
    def warnings(self) -> list[str]:
        own = [*self._front_end.warnings, *self.losses.warnings]
        return [*(text for feed in self._raw for text in feed.warnings), *own]

    def why_none(self, is_scheduled: bool) -> str:
        longest = max((feed for feed, _ in self._feeds), key=lambda feed: feed.raw.times)
        return why_no_slot(longest, self._timetable, self.losses, self._offset, is_scheduled)

    def settle(self, loss: str) -> None:
        self._account(self._slot_end, loss)

    def __iter__(self) -> Iterator[Slot]:
        timetable, previous = self._timetable, self._raw[0]
        tracker = SlotTracker(timetable, lambda sample: self.passed(_position(feed, sample)))
        are_rows = len(self._feeds) > 1 and all(self._is_one_slot(f) for f, _ in self._feeds)
        offset = 0 if are_rows else self._offset
        for feed, offset_hz in self._feeds:
            known = (offset_hz + timetable.carrier.carrier_offset_hz) / self._spacing_hz
            tracker.enter(feed.tuned_sample(feed.raw.index - previous.index), known)
            start = None if offset is None else feed.tuned_sample(offset)
            for place in tracker.follow(feed) if start is None else tracker.on_grid(feed, start):
                yield from self._take(feed, place)
            if len(self._feeds) == 1 and not tracker.has_locked:
                for place in self._last_resort(tracker, feed):
                    yield from self._take(feed, place)
            previous = feed.raw
            self._account_for_gap(feed, feed.raw.position + feed.raw.times)

    @property
    def _spacing_hz(self) -> float:
        return 1e3 * self._timetable.carrier.subcarrier_spacing_khz

    def _is_one_slot(self, feed: TunedFeed) -> bool:
        return self._timetable.is_slot_length(feed.tuned_sample(feed.raw.times))

    def _last_resort(self, tracker: SlotTracker, feed: TunedFeed) -> Iterable[GridSlot]:
        """A file that was cut to one slot is taken at its word. A stream cannot be read again."""
        if self._is_one_slot(feed):
            return [next(tracker.on_grid(feed, 0))]
        return () if feed.is_live else tracker.guess(feed)

    def _take(self, feed: TunedFeed, place: GridSlot) -> Iterator[Slot]:
        """That slot, if it is in use, whole and undamaged."""
        timetable, is_sent = self._timetable, self._timetable.sent_samples(place.index)
        start = self._fitted(feed, place.start, len(is_sent))
        runs = start + np.flatnonzero(np.diff(is_sent, prepend=False, append=False)).reshape(-1, 2)
        if len(runs) and (runs[0, 0] < feed.oldest or feed.available(runs[-1, 1]) < runs[-1, 1]):
            return
        # The grid lies on the first path, so a run's last samples may be those of what follows.
        used = [range(first, stop - timetable.guard // 2) for first, stop in runs.tolist()]
        cause = next(filter(None, (self._damage(feed, run) for run in used)), "")
        self._account_for_gap(feed, position := _position(feed, max(start, 0)))
        self._slot_end = _position(feed, feed.available(start + len(is_sent)))
        if cause or not used:
            # What looks like damage on a guessed grid may be the silence between true slots.
            self.settle(cause and (NOT_HEARD if place.is_guessed else cause))
            return
        hertz = place.offset * self._spacing_hz
        carrier = replace(timetable.slot(place.index), carrier_offset_hz=hertz)
        stated = {each.name: getattr(carrier, each.name) for each in fields(Carrier)}
        values = self._read(feed, range(start, start + len(is_sent)), used)
        doubts = place.is_heard, place.is_cut, place.is_guessed
        seconds, words = position / self.sample_rate, f"the slot at sample {position}"
        yield Slot(place.index, position, seconds, words, stated, values, *doubts)

    def _fitted(self, feed: TunedFeed, start: int, length: int) -> int:
        """A recording that was cut on a slot's boundary may seem to lack a path's delay."""
        guard = self._timetable.guard
        fitted = max(feed.available(start + length) - length, feed.oldest)
        return fitted if -EARLIEST * guard <= start - fitted <= guard else start

    def _damage(self, feed: TunedFeed, samples: range) -> str:
        first, stop = feed.raw_sample(samples.start), feed.raw_sample(samples.stop)
        raw = feed.raw.read(first, feed.raw.available(stop) - first)
        fill = feed.raw_sample(shortest_fill(self._timetable.carrier))
        return damage.damage(raw, fill, self._front_end.in_range)

    def _read(self, feed: TunedFeed, slot: range, used: Sequence[range]) -> Array:
        """[N, S, 2]. Samples that are not in use may be missing or damaged, and are made up."""
        first, stop = max(slot.start, feed.oldest), feed.available(slot.stop)
        is_sound = np.zeros(len(slot), bool)
        is_sound[first - slot.start : stop - slot.start] = True
        edges = [first, *(edge for run in used for edge in (run.start, run.stop)), stop]
        for unused in map(range, edges[::2], edges[1::2]):
            if len(unused) > 1 and self._damage(feed, unused):
                is_sound[unused.start - slot.start : unused.stop - slot.start] = False
        values = feed.read(first, stop - first).swapaxes(0, 1)
        if is_sound.all():
            return values
        places = np.resize(sound := np.flatnonzero(is_sound), len(slot))
        places[sound] = sound
        return np.asarray(values[:, places + slot.start - first])

    def _account_for_gap(self, feed: TunedFeed, stop: int) -> None:
        """The grid may move by a prefix without anything being lost."""
        if stop - self.position > feed.raw_sample(self._timetable.guard):
            self._account(stop, NO_SLOT)

    def _account(self, stop: int, loss: str) -> None:
        if loss and stop > self.position:
            self.losses.add(self.position, stop, loss)
        self.position = max(self.position, stop)
        self.passed(self.position)


def _position(feed: TunedFeed, sample: int) -> int:
    return feed.raw.position + feed.raw_sample(sample)
