"""The carrier offset that all users share, as a receiver's free-running oscillator gives it.

An offset of ε subcarrier spacings turns the signal by ε·Δ cycles in Δ FFT lengths. The prefixes
show that turn for Δ = 1, and a layer's first and last DMRS show it finely for a larger Δ
(algorithms.md, eq. 46).
"""

from collections.abc import Iterable

import numpy as np

from fewbit_rx.nr.carrier import Carrier
from fewbit_rx.nr.numerology import PRB
from fewbit_rx.phy.arrays import Array
from fewbit_rx.recordings.nr.finding.feed import Feed, centred_samples, derotated
from fewbit_rx.recordings.nr.finding.timetable import SlotDmrs

Turns = dict[float, Array]  # by Δ, complex products that each have the turn as their mean phase

WIDEST_PPM = 10
WIDEST_SPACINGS = 4  # more takes too long to search
ASSUMED_SPACINGS = 1.25  # where the frequency is not known: 10 ppm of 3.75 GHz at 30 kHz
ANTENNAS = 32  # at most
# In spacings, what the users' own offsets leave uncertain. The DMRS also relies on carrier_hz.
PREFIX_FLOOR, DMRS_FLOOR = 0.003, 0.005
TRIED = np.linspace(-0.5, 0.5, 1001)
CLEAR_NATS = 6  # by which an offset must beat another; 3.5 standard deviations
FOLLOWED = 0.008  # spacings: the engine follows so small an offset by itself, at no loss


def coarse_offsets(carrier: Carrier) -> Array:
    """Those to search, in spacings: every half, so that the true one is within a quarter."""
    spacing_hz = 1e3 * carrier.subcarrier_spacing_khz
    widest = 1e-6 * WIDEST_PPM * (carrier.carrier_hz or 0) / spacing_hz or ASSUMED_SPACINGS
    halves = int(np.ceil(2 * min(widest, WIDEST_SPACINGS) - 1 / 2))
    return np.arange(-halves, halves + 1) / 2


def measure_turns(feed: Feed, start: int, dmrs: SlotDmrs, near: float) -> Turns:
    """In the slot from sample `start` on, whose offset is within half a spacing of `near`."""
    grid, size = dmrs.grid, dmrs.grid.fft_size
    samples = derotated(centred_samples(feed, start, grid.end, ANTENNAS), 0, near, size)
    samples /= abs(samples).max() or 1
    turns = {1.0: _prefix_products(samples, dmrs)} | _dmrs_products(samples, dmrs)
    return {span: each * np.exp(2j * np.pi * near * span) for span, each in turns.items()}


def _prefix_products(samples: Array, dmrs: SlotDmrs) -> Array:
    """One for each antenna and symbol. The noise outside the users' band is filtered out first."""
    grid, size = dmrs.grid, dmrs.grid.fft_size
    bins = np.fft.fftfreq(samples.shape[1], 1 / size)
    in_band = (bins > grid.subcarriers[0] - 1) & (bins < grid.subcarriers[-1] + 1)
    filtered = np.fft.ifft(np.fft.fft(samples, norm="ortho") * in_band, norm="ortho")
    places = grid.starts[:, None] - 1 - np.arange(grid.guard)
    return np.asarray(np.vecdot(filtered[:, places], filtered[:, places + size]).ravel())


def _dmrs_products(samples: Array, dmrs: SlotDmrs) -> Turns:
    """One for each antenna, layer and PRB."""
    grid, size = dmrs.grid, dmrs.grid.fft_size
    windows = samples[:, dmrs.starts[:, None] + np.arange(size)]
    spectra = np.fft.fft(windows, norm="ortho")[..., grid.subcarriers]
    found: Turns = {}
    for pilot in dmrs.pilots:
        first, last = np.flatnonzero(pilot.any(axis=1))[[0, -1]]
        if first != last:
            gains = (spectra * pilot.conj()).reshape(*spectra.shape[:2], -1, PRB).sum(axis=3)
            span = float(dmrs.starts[last] - dmrs.starts[first]) / size
            found[span] = np.append(found.get(span, ()), gains[:, last] * gains[:, first].conj())
    return found


def likeliest_offset(slots: Iterable[Turns], near: float, current: float) -> tuple[float, bool]:
    """An offset within half a spacing of `near`, and whether it is clearly the best.

    It is `current` unless the turns clearly speak against that.
    """
    joined: Turns = {}
    for turns in slots:
        joined |= {span: np.append(joined.get(span, ()), each) for span, each in turns.items()}
    offsets = np.append(near + TRIED, current)
    nats = np.zeros(len(offsets))
    for span, products in joined.items():
        if total := products.sum():
            turn, floor = np.angle(total), PREFIX_FLOOR if span == 1 else DMRS_FLOOR
            scatter = np.sum((products * np.exp(-1j * turn)).imag ** 2) / abs(total) ** 2
            variance = scatter + (2 * np.pi * span * floor) ** 2
            nats += np.cos(2 * np.pi * span * offsets - turn) / variance
    best = float(offsets[nats[:-1].argmax()])
    rivals = offsets[nats > nats[:-1].max() - CLEAR_NATS]
    is_clear = bool(abs(rivals[abs(rivals - near) <= 1 / 2] - best).max() < 3 * FOLLOWED)
    is_possible = abs(current - near) < 1 / 2 and current in rivals
    return current if is_possible or abs(best - current) < FOLLOWED else best, is_clear
