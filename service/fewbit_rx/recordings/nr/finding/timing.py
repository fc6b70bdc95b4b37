"""Which of a slot's layers are heard near the place where it is due, and when they arrive."""

from dataclasses import dataclass

import numpy as np

from fewbit_rx.nr.numerology import FFT_UNIT
from fewbit_rx.ofdm.pilot_search import delay_profiles
from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.statistics.false_alarms import normal_threshold
from fewbit_rx.recordings.nr.finding import match
from fewbit_rx.recordings.nr.finding.feed import Feed, centred_samples, derotated, window_spectra
from fewbit_rx.recordings.nr.finding.match import HOP, LEAD, Patterns, Products
from fewbit_rx.recordings.nr.finding.timetable import SlotDmrs

SIDE_WINDOWS = 2  # on each side of the expected one, which reach 0.3 symbols either way
DELAYS = np.arange((2 * SIDE_WINDOWS + 1) * HOP) - SIDE_WINDOWS * HOP - HOP // 2  # in match's units
ANTENNAS = 16  # at most. A slot that these miss is still received where it is due
HEARD = normal_threshold(1e-4 / len(DELAYS))
UNEQUAL = 2**0.5 * normal_threshold(1e-4)  # by which two symbols of one layer seldom differ
FIRST_PATH = 0.15  # of a layer's strongest path: less may be that one's sidelobe


@dataclass(frozen=True)
class Hearing:
    dmrs: SlotDmrs
    scores: Array  # [K]: each layer's best, standard normal where it is absent
    delays: Array  # [K]: the samples after the expected start at which it has that score
    by_symbol: Array  # [K, P]: the parts of that score; NaN where a layer has no pilot
    spectra: Array  # [n, P, F], of the expected windows

    @property
    def is_heard(self) -> Array:
        return np.asarray(self.scores > HEARD)

    @property
    def is_cut(self) -> bool:
        """Whether every heard layer has one clear DMRS symbol, and lacks another."""
        scores = self.by_symbol[self.is_heard]
        best, worst = np.nanmax(scores, axis=1), np.nanmin(scores, axis=1)
        return bool(np.all((worst < HEARD) & (best - worst > UNEQUAL)))

    def punctual_layers(self) -> Array:
        """The most heard layers that fit into one cyclic prefix; of several, the earliest."""
        heard = np.flatnonzero(self.is_heard)
        heard = heard[np.argsort(self.delays[heard])]
        after = self.delays[heard] - self.delays[heard, None]
        fit = (after >= 0) & (after <= self.dmrs.grid.guard)
        return np.asarray(heard[fit[fit.sum(axis=1).argmax()]])

    def first_path(self, layers: Array) -> tuple[int, float]:
        """The delay of these layers' earliest path, and its uncertainty, in samples."""
        grid, found = self.dmrs.grid, []
        profiles = sum(
            delay_profiles(self.spectra[:, [symbol]], self.dmrs.pilots[layers][:, [symbol]], grid)
            for symbol in range(len(self.dmrs.symbols))
        )
        for layer, profile in zip(layers, np.asarray(profiles), strict=True):
            delays = self.delays[layer] + np.arange(-grid.guard, grid.guard + 1)
            near = profile[(delays + LEAD * grid.fft_size // FFT_UNIT) % grid.fft_size]
            floor = np.median(profile)
            # The noise's own peaks rise about as far above the floor as its troughs lie below.
            least = max(FIRST_PATH * (near.max() - floor), 2 * (floor - profile.min()))
            is_path = (near - floor >= min(least, near.max() - floor)) & (
                np.diff(near, append=0) <= 0
            )
            width = np.ptp(np.flatnonzero(self.dmrs.pilots[layer].any(axis=0))) + 1
            found.append((int(delays[is_path.argmax()]), grid.fft_size / (2 * width)))
        return min(found, key=sum)


def listen(feed: Feed, start: int, dmrs: SlotDmrs, offset: float) -> Hearing:
    """To the slot that is due at sample `start`, at a carrier offset in subcarrier spacings."""
    size = dmrs.grid.fft_size
    unit = size // FFT_UNIT
    alignment, by_symbol, expected = np.zeros(len(DELAYS)), [], []
    for symbol_start, patterns in zip(dmrs.starts.tolist(), dmrs.patterns, strict=True):
        first = start + symbol_start - (LEAD + SIDE_WINDOWS * HOP) * unit
        samples = centred_samples(feed, first, size + 2 * SIDE_WINDOWS * HOP * unit, ANTENNAS)
        samples = derotated(samples, 0, offset, size)
        spectra = window_spectra(samples, HOP * unit, size, dmrs.grid.subcarriers)
        products = Products.of(spectra, patterns.lags)
        by_symbol.append(products.scores(patterns, products.matches(patterns)))
        alignment += _match_of_any_cover(products, patterns, dmrs.repeat)
        expected.append(spectra[SIDE_WINDOWS].T)
    has_pilot = dmrs.pilots.any(axis=2)
    scores = np.sum(by_symbol, axis=0) / np.sqrt(has_pilot.sum(axis=1))[:, None]
    scores[:, _is_alias(alignment, round(FFT_UNIT / dmrs.repeat))] = 0
    best = scores.argmax(axis=1)
    parts = np.where(has_pilot, np.array(by_symbol)[:, np.arange(len(best)), best].T, np.nan)
    return Hearing(dmrs, scores.max(axis=1), DELAYS[best] * unit, parts, np.stack(expected, axis=1))


def _match_of_any_cover(products: Products, patterns: Patterns, repeat: int) -> Array:
    """[delays]. At lags that are whole repeats, all the ports of a CDM group look the same."""
    correlations = products.correlate(patterns).sum(axis=0) * (patterns.lags % repeat == 0)
    return match.by_delay(correlations, patterns.lags).ravel()


def _is_alias(alignment: Array, period: int) -> Array:
    """A port looks like its partner one period later, but there the window misses its symbol."""
    padded = np.pad(alignment, period, constant_values=-np.inf)
    return np.asarray(alignment < np.maximum(padded[: -2 * period], padded[2 * period :]))
