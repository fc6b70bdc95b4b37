"""What the pilots say before there is a channel: the delays, and each user's carrier offset.

See algorithms.md, eq. 15 to 17.
"""

from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fewbit_rx.ofdm.bands import OVERSAMPLING, band_spans, path_responses, prefix_length
from fewbit_rx.ofdm.phases import EXPECTED_OFFSET, offset_grid
from fewbit_rx.ofdm.plan import Allocation, GridPlan
from fewbit_rx.ofdm.steps import GridSteps
from fewbit_rx.phy.arrays import TINY, Array, average, inner
from fewbit_rx.phy.false_alarms import power_threshold
from fewbit_rx.runtime.slicing import check_wanted

# The delays that are searched, in prefixes. Other ports' pilots alias from 2.4 prefixes on.
SEARCHED = (-0.9, 1.4)
SYNC_ANTENNAS = 12  # about so many are used
SYNC_SYMBOLS = 32  # and at most so many of the pilots' symbols
COUPLED = 0.25  # the correlation from which two pilots, or two delays, cannot be told apart
EARLY_SHARE = 0.2  # of the delays that sparse pilots can tell apart, those taken to be early
PATH_FALSE_ALARM = 1e-4
WORTH_MOVING = 3e-4  # of the signal, in interference between symbols: 5 dB below 256-QAM's need
# Evenly spaced pilots repeat their peak. Evidence is scaled down to this many nats, so that the
# prior chooses among the repeats, and not the roundings of the grid.
MOST_NATS = 50
OFFSETS_PER_CYCLE = 48


class Correlation(NamedTuple):
    """Of one allocation's k layers with the samples."""

    layers: list[int]
    taps: Array  # [k, G, antennas, A]: for each group of symbols, at each delay
    times: Array  # [G], in FFT lengths
    delays: Array  # [A], in samples
    profile: Array  # [k, A]: the taps' mean power, over that of noise
    noise_var: Array  # [k]: of one tap


