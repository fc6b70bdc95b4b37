"""Following the grid of slots through a feed: across faint and idle slots, drift and slips."""

import sys
from collections import deque
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace

from fewbit_rx.phy.arrays import Array
from fewbit_rx.recordings.nr.finding import common_offset
from fewbit_rx.recordings.nr.finding.acquisition import Acquired, acquire
from fewbit_rx.recordings.nr.finding.common_offset import Turns
from fewbit_rx.recordings.nr.finding.feed import Feed
from fewbit_rx.recordings.nr.finding.search import MEMORIES, Lock, SlotSearch
from fewbit_rx.recordings.nr.finding.timetable import Timetable
from fewbit_rx.recordings.nr.finding.timing import Hearing, listen

PATIENCE = 10  # slots that go unheard before they are searched: a long TDD period
KEPT_SLOTS = max(MEMORIES) + 2  # of a stream, so that those before a lock can still be received
OFFSET_INTERVAL = 20  # slots between measurements of the carrier offset
OFFSET_MEMORY = 8  # measurements
LEADERS_MEMORY = 100  # slots. In that time a clock that is 10 ppm off drifts by a fifth of a prefix
JITTER = 1 / 6  # of a prefix: so small a move is only the paths' fading
LARGE_MOVES = 3  # at most, for one slot. After each, its windows are placed anew


@dataclass(frozen=True)
class GridSlot:
    """A slot of the grid. It may hang over the ends of its feed."""

    index: int
    start: int
    offset: float  # the common carrier offset, in subcarrier spacings
    is_heard: bool  # whether its DMRS showed; a stated grid is taken on trust
    is_cut: bool = False  # it lacks a DMRS symbol or the next came too soon, as after a drop
    is_guessed: bool = False  # the search could not tell its grid from chance


