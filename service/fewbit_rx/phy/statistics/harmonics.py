"""The phase of symbols, without a decision (algorithms.md, eq. 28).

Square QAM repeats every quarter turn, so the fourth harmonic of a symbol's phase keeps only the
channel's rotation. Decisions hide a large one: they move to whichever point has come nearest.
"""

from functools import cache

import numpy as np

from fewbit_rx.phy.arrays import TINY, Array
from fewbit_rx.phy.constellations import OFDM_CONSTELLATIONS, Constellation

RINGS, WIDEST_RING = 64, 2.0  # the weights' table, over a unit-power symbol's size
LEAST_EXPONENT = -50  # of a likelihood that still counts
RING_DIGITS = 5  # points whose sizes agree to these lie on one ring


def harmonic_weights(size: Array, noise_var: Array, constellation: Constellation) -> Array:
    """The mean of cos(4·phase), for unrotated symbols that are seen at this size in noise."""
    points = (constellation.levels[:, None] + 1j * constellation.levels).ravel()
    radii, ring, counts = np.unique(
        abs(points).round(RING_DIGITS), return_inverse=True, return_counts=True
    )
    harmonics = np.bincount(ring, np.cos(4 * np.angle(points))) / counts
    by_ring = (a.astype("f4").reshape(-1, *[1] * size.ndim) for a in (radii, counts, harmonics))
    radii, counts, harmonics = by_ring
    logits = -((size - radii) ** 2) / noise_var
    likelihoods = counts * np.exp(np.maximum(logits - logits.max(axis=0), LEAST_EXPONENT))
    attenuation = np.exp(np.maximum(-4 * noise_var / (size * radii), LEAST_EXPONENT))
    return np.asarray(
        np.sum(likelihoods * harmonics * attenuation, axis=0) / likelihoods.sum(axis=0)
    )


@cache
def ring_weights(modulation: str, sinr_db: float) -> Array:
    """float32 [RINGS]: the weight of a symbol's fourth harmonic, by its ring."""
    sizes = (np.arange(RINGS, dtype=np.float32) + 0.5) * (WIDEST_RING / (RINGS - 1))
    noise_var = 10 ** (-sinr_db / 10)
    constellation = OFDM_CONSTELLATIONS[modulation]
    return harmonic_weights(sizes, np.array(noise_var, np.float32), constellation)


def weighted_harmonics(values: Array, weights: Array) -> Array:
    """The fourth harmonic of each unit-power symbol's phase, times its ring's weight."""
    sizes, last = abs(values), len(weights) - 1
    rings = np.minimum(sizes * (last / WIDEST_RING), last).astype(int)
    twice = values * values / (sizes * sizes + TINY)
    return np.asarray(weights[rings] * twice * twice)
