"""A cheap sign of a carrier offset that needs no decision.

Square QAM repeats every quarter turn, so the fourth harmonic of a symbol's phase keeps only the
channel's rotation. Decisions hide a large one: they move to whichever point has come nearest.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from fewbit_rx.phy import carrier_offset
from fewbit_rx.phy.arrays import TINY, Array, from_pairs
from fewbit_rx.phy.constellations import OFDM_CONSTELLATIONS

SEGMENT = 16  # symbol times that are summed; an offset derotations them little
RINGS, WIDEST_RING = 64, 2.0  # the weights' table, over a unit-power symbol's size
RIDGE = 1e-3  # relative; it keeps equal users apart
GRID, COARSEST = 1 / 12, 2e-4  # cycles over the block between the offsets tried, and at most
# Chance gives each offset an exponential number of nats, so one user's passes OWN_NATS once in
# 1800 tries. The sum of K users' is held to COMMON_NATS + NATS_A_ROOT·√K.
OWN_NATS, COMMON_NATS, NATS_A_ROOT = 7.5, 4.5, 2.5
# Where each modulation begins to decode, and so where an offset is hardest to see and matters.
USUAL_SINR_DB = {"qpsk": 7, "16qam": 15, "64qam": 22}


class Harmonics(NamedTuple):
    sums: Array  # complex64 [B, K, segments]
    energy: Array  # [B, K]: the squared sizes of all their terms


@cache
def ring_weights(modulation: str, sinr_db: int | None = None) -> Array:
    """float32 [RINGS]: the weight of a symbol's fourth harmonic, by its ring (eq. 28).

    By default it is the table for USUAL_SINR_DB.
    """
    sizes = (np.arange(RINGS, dtype=np.float32) + 0.5) * (WIDEST_RING / (RINGS - 1))
    noise_var = 10 ** (-(USUAL_SINR_DB[modulation] if sinr_db is None else sinr_db) / 10)
    constellation = OFDM_CONSTELLATIONS[modulation]
    return carrier_offset.harmonic_weights(sizes, np.array(noise_var, np.float32), constellation)


def weighted_harmonics(values: Array, weights: Array) -> Array:
    """The fourth harmonic of each unit-power symbol's phase, times its ring's weight."""
    sizes, last = abs(values), len(weights) - 1
    rings = np.minimum(sizes * (last / WIDEST_RING), last).astype(int)
    twice = values * values / (sizes * sizes + TINY)
    return np.asarray(weights[rings] * twice * twice)


def fourth_harmonics(
    codes: Array, bits: int, h: Array, noise_var: Array, weights: Array
) -> Harmonics:
    """Of the codes [B, N, T, 2], equalised for h [B, N, K] and noise_var [B]."""
    if bits == 1:  # a limiter gives every antenna the same power
        noise = noise_var[:, None, None]
        h = h * np.sqrt((h.shape[2] + noise) / (np.sum(abs(h) ** 2, 2, keepdims=True) + noise))
    return harmonics_of(from_pairs(codes - np.float32(2**bits - 1) / 2), h, noise_var, weights)


def harmonics_of(samples: Array, h: Array, noise_var: Array, weights: Array) -> Harmonics:
    """The same of complex samples [B, N, T], at any scale."""
    (blocks, _, users), noise_var = h.shape, noise_var[:, None, None]
    gram, unit = h.conj().mT @ h, np.eye(users, dtype=np.float32)
    filters = np.linalg.solve(gram + (noise_var + RIDGE * gram.real) * unit, h.conj().mT)
    values = filters @ samples
    values /= np.sqrt(np.mean(abs(values) ** 2, axis=2, keepdims=True) + TINY)
    terms = weighted_harmonics(values, weights)
    padded = np.pad(terms, ((0, 0), (0, 0), (0, -terms.shape[2] % SEGMENT)))
    return Harmonics(padded.reshape(blocks, users, -1, SEGMENT).sum(3), np.sum(abs(terms) ** 2, 2))


@cache
def _derotations(segments: int) -> Array:
    grid = carrier_offset.grid(min(COARSEST, GRID / (SEGMENT * segments)))
    return carrier_offset.phasors(-4 * grid, SEGMENT * np.arange(segments)).T


def rotation_alarm(found: Harmonics) -> Array:
    """[B], above 1 where some offset, a user's own or a common one, fits far better than none."""
    derotations = _derotations(found.sums.shape[2])
    folded = (found.sums.reshape(-1, len(derotations)) @ derotations).reshape(
        *found.energy.shape, -1
    )
    nats = (folded.real**2 + folded.imag**2) / (
        found.energy[:, :, None] + carrier_offset.LEAST_SIZE
    )
    nats -= nats[:, :, derotations.shape[1] // 2, None]
    common = nats.sum(axis=1).max(axis=1) / (COMMON_NATS + NATS_A_ROOT * nats.shape[1] ** 0.5)
    return np.asarray(np.maximum(nats.max(axis=(1, 2)) / OWN_NATS, common))
