"""The search for the frame's start and a coarse carrier offset, with nothing known of either.

The samples are scanned a segment at a time. Each hypothesis sums the scores of every DMRS symbol
that it expects, so slots that are each too faint to be heard are found together.

A few grants of one PRB have so few pilots that chance could score as well, however strong they
are. For these the search also keeps a guess, which only a CRC can confirm: the hypothesis with the
largest plain match.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.statistics.correlation import whitened
from fewbit_rx.phy.statistics.false_alarms import normal_threshold
from fewbit_rx.recordings.nr.finding.feed import Feed, centred_samples, derotated, window_spectra
from fewbit_rx.recordings.nr.finding.match import FIRST_DELAY, HOP, Patterns, Products
from fewbit_rx.recordings.nr.finding.timetable import Timetable

WINDOWS = 120  # in a segment, which is then about as long as a slot
MEMORIES = (2, 6, 20)  # segments over which scores are summed: for a burst, and for faint slots
FALSE_LOCK = 1e-4  # in a segment. It costs only time, since no slot will be heard on its grid
ANTENNAS = 64  # at most
EARLY_SLOTS = 2  # by which the samples may start before the frame that they are said to start in
# A hypothesis that is less likely must lead by these factors, since aliases can score as well.
EARLY_PENALTY, OFFSET_PENALTY = 0.9, 0.96
SCORES, MATCHES = 0, 1  # the two kinds of sum


@dataclass(frozen=True)
class Lock:
    origin: int  # the sample at which the slot of index 0 starts
    offset: float  # in subcarrier spacings, within a quarter of one
    evidence: range  # the samples in which the DMRS was found


def offset_prior(offsets: Array) -> Array:
    """Factors on the scores of offsets, whose likeliest is in the middle."""
    return np.asarray(OFFSET_PENALTY ** abs(offsets - offsets[len(offsets) // 2]))


class SlotSearch:
    def __init__(
        self,
        timetable: Timetable,
        first: int,
        expected_origin: int,
        offsets: Array,
        slot_start: int | None = None,
    ) -> None:
        """From sample `first` on, for an origin up to a frame before the expected one.

        `offsets` are half a spacing apart. With `slot_start`,
        only origins that put a slot's start near that sample are tried.
        """
        self._timetable, self._offsets, self.cursor = timetable, offsets, first
        unit, size = timetable.unit, timetable.carrier.fft_size
        latest = expected_origin + size
        lowest = latest - timetable.frame_samples
        lowest -= (lowest - first) % unit
        self._origins = np.arange(lowest, latest + timetable.start(EARLY_SLOTS), unit)
        self._prior = np.outer(
            offset_prior(offsets),
            np.where(self._origins > latest, EARLY_PENALTY, 1) * self._allowed(slot_start),
        ).astype(np.float32)
        self._threshold = normal_threshold(FALSE_LOCK / np.count_nonzero(self._prior))
        # Running sums of the scores, with their count as a last row, and of the plain matches.
        zeros = np.zeros((2, len(offsets) + 1, len(self._origins)))
        self._sums = deque([zeros], maxlen=max(MEMORIES) + 2)
        self.guess: Lock | None = None
        self._guess_match = 0.0

    @property
    def segment(self) -> int:
        return WINDOWS * HOP * self._timetable.unit

    def step(self, feed: Feed) -> Lock | None:
        """Scan the next segment. After a find, one more tells a whole match from a part of one."""
        self._scan(feed)
        peaks = [self._scores(memory).max() for memory in MEMORIES]
        if max(peaks) < self._threshold:
            matches = self._recent(max(MEMORIES))[MATCHES, :-1] * self._prior
            if matches.max() > self._guess_match:
                # The slot of the last DMRS may end in the next segment.
                self.guess = self._best(matches, max(MEMORIES), self.cursor + self.segment)
                self._guess_match = matches.max()
            return None
        memory = MEMORIES[int(np.argmax(peaks))] + 1
        self._scan(feed)
        return self._best(self._scores(memory), memory, self.cursor)

    def _best(self, scores: Array, memory: int, stop: int) -> Lock:
        row, column = np.unravel_index(scores.argmax(), scores.shape)
        evidence = range(self.cursor - memory * self.segment, stop)
        return Lock(int(self._origins[column]), float(self._offsets[row]), evidence)

    def _allowed(self, slot_start: int | None) -> Array:
        if slot_start is None:
            return np.ones(len(self._origins), bool)
        timetable, reach = self._timetable, HOP * self._timetable.unit
        since = (slot_start + reach - self._origins) % timetable.frame_samples
        starts = np.array([timetable.start(n) for n in range(timetable.carrier.slots_per_frame)])
        return np.asarray(since - starts[np.searchsorted(starts, since, "right") - 1] <= 2 * reach)

    def _recent(self, memory: int) -> Array:
        return np.asarray(self._sums[-1] - self._sums[max(0, len(self._sums) - 1 - memory)])

    def _scores(self, memory: int) -> Array:
        sums = self._recent(memory)[SCORES]
        return np.asarray(sums[:-1] / np.sqrt(np.maximum(sums[-1], 1)) * self._prior)

    def _scan(self, feed: Feed) -> None:
        sums, unit = self._sums[-1].copy(), self._timetable.unit
        starts, patterns, subcarriers = self._expected_symbols()
        if patterns is not None and feed.available(self.cursor + 1) > self.cursor:
            scores = self._score_segment(feed, patterns, subcarriers)
            for symbol, start in enumerate(starts):
                first = (self.cursor - start - int(self._origins[0])) // unit + FIRST_DELAY
                inside = slice(*np.clip([first, first + WINDOWS * HOP], 0, len(self._origins)))
                if inside.start < inside.stop:
                    own = scores[:, :, symbol, inside.start - first : inside.stop - first]
                    sums[:, :-1, inside] += own
                    sums[SCORES, -1, inside] += own[SCORES, 0] != 0
        self._sums.append(sums)
        self.cursor += self.segment

    def _expected_symbols(self) -> tuple[list[int], Patterns | None, Array]:
        """The DMRS symbols that any hypothesis puts into this segment, on their common band."""
        timetable = self._timetable
        first = timetable.index_at(self.cursor - int(self._origins[-1]))
        last = timetable.index_at(self.cursor + self.segment - int(self._origins[0]))
        slots = {i: dmrs for i in range(first, last + 1) if (dmrs := timetable.dmrs(i))}
        if not slots:
            return [], None, np.arange(0)
        bands = [dmrs.grid.subcarriers for dmrs in slots.values()]
        lowest, highest = min(band[0] for band in bands), max(band[-1] for band in bands)
        starts, products = [], []
        for (index, dmrs), band in zip(slots.items(), bands, strict=True):
            starts += (timetable.start(index) + dmrs.starts).tolist()
            margins = (0, 0), (0, 0), (band[0] - lowest, highest - band[-1])
            products.append(np.pad(dmrs.products, margins))
        return starts, Patterns.of(np.concatenate(products)), np.arange(lowest, highest + 1)

    def _score_segment(self, feed: Feed, patterns: Patterns, subcarriers: Array) -> Array:
        """[2, offsets, symbols, starts]. Offsets whole spacings apart share their transforms."""
        size, hop = self._timetable.carrier.fft_size, HOP * self._timetable.unit
        samples = centred_samples(feed, self.cursor, self.segment - hop + size, ANTENNAS)
        # Otherwise a strong signal from elsewhere would hide a faint user.
        samples = whitened(samples / (abs(samples).max() or 1))
        scores = np.zeros((2, len(self._offsets), len(patterns.pieces), WINDOWS * HOP), np.float32)
        for half in range(min(2, len(self._offsets))):
            shifts = range(len(self._offsets[half::2]))
            band = np.arange(subcarriers[0], subcarriers[-1] + len(shifts))
            turned = derotated(samples, 0, self._offsets[half], size)
            products = Products.of(window_spectra(turned, hop, size, band), patterns.lags)
            for shift in shifts:
                matches = products.matches(patterns, shift)
                scores[SCORES, half + 2 * shift] = products.scores(patterns, matches, shift)
                scores[MATCHES, half + 2 * shift] = matches.reshape(len(matches), -1)
        return scores
