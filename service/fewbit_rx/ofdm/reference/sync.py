"""What the pilots say before there is a channel: the delays, and each user's carrier offset.

See algorithms.md, eq. 15 to 17.
"""

from typing import NamedTuple

import numpy as np

from fewbit_rx.ofdm.bands import OVERSAMPLING
from fewbit_rx.ofdm.pilot_plan import Search, searches
from fewbit_rx.ofdm.plan import GridPlan
from fewbit_rx.ofdm.reference.phases import EXPECTED_OFFSET, offset_grid
from fewbit_rx.ofdm.state import State
from fewbit_rx.phy.arrays import TINY, Array, average, inner, products
from fewbit_rx.phy.statistics.false_alarms import power_threshold
from fewbit_rx.runtime.slicing import check_wanted

SYNC_ANTENNAS = 12  # about so many are used
PATH_FALSE_ALARM = 1e-4
WORTH_MOVING = 3e-4  # of the signal, in interference between symbols: 5 dB below 256-QAM's need
# Evenly spaced pilots repeat their peak. Evidence is scaled down to this many nats, so that the
# prior chooses among the repeats, and not the roundings of the grid.
MOST_NATS = 50.0
OFFSETS_PER_CYCLE = 48.0


class Correlation(NamedTuple):
    """Of one allocation's k layers with the samples."""

    layers: list[int]
    taps: Array  # [k, G, antennas, A]: for each group of symbols, at each delay
    times: Array  # [G], in FFT lengths
    delays: Array  # [A], in samples
    profile: Array  # [k, A]: the taps' mean power, over that of noise
    noise_var: Array  # [k]: of one tap


def synchronize(plan: GridPlan, state: State) -> int:
    """See `GridSteps.synchronize`."""
    grid = state.grid[:: 1 + len(state.grid) // (2 * SYNC_ANTENNAS)]
    correlations = [_correlate(plan, grid, search) for search in plan.derived(searches)]
    state.phases = 2 * np.pi * np.outer(pilot_offsets(plan, correlations), plan.times)
    return best_advance(plan, correlations)


def _correlate(plan: GridPlan, grid: Array, search: Search) -> Correlation:
    """Eq. 15, on grid [antennas, M, F]."""
    span, taps = search.span, []
    bins = plan.subcarriers[span] - plan.subcarriers[span.start]
    taper = np.sin(np.pi * (bins + 1) / (bins[-1] + 2), dtype=np.float32)
    spectrum = np.zeros((len(search.layers), len(grid), search.fft_size), np.complex64)
    for group in search.groups:
        check_wanted()
        pilot = plan.priors.mean[search.rows, group, span] * plan.known_phases[group, None]
        spectrum[..., bins] = products(pilot.conj() * taper, grid[:, group, span].swapaxes(0, 1))
        taps.append(np.fft.ifft(spectrum, norm="forward")[..., search.taps % search.fft_size])
    found = np.stack(taps, axis=1)
    power = np.mean(abs(found) ** 2, axis=(1, 2))
    noise_var = np.sort(power)[:, power.shape[1] // 4] + TINY * (1 + power.max())
    times = np.array([average(plan.times[group]) for group in search.groups])
    delays = search.taps * plan.fft_size / search.fft_size
    return Correlation(search.layers, found, times, delays, power / noise_var[:, None], noise_var)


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