class SlotTracker:
    """For the feeds of one recording, in their order. Each slot is given once."""

    def __init__(
        self, timetable: Timetable, passed: Callable[[int], None] = lambda _: None
    ) -> None:
        """`passed` hears how far into its feed a long search has come."""
        self._timetable, self._passed = timetable, passed
        self._known_offset = self._offset = 0.0
        self.has_locked = False
        self._guess: Lock | None = None  # of the search that found nothing
        self._origin = 0  # the sample of the present feed at which index 0 starts
        self._next = timetable.first  # the index to give next
        self._held: GridSlot | None = (
            None  # the last heard one, until the next shows it to be whole
        )
        self._leaders: set[Hashable] = set()  # the layers by which the grid was last placed
        self._led = self._measured = 0  # the indices at which that, and the offset, were measured
        self._turns: deque[Turns] = deque(maxlen=OFFSET_MEMORY)

    def enter(self, later: int, known_offset: float) -> None:
        """The next feed starts so many samples after the last one did, and is so far off tune."""
        self._origin -= later
        if known_offset != self._known_offset:
            self._offset += known_offset - self._known_offset
            self._known_offset = known_offset
            self._turns.clear()

    def on_grid(self, feed: Feed, start: int) -> Iterator[GridSlot]:
        """Slots end to end from `start`, whose numbers the DMRS gives if it can."""
        timetable = self._timetable
        self._next = self._next if self.has_locked else timetable.carrier.slot_number
        expected = start - timetable.start(self._next)
        if not (self.has_locked and self._is_heard(feed, self._next, start)):
            search = SlotSearch(timetable, start, self._origin, self._offsets, slot_start=start)
            stop = start + KEPT_SLOTS * search.segment if feed.is_live else None
            if lock := self._search(feed, search, stop):
                origin = self._acquire(feed, lock).origin
                if timetable.is_numbered:
                    self._next = self._nearest_index(start - origin)
                    expected = start - timetable.start(self._next)
        self._origin, self.has_locked = expected, True
        while feed.available(middle := start + self._half) == middle:
            if self._is_offset_due(self._next) and self._is_heard(feed, self._next, start):
                self._measure_offset(feed, self._next)
            yield GridSlot(self._next, start, self._offset, is_heard=True)
            self._next += 1
            start = self._start(self._next)
            feed.release(start)

    def follow(self, feed: Feed) -> Iterator[GridSlot]:
        """Every slot of the grid, those before the first that is heard too."""
        timetable, searched, search = self._timetable, 0, None
        if self.has_locked:
            self._next = max(self._next, timetable.index_at(-self._origin))
        else:
            search = SlotSearch(timetable, 0, self._origin, self._offsets)
            if (lock := self._search(feed, search, None)) is None:
                self._guess = search.guess
                return
            self._adopt(feed, lock, feed.oldest)
            searched, search = search.cursor, None
        index = self._next
        while True:
            is_over = feed.available(self._start(index) + 1) <= self._start(index)
            if self._next < index and (is_over or index - self._next >= PATIENCE):
                since = max(searched, self._start(self._next) - self._half)
                search = search or SlotSearch(timetable, since, self._origin, self._offsets)
                if lock := self._search(feed, search, self._start(index)):
                    self._adopt(feed, lock, self._start(self._next) - self._half)
                    searched, search, index = search.cursor, None, self._next
                    continue
                yield from self._give(feed, index)
            if is_over:
                yield from self._give(feed, index)
                return
            if hearing := self._place(feed, index):
                yield from self._give(feed, index)
                if self._is_offset_due(index):
                    self._measure_offset(feed, index)
                self._held = GridSlot(index, self._start(index), self._offset, True, hearing.is_cut)
                self._next, search = index + 1, None
                if feed.is_live:
                    yield from self._give(feed, index + 1)
            elif self._next == index and not timetable.senders(index):
                yield from self._give(feed, index + 1)
            index += 1

    def guess(self, feed: Feed) -> Iterator[GridSlot]:
        """Every slot of the likeliest grid, after `follow` has found none."""
        if self._guess:
            self._adopt(feed, self._guess, feed.oldest)
            last = self._timetable.index_at(feed.available(sys.maxsize) - self._origin)
            yield from (replace(each, is_guessed=True) for each in self._give(feed, last + 1))

    @property
    def _offsets(self) -> Array:
        return self._known_offset + common_offset.coarse_offsets(self._timetable.carrier)

    @property
    def _half(self) -> int:
        """Half a slot, in samples."""
        return self._timetable.length(0) // 2

    def _start(self, index: int) -> int:
        return self._origin + self._timetable.start(index)

    def _nearest_index(self, since_origin: int) -> int:
        return self._timetable.index_at(since_origin + self._half)

    def _give(self, feed: Feed, stop: int) -> Iterator[GridSlot]:
        """The held slot, and the unheard ones before the index `stop`."""
        if held := self._held:
            self._held = None
            yield held
        while self._next < stop:
            self._next += 1
            yield GridSlot(
                self._next - 1, self._start(self._next - 1), self._offset, is_heard=False
            )
        feed.release(self._start(self._next - 1))

    def _search(self, feed: Feed, search: SlotSearch, stop: int | None) -> Lock | None:
        while (stop is None or search.cursor < stop) and (
            feed.available(search.cursor + 1) > search.cursor
        ):
            if lock := search.step(feed):
                return lock
            if stop is None:
                feed.release(search.cursor - KEPT_SLOTS * search.segment)
                self._passed(search.cursor)
        return None

    def _acquire(self, feed: Feed, lock: Lock) -> Acquired:
        found = acquire(feed, self._timetable, lock, self._offsets, self._offset)
        self._offset, self._turns = found.offset, deque(found.turns, OFFSET_MEMORY)
        self._measured = found.heard[-1] if found.heard else self._measured
        return found

    def _adopt(self, feed: Feed, lock: Lock, since: int) -> None:
        """Take the lock's grid, and go back to the slot that holds the sample `since`."""
        timetable, before = self._timetable, self._origin
        found = self._acquire(feed, lock)
        self._origin, heard, self._leaders = found.origin, found.heard, set()
        if heard and not timetable.is_numbered:
            start = self._start(heard[0])
            counted = self._nearest_index(start - before) if self.has_locked else timetable.first
            if self._is_heard(feed, counted, start):
                self._origin, heard = start - timetable.start(counted), [counted]
        if heard:
            self._place(feed, heard[0])
        first = timetable.index_at(max(since, feed.oldest) - self._origin)
        self._next = max(first, self._next) if self.has_locked else first
        self.has_locked = True
        self._check_held(before)

    def _check_held(self, origin_before: int) -> None:
        if self._held and self._origin < origin_before - 2 * self._timetable.guard:
            self._held = replace(self._held, is_cut=True)

    def _is_heard(self, feed: Feed, index: int, start: int) -> bool:
        dmrs = self._timetable.dmrs(index)
        return dmrs is not None and bool(listen(feed, start, dmrs, self._offset).is_heard.any())

    def _place(self, feed: Feed, index: int) -> Hearing | None:
        """If the slot is heard, the grid moves to its punctual layers' first path."""
        dmrs, guard = self._timetable.dmrs(index), self._timetable.guard
        if dmrs is None:
            return None
        start = self._start(index)
        for _ in range(LARGE_MOVES):
            hearing = listen(feed, start, dmrs, self._offset)
            if not hearing.is_heard.any():
                return None
            layers = hearing.punctual_layers()
            delay, uncertainty = hearing.first_path(layers)
            start += delay
            if abs(delay) <= guard:
                break
        names, move = {dmrs.layers[layer] for layer in layers}, start - self._start(index)
        is_led = bool(self._leaders) and index - self._led < LEADERS_MEMORY
        is_felt = abs(move) > max(JITTER * guard + 1, uncertainty) or not self._leaders
        has_leader = bool(names & self._leaders)
        # Other users that come later are late. The same users that do so show the clock's drift.
        if is_led and is_felt and move > 0 and not has_leader:
            return hearing
        self._leaders, self._led = names, index
        if is_felt:
            self._origin += move
            if has_leader:
                self._check_held(self._origin - move)
        return hearing

    def _is_offset_due(self, index: int) -> bool:
        return index - self._measured >= OFFSET_INTERVAL

    def _measure_offset(self, feed: Feed, index: int) -> None:
        dmrs = self._timetable.dmrs(index)
        assert dmrs is not None
        self._turns.append(
            common_offset.measure_turns(feed, self._start(index), dmrs, self._offset)
        )
        self._offset, _ = common_offset.likeliest_offset(self._turns, self._offset, self._offset)
        self._measured = index