def correlate(plan: GridPlan, steps: GridSteps, grid: Array) -> list[Correlation]:
    """Each allocation's pilots with grid [N, M, F], on the band in its middle (eq. 15)."""
    antennas = grid[:: 1 + len(grid) // (2 * SYNC_ANTENNAS)]
    return [_correlate(plan, steps, antennas, allocation) for allocation in plan.allocations]


def _correlate(plan: GridPlan, steps: GridSteps, grid: Array, own: Allocation) -> Correlation:
    check_wanted()
    spans = band_spans(plan, own.span)
    span = spans[len(spans) // 2]
    pilot = plan.priors.mean[:, :, span] * plan.known_phases[:, None]
    sending = [m for m in plan.pilot_symbols if pilot[own.rows, m].any()][:SYNC_SYMBOLS]
    symbols = np.array(sending or [0])
    cover_length = max(plan.layers[number].cover_length for number in own.layers)
    groups = [symbols[group] for group in separating_groups(pilot[:, symbols], cover_length)]
    bins = plan.subcarriers[span] - plan.subcarriers[span.start]
    delays, dictionary = _delay_dictionary(bins.tobytes(), plan.fft_size, prefix_length(plan))
    parts = [
        steps.products(pilot[own.rows][:, g], grid[:, g, span].swapaxes(0, 1), conjugate=True)
        for g in groups
    ]
    first = pilot[own.rows][:, symbols]
    told_apart = unambiguous(inner(first[:, None], first[None], 2), bins, delays, plan.fft_size)
    taps = np.stack(parts, axis=1) @ dictionary[:, told_apart]
    power = np.mean(abs(taps) ** 2, axis=(1, 2))
    noise_var = np.sort(power)[:, power.shape[1] // 4] + TINY * (1 + power.max())
    times = np.array([average(plan.times[group]) for group in groups])
    profile = power / noise_var[:, None]
    return Correlation(own.layers, taps, times, delays[told_apart], profile, noise_var)


@lru_cache(16)
def _delay_dictionary(bin_bytes: bytes, fft_size: int, prefix: float) -> tuple[Array, Array]:
    """The searched delays [A], and the tapered matched filter [F, A] of each."""
    bins, (early, late) = np.frombuffer(bin_bytes, np.int64), np.multiply(SEARCHED, prefix)
    resolved = (bins[-1] + 1) * (late - early) / fft_size
    delays = np.linspace(early, late, int(OVERSAMPLING * resolved) + 2)
    taper = np.sin(np.pi * (bins + 1) / (bins[-1] + 2), dtype=np.float32)
    return delays, np.ascontiguousarray((path_responses(delays, bins, fft_size).conj() * taper).T)


def unambiguous(overlaps: Array, bins: Array, delays: Array, fft_size: int) -> Array:
    """bool [A]: the evenly spaced delays that pilots with the overlaps [k, k, F] can tell apart.

    Sparse pilots look the same at delays a period apart, and so do those that share their tones.
    """
    shifts = _shifts(bins.tobytes(), fft_size, len(delays), float(delays[-1] - delays[0]))
    alike = abs(overlaps.reshape(-1, len(bins)) @ shifts).max(axis=0)
    past_the_peak = np.maximum.accumulate(alike < COUPLED * alike[0])
    aliases = np.flatnonzero(past_the_peak & (alike > 2 * COUPLED * alike[0]))
    period = delays[aliases[0]] - delays[0] if len(aliases) else np.inf
    found = (delays >= -EARLY_SHARE * period) & (delays < (1 - EARLY_SHARE) * period)
    return np.asarray(found | (abs(delays) == abs(delays).min()))


@lru_cache(16)
def _shifts(bin_bytes: bytes, fft_size: int, count: int, widest: float) -> Array:
    return path_responses(np.linspace(0, widest, count), np.frombuffer(bin_bytes, int), fft_size).T


def separating_groups(pilot: Array, shortest: int) -> list[slice]:
    """The shortest runs of the symbols of pilot [K, P, F] within which the rows separate."""
    edges, overlap = [0], np.zeros((len(pilot), len(pilot)), complex)
    for symbol in range(pilot.shape[1]):
        overlap += pilot[:, symbol] @ pilot[:, symbol].conj().T
        sizes = np.sqrt(overlap.diagonal().real) + TINY
        separate = (abs(np.triu(overlap, 1)) < COUPLED * np.outer(sizes, sizes)).all()
        if separate and symbol + 1 - edges[-1] >= shortest:
            edges.append(symbol + 1)
            overlap[:] = 0
    return [slice(*ends) for ends in pairwise(edges)] or [slice(None)]


def best_advance(plan: GridPlan, correlations: list[Correlation]) -> int:
    """How early the FFT window should open, for the least interference between symbols (eq. 16)."""
    advances = np.arange(-(plan.guard // 2), plan.guard + 1)
    interference, signal = np.zeros(len(advances)), TINY
    for each in correlations:
        chance = power_threshold(each.taps[0, ..., 0].size, PATH_FALSE_ALARM)
        power = each.noise_var @ np.where(each.profile > chance, each.profile - 1, 0)
        after_opening = each.delays + advances[:, None]
        outside = np.maximum(-after_opening, after_opening - plan.guard).clip(0)
        interference += 2 * outside / plan.fft_size @ power
        signal += power.sum()
    good = advances[interference <= interference.min() + WORTH_MOVING * signal]
    return plan.usual_advance if plan.usual_advance in good else int(np.median(good))


def pilot_offsets(plan: GridPlan, correlations: list[Correlation]) -> Array:
    """[U], in subcarrier spacings: the offsets that add each user's groups up best (eq. 17)."""
    offsets = offset_grid(max(np.ptp(each.times) for each in correlations), OFFSETS_PER_CYCLE)
    nats = np.zeros((len(plan.layers), len(offsets)))
    for each in correlations:
        snr = np.maximum(each.profile - 1, 0)
        weights = snr / (1 + len(each.times) * snr) / (OVERSAMPLING * each.noise_var[:, None])
        rows = (each.taps * np.sqrt(weights)[:, None, None]).reshape(*each.taps.shape[:2], -1)
        phasors = np.exp(2j * np.pi * np.outer(each.times, offsets))
        nats[each.layers] = inner(phasors, rows @ rows.conj().mT @ phasors, -2).real
    nats = plan.sum_by_user(nats)
    nats *= MOST_NATS / np.maximum(np.ptp(nats, axis=1, keepdims=True), MOST_NATS)
    return np.asarray(offsets[np.argmax(nats - (offsets / EXPECTED_OFFSET) ** 2 / 2, axis=1)])
