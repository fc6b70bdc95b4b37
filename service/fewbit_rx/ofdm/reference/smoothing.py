"""Takes the noise out of a raw channel estimate (algorithms.md, eq. 21 to 23).

A layer's paths have the same delays at every antenna, and come from few directions. Both are
learned from the estimate itself, so no channel model is assumed.
"""

from typing import NamedTuple

import numpy as np

from fewbit_rx.ofdm.bands import OVERSAMPLING, Basis
from fewbit_rx.phy.arrays import TINY, Array, inner, inverse_with_identity, scaled

STRONGEST = 1e5  # an antenna's power over the noise; beyond it, float32 loses the weak directions
WEAKEST_TAP = 0.1  # of the noise: a tap that the periodogram misses is not ruled out
SHARPENING_RANGE = (0.05, 10)  # nor can one step of eq. 22 rule it out, or make it run away
SLIGHT_ERROR = 0.1  # of the noise: below it, shrinking the directions gains under 0.1 dB
CLOSE_EIGENVALUES = 0.3  # those within about this ratio count as one cluster
LEAST_GAIN = 1e-4  # of the delay filter, along a direction whose gain eq. 23 may restore


class Smoothed(NamedTuple):
    coefficients: Array  # [k, N, D]
    fitted: Array  # [k]: the dimensions of the noise that they keep, on all antennas together
    sharpening: Array  # [k, A]: the delay profile over the periodogram, for the next call


def smooth(
    basis: Basis, raw: Array, energy: Array, sharpening: Array | None, sharing: int = 1
) -> Smoothed:
    """Of coefficients [k, N, D] in white noise of power 1/energy [k].

    `sharing` is the number of layers whose errors add up on a subcarrier.
    """
    rows, (antennas, size) = raw.reshape(len(raw), -1), raw.shape[1:]
    energy = np.minimum(energy, STRONGEST * antennas / (np.vecdot(rows, rows).real + TINY))
    scale = np.sqrt(energy)[:, None]
    raw = scaled(raw, scale)
    lengths = np.vecdot(basis.taps, basis.taps).real
    periodogram = np.maximum(_tap_powers(basis, raw) / lengths - 1, WEAKEST_TAP)
    sharpening = np.ones_like(periodogram) if sharpening is None else sharpening
    inverse = inverse_with_identity(
        basis.covariance(sharpening * periodogram / (OVERSAMPLING * lengths))
    )
    noise = raw @ inverse
    expected = np.maximum(np.vecdot(basis.taps, basis.taps @ inverse).real, TINY)
    sharpening = (sharpening * _tap_powers(basis, noise) / expected).clip(*SHARPENING_RANGE)

    found, fitted = raw - noise, antennas * (size - inverse.trace(axis1=1, axis2=2).real)
    if (noisy := sharing * fitted / energy > SLIGHT_ERROR * antennas * len(basis.ramp)).any():
        gains = np.eye(size, dtype=np.float32) - inverse[noisy]
        found[noisy], fitted[noisy] = shrink_directions(raw[noisy], found[noisy], gains)
    return Smoothed(scaled(found, 1 / scale), fitted, sharpening)


def _tap_powers(basis: Basis, values: Array) -> Array:
    """[k, A]: the mean over the antennas of the power of values [k, N, D] along each tap."""
    along = basis.taps.conj() @ values.mT
    return np.asarray(np.vecdot(along, along).real / values.shape[1])


def shrink_directions(raw: Array, filtered: Array, gains: Array) -> tuple[Array, Array]:
    """Scale each singular direction of filtered = raw @ gains, to minimise Stein's risk estimate.

    The divergence is that of Candès, Sing-Long and Trzasko, IEEE Trans. Signal Process. 61, 2013.
    """
    antennas, size = raw.shape[1:]
    powers, right = np.linalg.eigh(filtered.conj().mT @ filtered)
    powers, right = np.maximum(powers[:, -antennas:], TINY), right[:, :, -antennas:]
    inside = filtered @ right
    along = inner(right, gains @ right, 1).real.clip(LEAST_GAIN, 1)
    overlap = inner(inside, raw @ right, 1).real
    apart = powers[:, :, None] - powers[:, None]
    near = CLOSE_EIGENVALUES * (powers[:, :, None] + powers[:, None]) / 2
    weighted = powers * along
    repulsion = (weighted[:, :, None] + weighted[:, None]) * apart / (apart**2 + near**2)
    divergence = repulsion.sum(axis=2) + max(antennas - size, 0) * along
    divergence = np.maximum(divergence + gains.trace(axis1=1, axis2=2).real[:, None], along)
    factors = ((overlap - divergence) / powers).clip(0, 1 / along)
    return (inside * factors[:, None]) @ right.conj().mT, np.sum(factors * divergence, axis=1)
