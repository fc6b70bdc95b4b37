"""Each user's phase from symbol to symbol: a ramp from its carrier offset, and a random walk.

Times are in FFT lengths, and offsets in subcarrier spacings.
"""

from collections.abc import Sequence
from functools import cache, lru_cache

import numpy as np

from fewbit_rx.phy.arrays import Array, average
from fewbit_rx.phy.carrier_offset import harmonic_weights, phasors
from fewbit_rx.phy.constellations import Constellation
from fewbit_rx.phy.frame import Frame

WIDEST_OFFSET = 0.1
EXPECTED_OFFSET = 0.02  # the prior's standard deviation
RINGS, WIDEST_RING = 64, 2.0  # the harmonic's weights, over a unit-power symbol's size
STATES = 2 * np.pi * np.fft.fftfreq(48)
HARMONICS = np.exp(-1j * np.outer([1, 4], STATES))
JUMP, JUMP_NATS = 0.04, 2.0  # a move of many times JUMP radians costs JUMP_NATS·ln(times²)
WALKS = np.array([0, 3e-5, 3e-4, 3e-3, 3e-2, 3e-1])  # variances that a symbol may add
WALK_NATS = 2.0  # by which a walk must beat a plain ramp
STRETCH = 48  # symbols that are smoothed together


def offset_grid(duration: float, per_cycle: int) -> Array:
    """The offsets to try, with 0 in the middle."""
    count = min(int(WIDEST_OFFSET * duration * per_cycle) + 1, 400)
    return np.arange(-count, count + 1) * (WIDEST_OFFSET / count)


@lru_cache(maxsize=512)
def _ring_weights(constellation: Constellation, noise_db: int) -> Array:
    sizes = (np.arange(RINGS, dtype=np.float32) + 0.5) * (WIDEST_RING / RINGS)
    return harmonic_weights(sizes, np.array(10 ** (noise_db / 10), "f4"), constellation)


def fourth_harmonics(
    values: Array, noise_var: Array, mask: Array, constellations: Sequence[Constellation]
) -> Array:
    """z [K, M], where the data give a further turn by θ the log-likelihood Re(z·e^(-4jθ)).

    Square QAM repeats every quarter turn, so it needs no decision. values are [K, M, F].
    """
    rows, count = (len(values), -1), mask.sum()
    powers, trust = abs(values) ** 2 + 1e-12, (mask / (1 + noise_var)).reshape(rows)
    usual = count / (mask / noise_var).reshape(rows).sum(axis=1)
    gain = (1 + usual) * trust.sum(axis=1) / np.vecdot(trust, powers.reshape(rows))
    sizes = np.sqrt(powers * (gain * (RINGS / WIDEST_RING) ** 2)[:, None, None])
    noise_db = np.rint(10 * np.log10(usual.clip(1e-4, 1e2))).astype(int).tolist()
    tables = np.concatenate([*map(_ring_weights, constellations, noise_db)])
    rings = np.minimum(sizes, RINGS - 1).astype(int) + RINGS * np.arange(len(values))[:, None, None]
    twice = values * values
    return np.asarray(2 * np.vecdot(tables.take(rings) * mask / (powers * powers), twice * twice))


def acquire(first: Array, fourth: Array, times: Array, start: Array) -> Array:
    """The phases [K, M] that fit each symbol's evidence, which is about a further turn θ.

    That has the log-likelihood Re(first·e^(-jθ) + fourth·e^(-4jθ)), from the pilots and the data.
    """
    anchors = (abs(first) + 1e-12) @ times / np.sum(abs(first) + 1e-12, axis=1)
    offsets = offset_grid(np.ptp(times), 64)
    nats = -((offsets / EXPECTED_OFFSET) ** 2) / 2
    for order, evidence in ((1, first), (4, fourth)):
        turned = evidence @ phasors(-order * offsets, times).T
        nats = nats + (turned * phasors(order * offsets, anchors).T).real
    move = 2 * np.pi * offsets[nats.argmax(axis=1), None] * (times - anchors[:, None])
    move += _likeliest_path(first * np.exp(-1j * move), fourth * np.exp(-4j * move))
    first, fourth = first * np.exp(-1j * move), fourth * np.exp(-4j * move)
    move += (first.imag + 4 * fourth.imag) / (abs(first) + 16 * abs(fourth) + 1e-3)
    information = np.maximum(first.real, 0) + 16 * np.maximum(fourth.real, 0) + 1e-3
    return smooth_phases(start + move, information, times)


