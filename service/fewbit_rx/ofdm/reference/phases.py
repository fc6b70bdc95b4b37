"""Each user's phase from symbol to symbol: a ramp from its carrier offset, and a random walk.

See algorithms.md, eq. 28 to 31. Times are in FFT lengths, and offsets in subcarrier spacings.
"""

from functools import cache

import numpy as np

from fewbit_rx.phy.arrays import Array, average
from fewbit_rx.phy.carrier_offset import phasors
from fewbit_rx.phy.statistics.false_alarms import power_threshold

WIDEST_OFFSET = 0.1  # beyond it, the leakage between subcarriers is more than 16-QAM bears
EXPECTED_OFFSET = 0.02  # the prior's standard deviation: 0.1 ppm of 6 GHz, at 30 kHz
USUAL_OFFSET = 0.003  # most users are locked this well, so a search needs evidence to leave it
MOST_OFFSETS = 400  # that are tried on each side of zero
OFFSETS_PER_CYCLE = 64.0  # of the fundamental, so 16 for the fourth harmonic
STATES = 48  # of the path search: 12 in a quarter turn
ANGLES = 2 * np.pi * np.fft.fftfreq(STATES)
JUMP, JUMP_NATS = 0.04, 2.0  # the steps' prior is Student's t with 3 degrees, on this scale
WALKS = (0, 3e-5, 3e-4, 3e-3, 3e-2, 3e-1)  # variances that a symbol may add, by decades
WALK_NATS = 2.0  # by which a walk must beat a ramp: about ln(len(WALKS)), the cost of the choice
WALK_FALSE_ALARM = 0.1  # a false alarm costs only time
FREE_PHASE = 10.0  # the prior variance of a user's mean phase, in radians squared
STRETCH = 48  # symbols that are smoothed together; the work grows as their cube
INFORMATION_RANGE = (1e-3, 1e8)  # of one symbol's phase: what float64 can invert


def offset_grid(duration: float, per_cycle: float) -> Array:
    """The offsets to try, with 0 in the middle."""
    count = min(int(WIDEST_OFFSET * duration * per_cycle) + 1, MOST_OFFSETS)
    return np.arange(-count, count + 1) * (WIDEST_OFFSET / count)


def search_phases(first: Array, fourth: Array, times: Array, start: Array) -> Array:
    """The phases [U, M] that fit each symbol's evidence on a further turn θ from `start`.

    That has the log-likelihood Re(first·e^(-jθ) + fourth·e^(-4jθ)), from the pilots and the data.
    """
    weights = abs(first) + INFORMATION_RANGE[0]
    anchors = weights @ times / weights.sum(axis=1)
    offsets = offset_grid(np.ptp(times), OFFSETS_PER_CYCLE)
    nats = -((offsets / EXPECTED_OFFSET) ** 2) / 2 - np.log1p((offsets / USUAL_OFFSET) ** 2)
    for order, evidence in ((1, first), (4, fourth)):
        turned = evidence @ phasors(-order * offsets, times).T
        nats = nats + (turned * phasors(order * offsets, anchors).T).real
    move = 2 * np.pi * offsets[nats.argmax(axis=1), None] * (times - anchors[:, None])
    move += likeliest_path(first * np.exp(-1j * move), fourth * np.exp(-4j * move))
    # One Newton step takes the path off its grid.
    first, fourth = first * np.exp(-1j * move), fourth * np.exp(-4j * move)
    move += (first.imag + 4 * fourth.imag) / (weights + 4**2 * abs(fourth))
    information = np.maximum(first.real, 0) + 4**2 * np.maximum(fourth.real, 0)
    return smooth_phases(start + move, information, times)


@cache
def jump_costs() -> Array:
    """In nats, from each of ANGLES to each. The square keeps a quarter turn dear."""
    gaps = (ANGLES[:, None] - ANGLES + np.pi) % (2 * np.pi) - np.pi
    return np.asarray(JUMP_NATS * np.log1p((gaps / JUMP) ** 2) + gaps**2)


def likeliest_path(first: Array, fourth: Array) -> Array:
    """Viterbi's search for the turns [U, M], unwrapped."""
    nats = (first[..., None] * np.exp(-1j * ANGLES) + fourth[..., None] * np.exp(-4j * ANGLES)).real
    nats -= nats[..., :1]
    costs = jump_costs()
    totals = [nats[:, 0]]
    for symbol in range(1, first.shape[1]):
        totals.append((totals[-1][:, :, None] - costs).max(axis=1) + nats[:, symbol])
    path = [totals.pop().argmax(axis=1)]
    while totals:
        path.append((totals.pop() - costs[path[-1]]).argmax(axis=1))
    return np.asarray(np.unwrap(ANGLES[np.stack(path[::-1], axis=1)]))


def smooth_phases(measured: Array, information: Array, times: Array) -> Array:
    """The posterior mean [U, M], with each user's walk as wide as its evidence favours (eq. 30)."""
    if len(times) > STRETCH:
        halves = slice(len(times) // 2), slice(len(times) // 2, None)
        parts = [smooth_phases(measured[:, h], information[:, h], times[h]) for h in halves]
        return np.hstack(parts)
    information = information.clip(*INFORMATION_RANGE)
    lags, count = times - average(times), np.arange(len(times))
    slope_var = (2 * np.pi * EXPECTED_OFFSET) ** 2
    level = (np.vecdot(measured, information) / information.sum(axis=1))[:, None]
    centred = lags - (information @ lags / information.sum(axis=1))[:, None]
    leverage = np.vecdot(information, centred**2) + 1 / slope_var
    ramp = level + centred * (np.vecdot(information * centred, measured) / leverage)[:, None]
    misfit = np.vecdot(information, (measured - ramp) ** 2) / len(times)
    if (is_straight := misfit < power_threshold(len(times) / 2, WALK_FALSE_ALARM)).all():
        return np.asarray(ramp)
    line = FREE_PHASE + slope_var * np.outer(lags, lags)
    priors = line + np.multiply.outer(WALKS, np.minimum.outer(count, count))
    totals = priors + np.eye(len(times)) / information[:, None, None]
    weights = np.linalg.solve(totals, (measured - level)[:, None, :, None])[..., 0]
    nats = -(np.vecdot(weights, (measured - level)[:, None]) + np.linalg.slogdet(totals)[1]) / 2
    best = (nats - WALK_NATS * np.sign(WALKS)).argmax(axis=1)
    walked = level + np.vecdot(priors[best], weights[np.arange(len(best)), best, None])
    return np.asarray(np.where(is_straight[:, None], ramp, walked))


def offset_weights(times: Array, active: Array) -> Array:
    """[U, M]: those on the phases that give the offset of a line through the active symbols'."""
    lags = active * (times - (active @ times / active.sum(axis=1))[:, None])
    return np.asarray(lags / (2 * np.pi * np.vecdot(lags, lags)).clip(1)[:, None])
