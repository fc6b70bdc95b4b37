"""What each symbol's power shows before any pilot is fitted: gain steps and bursts of noise.

The log of the powers is explained by the users' load, a smooth trend for their fading, and as
few steps and spikes as it takes (algorithms.md, "The noise"). Both back ends share this rare path.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fewbit_rx.ofdm.pilot_plan import searches
from fewbit_rx.ofdm.plan import GridPlan
from fewbit_rx.ofdm.state import State
from fewbit_rx.phy.arrays import TINY, Array, average

# A symbol's power on F subcarriers has a relative deviation of about this, over √F: the data
# have 0.6, and noise and the sum of many layers up to 1.
SCATTER = 0.8
CLEAR_DEVIATIONS = 4.5  # chance passes it once in 5,000 slots, at any of a slot's 28 places
TREND_DEVIATIONS = 2.0  # a trend needs less, since it only keeps fading from passing for a step
FELT_CHANGE = 0.06  # in the log of a power; the channel's own terms take up less
MOST_CHANGES = 6
# A power fades twice as fast as its channel, and so may turn three times in a slot.
TREND_DEGREE, SYMBOLS_A_DEGREE = 4, 3
LONGEST_BURST = 2  # symbols; no gain control rises for so short a time
BAND, JUDGED_ANTENNAS = 24, 8  # on which the two sides of a step are compared
SAME_DIRECTIONS = 0.75  # the correlation of their covariances, behind a change of gain alone
NOISE_LEAD = 1.2  # by which added noise must explain a step better than a gain does


class Levels(NamedTuple):
    """Each is [M]."""

    gains: Array  # of the amplitude, with a mean square of 1 on the pilots' symbols
    bursts: Array  # the power of further noise, on one antenna and one element

    def heeded_pilots(self, plan: GridPlan) -> Array:
        """bool [P]. Pilots in a burst are left out, unless some layers would then have none."""
        is_clean = self.bursts == 0
        groups = [search.groups for search in plan.derived(searches)]
        if not all(any(is_clean[group].all() for group in own) for own in groups):
            return np.ones(len(plan.pilot_symbols), bool)
        for group in (group for own in groups for group in own):
            is_clean[group] = is_clean[group].all()
        return np.asarray(is_clean[plan.pilot_symbols])

    def shape_noise(self, state: State) -> None:
        """Give each symbol its own level of the noise that the pilots have shown."""
        noise = state.noise
        distortion = average(state.distortion / noise.by_antenna[:, None], 0)
        thermal = np.maximum(noise.by_symbol - distortion, 0)
        noise.by_symbol[:] += thermal * (self.gains**2 - 1)
        noise.by_symbol[:] += self.bursts * average(1 / noise.by_antenna)


def find_levels(plan: GridPlan, state: State) -> Levels | None:
    """None where the level holds still."""
    powers, deviation = state.symbol_powers, SCATTER / plan.shape[2] ** 0.5
    least = max(CLEAR_DEVIATIONS * deviation, FELT_CHANGE)
    if powers.max() <= powers.min() * (1 + least) or powers.min() <= TINY:
        return None
    changes = _changes(np.log(powers, dtype=float), plan.derived(_loads), plan.times, deviation)
    if not changes.any():
        return None
    cuts = np.flatnonzero(np.diff(changes)) + 1
    spans = [slice(*ends) for ends in pairwise([0, *cuts.tolist(), len(powers)])]
    lasting = [span for span in spans if span.stop - span.start > LONGEST_BURST] or spans
    quiet = min(lasting, key=lambda span: changes[span.start])
    gains, bursts, factors = np.ones(len(powers)), np.zeros(len(powers)), np.exp(changes)
    for span in sorted(spans, key=lambda span: span not in lasting):
        # A short stretch is held against the lasting one beside it, whose gain is known by then.
        near = quiet if span in lasting else min(lasting, key=lambda s: _gap(s, span))
        ratio = factors[span.start] / factors[near.start]
        gains[span] = gains[near.start]
        if abs(np.log(ratio)) < least and span not in lasting:
            bursts[span] = bursts[near.start]
        elif ratio < 1 or (span in lasting and _is_gain(state, near, span)):
            gains[span] *= ratio**0.5
        else:
            bursts[span] = powers[span] * (1 - 1 / ratio) + bursts[near.start]
    return Levels(gains / average(gains[plan.pilot_symbols] ** 2) ** 0.5, bursts)


def _gap(first: slice, second: slice) -> int:
    return int(max(first.start - second.stop, second.start - first.stop))


def _loads(plan: GridPlan) -> Array:
    """[loads, M]: a row for each set of symbols in which the layers send alike."""
    pilots = [np.vecdot(layer.pilot, layer.pilot).real for layer in plan.layers]
    corners = np.zeros(plan.data_counts.shape)
    for own, layer in zip(corners, plan.layers, strict=True):
        if layer.corners is not None:
            own += layer.corners.sum(axis=1) * (2 * layer.constellation.levels.max() ** 2 - 1)
    sent = np.rint((plan.data_counts + pilots + corners) / plan.widths[:, None] / FELT_CHANGE)
    numbers = np.unique(sent, axis=1, return_inverse=True)[1].ravel()
    return np.asarray(numbers == np.arange(numbers.max() + 1)[:, None], float)


def _changes(levels: Array, loads: Array, times: Array, deviation: float) -> Array:
    """[M]: the steps and spikes in the levels, by forward selection."""
    count = len(levels)
    degrees = np.arange(min(TREND_DEGREE, count // SYMBOLS_A_DEGREE)) + 1
    trends = (times / (np.ptp(times) or 1)) ** degrees[:, None]
    shapes = np.vstack([loads, trends, np.tri(count).T[1:], np.eye(count)])
    is_change = np.arange(len(shapes)) >= len(loads) + len(trends)
    limits = deviation * np.where(is_change, CLEAR_DEVIATIONS, TREND_DEVIATIONS)
    chosen = list(range(len(loads)))
    for _ in range(MOST_CHANGES + TREND_DEGREE):
        basis = np.linalg.qr(shapes[chosen].T)[0]
        news = shapes - shapes @ basis @ basis.T
        sizes = np.linalg.norm(news, axis=1)
        found = abs(news @ levels) / np.maximum(sizes, FELT_CHANGE)
        # The fall in the squared misfit, less each shape's price.
        worth = found**2 - np.maximum(limits, is_change * FELT_CHANGE * sizes) ** 2
        if worth.max() <= 0:
            break
        chosen.append(int(worth.argmax()))
    # Where the level fades at all, a step may only have stood in for the rest of the trend.
    if not is_change[chosen[len(loads) :]].all():
        chosen = sorted({*chosen, *np.flatnonzero(~is_change).tolist()})
    while True:
        inverse = np.linalg.pinv(shapes[chosen].T)
        heights = inverse @ levels
        least = np.maximum(limits[chosen] * np.linalg.norm(inverse, axis=1), FELT_CHANGE)
        margins = np.where(is_change[chosen], abs(heights) / least, np.inf)
        if margins.min() >= 1:
            return np.asarray(heights * is_change[chosen] @ shapes[chosen])
        del chosen[margins.argmin()]


def _is_gain(state: State, quiet: slice, loud: slice) -> bool:
    """Whether the louder symbols show the same channels, and not more noise beside them."""
    if quiet == loud:
        return True
    grid = state.grid[:: -(-len(state.grid) // JUDGED_ANTENNAS)]
    (antennas, _, width), few = grid.shape, LONGEST_BURST + 1
    band = min(BAND, width)

    def covariances(span: slice, other: slice) -> Array:
        """[bands, N, N], from the symbols that are nearest to the other span."""
        near = grid[:, span][:, slice(few) if other.start < span.start else slice(-few, None)]
        bands = near[..., : width // band * band].reshape(antennas, near.shape[1], -1, band)
        rows = bands.transpose(2, 0, 1, 3).reshape(width // band, antennas, -1)
        return np.asarray(rows @ rows.conj().mT / rows.shape[2])

    before, after = covariances(quiet, loud), covariances(loud, quiet)
    sizes = [np.linalg.norm(each) for each in (before, after)]
    if np.vdot(before, after).real < SAME_DIRECTIONS * sizes[0] * sizes[1]:
        return False
    own, raised = (average(each.diagonal(axis1=1, axis2=2).real) for each in (before, after))
    as_gain, as_noise = before * raised / own, before + (raised - own) * np.eye(antennas)
    return bool(np.linalg.norm(after - as_gain) < NOISE_LEAD * np.linalg.norm(after - as_noise))