@cache
def _jump_costs() -> Array:
    """In nats, from each of STATES to each."""
    gaps = (STATES[:, None] - STATES + np.pi) % (2 * np.pi) - np.pi
    return np.asarray(JUMP_NATS * np.log1p((gaps / JUMP) ** 2) + gaps**2)


def _likeliest_path(first: Array, fourth: Array) -> Array:
    """Viterbi's search for the turns [K, M], unwrapped."""
    nats = (np.stack([first, fourth], axis=2) @ HARMONICS).real
    nats -= nats[..., :1]
    costs = _jump_costs()
    if (nats.max(axis=2).sum(axis=1) < costs[0, 1]).all():  # nothing can pay for a jump
        return np.zeros(first.shape)
    totals = [nats[:, 0]]
    for symbol in range(1, first.shape[1]):
        totals.append((totals[-1][:, :, None] - costs).max(axis=1) + nats[:, symbol])
    path = [totals.pop().argmax(axis=1)]
    while totals:
        path.append((totals.pop() - costs[path[-1]]).argmax(axis=1))
    return np.asarray(np.unwrap(STATES[np.stack(path[::-1], axis=1)]))


def smooth_phases(measured: Array, information: Array, times: Array) -> Array:
    """The posterior mean [K, M], with each user's walk as wide as its evidence favours."""
    if len(times) > STRETCH:
        halves = slice(len(times) // 2), slice(len(times) // 2, None)
        return np.hstack(
            [smooth_phases(measured[:, h], information[:, h], times[h]) for h in halves]
        )
    lags, count = times - average(times), np.arange(len(times))
    information = np.minimum(information, 1e8)
    level = (np.vecdot(measured, information) / information.sum(axis=1))[:, None]
    centred = lags - (information @ lags / information.sum(axis=1))[:, None]
    leverage = np.vecdot(information, centred**2) + (2 * np.pi * EXPECTED_OFFSET) ** -2
    ramp = level + centred * (np.vecdot(information * centred, measured) / leverage)[:, None]
    if (np.vecdot(information, (measured - ramp) ** 2) < 1.5 * len(times)).all():
        return np.asarray(ramp)
    line = 10 + (2 * np.pi * EXPECTED_OFFSET) ** 2 * np.outer(lags, lags)
    priors = line + WALKS[:, None, None] * np.minimum.outer(count, count)
    totals = priors + np.eye(len(times)) / information[:, None, None]
    weights = np.linalg.solve(totals, (measured - level)[:, None, :, None])[..., 0]
    nats = -(np.vecdot(weights, (measured - level)[:, None]) + np.linalg.slogdet(totals)[1]) / 2
    best = (nats - WALK_NATS * (WALKS > 0)).argmax(axis=1)
    return np.asarray(level + np.vecdot(priors[best], weights[np.arange(len(best)), best, None]))


def slopes(phases: Array, times: Array) -> Array:
    """The offsets [K] of the straight lines through phases [K, M]."""
    lags = times - average(times)
    return np.asarray(phases @ lags / (2 * np.pi * (lags @ lags) + 1e-12))


def leakage(sent: Array, offsets: Array, delays: Array, frame: Frame) -> Array:
    """What the offsets [K] add to sent [K, M, F], by turning it within each symbol.

    The FFT's window cuts each user's symbol where its mean delay [K] puts it.
    """
    size = frame.fft_size
    whole = np.zeros((*sent.shape[:2], size), np.complex64)
    whole[..., frame.subcarriers] = sent
    lags = (np.arange(size) + frame.leads.max() + delays[:, None]) % size / size - 0.5
    wave = np.fft.ifft(whole, norm="ortho") * (phasors(offsets, lags) - 1)[:, None]
    return np.take(np.fft.fft(wave, norm="ortho"), frame.subcarriers, axis=2)
