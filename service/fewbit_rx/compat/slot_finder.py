"""The second release's search for slots. The command now uses `uplink.finding`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from fewbit_rx.nr.pusch import Pusch
from fewbit_rx.ofdm.pilot_search import delay_profiles
from fewbit_rx.phy.arrays import Array, from_pairs
from fewbit_rx.recordings.nr.sources import Source
from fewbit_rx.uplink import dmrs_search

HOPS = 8  # windows that the search tries in the length of an FFT
FOUND, STILL_THERE = 20, 8  # a match's power over chance: anywhere, and where it was expected
BETTER = 1.1  # the factor by which another place must beat the expected one
ANTENNAS = 16  # that the search uses, at most
FEWEST_PRBS = 3  # on which a DMRS can be told from chance
CUT = 0.2  # of a slot's best DMRS symbol: one that matches less was not recorded
FIRST_PATH = 0.15  # of a user's strongest


@dataclass(frozen=True)
class Slot:
    source: Source
    start: int  # within it
    number: int

    @property
    def position(self) -> int:
        return self.source.position + self.start


class SlotFinder:
    def __init__(self, pusch: Pusch, conjugate: bool = False) -> None:
        """With transform precoding every slot has the same DMRS, and numbers are only counted."""
        self._pusch, self._conjugate = pusch, conjugate
        count = pusch.slots_per_frame
        self._frames = [pusch.frame(n - pusch.slot_number) for n in range(count)]
        self._symbols = dmrs_search.dmrs_symbols(self._frames[0])
        self._patterns = dmrs_search.patterns_by_slot(pusch)
        self._lengths = [pusch.slot_samples(n - pusch.slot_number) for n in range(count)]
        self._guard = self._frames[0].guard

    def length(self, number: int) -> int:
        return self._lengths[number]

    def follow(self, source: Source, number: int, advance: Callable[[int], None]) -> Iterator[Slot]:
        """Every whole slot that has the DMRS. `number` is the one to expect first."""
        start, done, held = 0, 0, None
        while start + min(self._lengths) - self._guard <= source.times:
            slot = self._confirm(source, start, number) if held else None
            # After dropped samples, the next slot comes sooner than it was due.
            since = held.start + self._pusch.fft_size if held else start - self._guard
            slot = slot or self._search(source, since, start + min(self._lengths), number)
            if held and (slot is None or slot.start > start - 2 * self._guard):
                yield held
            held = slot
            if slot:
                start, number = slot.start, slot.number
            start, number = start + self.length(number), (number + 1) % len(self._lengths)
            advance(min(start, source.times) - done)
            done = min(start, source.times)
        if held:
            yield held

    def on_grid(self, source: Source, start: int, number: int | None) -> Iterator[Slot]:
        """Slots end to end from `start`. Without its number, the first slot's DMRS gives that."""
        if number is None:
            matches = abs(self._matches(source, np.array([start])))[0]
            clear = matches.max() ** 2 > STILL_THERE and not self._pusch.transform_precoding
            number = int(matches.argmax()) if clear else self._pusch.slot_number
        while start + self.length(number) <= source.times:
            yield Slot(source, start, number)
            start, number = start + self.length(number), (number + 1) % len(self._lengths)

    def _spectra(self, source: Source, starts: Array) -> Array:
        """[antennas, windows, F], for windows from each of `starts`; zeros lie beyond the ends."""
        size, first = self._pusch.fft_size, int(starts.min())
        stop = int(starts.max()) + size
        inside = slice(min(max(first, 0), source.times), min(max(stop, 0), source.times))
        values = source.read(inside.start, inside.stop - inside.start)
        values = values[:, :: -(-values.shape[1] // ANTENNAS)]
        samples = np.zeros((values.shape[1], stop - first), np.complex64)
        if len(values):
            held = from_pairs(np.nan_to_num(values.astype(np.float32)).swapaxes(0, 1))
            held = held - held.mean(axis=1, keepdims=True)
            held /= abs(held).max() + 1e-30
            samples[:, inside.start - first : inside.stop - first] = held
        windows = np.lib.stride_tricks.sliding_window_view(samples, size, axis=1)[:, starts - first]
        spectra = np.fft.fft(windows.conj() if self._conjugate else windows, norm="ortho")
        return np.take(spectra, self._frames[0].subcarriers, axis=2)

    def _dmrs_starts(self, number: int) -> Array:
        """Within the prefix, so that paths either side of it stay inside the window."""
        return np.asarray(self._frames[number].starts[self._symbols] - self._guard // 2)

    def _matches(self, source: Source, starts: Array) -> Array:
        """[starts, slot numbers]. The starts are a hop apart, and each DMRS takes its nearest."""
        hop = self._pusch.fft_size // HOPS
        wanted = starts[:, None] + self._dmrs_starts(1)
        grid = wanted if len(starts) == 1 else np.rint(wanted / hop).astype(int) * hop
        windows, places = np.unique(grid, return_inverse=True)
        products = dmrs_search.neighbour_products(self._spectra(source, windows), self._pusch)
        repeat = dmrs_search.REPEAT[self._pusch.dmrs_type]
        moved = np.exp(2j * np.pi * repeat / self._pusch.fft_size * (grid - wanted))
        return dmrs_search.matches(products[places] * moved[..., None], self._patterns)

    def _search(self, source: Source, first: int, stop: int, expected: int) -> Slot | None:
        """The earliest whole slot that starts within that range."""
        size, reach = self._pusch.fft_size, min(self._lengths) - self._pusch.fft_size
        stop = min(stop, source.times - min(self._lengths) + size // 2)
        starts = np.arange(first, stop + reach, size // HOPS)
        powers = abs(self._matches(source, starts)) ** 2 if first < stop else np.zeros((0, 1))
        while len(
            hits := np.flatnonzero((powers.max(axis=1) > FOUND) & (starts[: len(powers)] < stop))
        ):
            # A part of the DMRS may match a few symbols before all of it does.
            near = (starts >= starts[hits[0]]) & (starts < starts[hits[0]] + reach)
            index, number = np.unravel_index((powers * near[:, None]).argmax(), powers.shape)
            chosen = expected if self._pusch.transform_precoding else int(number)
            if slot := self._placed(source, int(starts[index]), chosen, size // 8 + self._guard):
                return slot
            powers[starts < starts[index] + size] = 0
        return None

    def _confirm(self, source: Source, start: int, number: int) -> Slot | None:
        seen = self._spectra(source, start + self._dmrs_starts(number))
        products = dmrs_search.neighbour_products(seen, self._pusch)
        match = dmrs_search.matches(products, self._patterns[number, None])[0]
        repeat = dmrs_search.REPEAT[self._pusch.dmrs_type]
        delay = np.angle(match) * self._pusch.fft_size / (2 * np.pi * repeat) - self._guard // 2
        if abs(match) ** 2 < STILL_THERE or abs(delay - self._guard / 3) > self._guard:
            return None
        # A slip by whole periods leaves the delay as it was, but a neighbour then matches better.
        period = self._pusch.fft_size // repeat
        beside = (abs(self._match(source, start + shift, number)) for shift in (-period, period))
        if max(beside) > BETTER * abs(np.vdot(self._patterns[number], products)):
            return None
        slot = self._placed(source, start, number, self._guard, seen)
        # Small moves are the estimate's noise; a drifting clock adds up to more.
        if slot and abs(slot.start - start) <= self._guard // 6 + 1:
            return self._whole(source, start, number)
        return slot

    def _placed(
        self, source: Source, start: int, number: int, reach: int, seen: Array | None = None
    ) -> Slot | None:
        """The slot near `start`, from where its first path arrives."""
        frame, size = self._frames[number], self._pusch.fft_size
        repeat = dmrs_search.REPEAT[self._pusch.dmrs_type]
        if seen is None:
            start = self._centred(source, start, number)
            seen, reach = self._spectra(source, start + self._dmrs_starts(number)), self._guard
        # Each DMRS position alone: the users' offsets are not known yet.
        length, profiles = self._pusch.dmrs_length, np.zeros((frame.users, size))
        products = dmrs_search.neighbour_products(seen, self._pusch)
        matches = abs(np.vecdot(self._patterns[number], products))
        if matches.min() < CUT * matches.max():
            return None
        assert frame.phases is not None
        pilot = frame.pilot[:, self._symbols] * frame.phases[self._symbols, None]
        for first in range(0, len(self._symbols), length):
            part = slice(first, first + length)
            profiles += delay_profiles(seen[:, part], pilot[:, part], frame)
        reach = min(reach, size // (2 * repeat))
        delays = np.arange(-reach, reach + 1)
        near = profiles[:, (delays + self._guard // 2) % size]
        above = near - np.median(profiles, axis=1, keepdims=True)
        strong = above > np.maximum(FIRST_PATH * above.max(axis=1, keepdims=True), above.max() / 10)
        peaks = strong & (np.diff(near, append=0) <= 0)
        return self._whole(source, start + int(delays[peaks.any(axis=0).argmax()]), number)

    def _centred(self, source: Source, start: int, number: int) -> int:
        """The start that puts the mean delay at zero, from one within about a symbol of it.

        The match's turn gives that only up to whole repeats, so its size must choose among them.
        """
        period = self._pusch.fft_size / dmrs_search.REPEAT[self._pusch.dmrs_type]
        turn = np.angle(self._match(source, start, number))
        delay = turn * period / (2 * np.pi) - self._guard // 2
        options = [start + round(delay + shift * period) for shift in (-1, 0, 1)]
        return max(options, key=lambda at: abs(self._match(source, at, number)))

    def _match(self, source: Source, start: int, number: int) -> complex:
        """Not over chance, so that it falls as the windows leave the DMRS's symbols."""
        seen = self._spectra(source, start + self._dmrs_starts(number))
        products = dmrs_search.neighbour_products(seen, self._pusch)
        return complex(np.vdot(self._patterns[number], products))

    def _whole(self, source: Source, start: int, number: int) -> Slot | None:
        """A recording that was cut on the slot's boundary may seem to lack a path's delay."""
        fitting = min(max(start, 0), source.times - self.length(number))
        whole = fitting >= 0 and -self._guard / 4 <= start - fitting <= self._guard
        return Slot(source, fitting, number) if whole else None
