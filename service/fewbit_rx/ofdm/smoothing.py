"""Takes the noise out of a raw channel estimate, using what all antennas have in common.

A user's paths have the same delays at every antenna, and come from few directions. Both are
learned from the estimate itself, so no channel model is assumed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fewbit_rx.ofdm import steps
from fewbit_rx.ofdm.delays import OVERSAMPLING, Band
from fewbit_rx.phy.arrays import Array, inner, scaled

CLOSE = 0.3  # eigenvalues within about this ratio count as one cluster
STRONGEST = 1e5  # an antenna's power over the noise; beyond it, float32 loses the weak directions
SLIGHT = 0.1  # the estimate's error over the noise, below which directions are not worth finding


class _Step(NamedTuple):
    shapes: Array  # [K, A]: the delay profile, over the periodogram
    inverse: Array  # [K, D, D], of the raw coefficients' covariance
    left: Array  # [K, N, D]: what was taken for noise


class Smoother:
    """For one band. Each call also improves the users' delay profiles for the next."""

    def __init__(self, band: Band, invert: Callable[[Array], Array] = steps.invert) -> None:
        self._band, self._invert = band, invert
        self._last: _Step | None = None

    def smooth(self, raw: Array, energy: Array) -> tuple[Array, Array]:
        """Coefficients [K, N, D] in white noise of power 1/energy [K] to better ones.

        Also gives the number of noise dimensions [K] that each user's result keeps.
        """
        rows, (antennas, size) = raw.reshape(len(raw), -1), raw.shape[1:]
        energy = np.minimum(energy, STRONGEST * antennas / (np.vecdot(rows, rows).real + 1e-9))
        scale = np.sqrt(energy)[:, None]
        raw = scaled(raw, scale)
        # The periodogram, as sharp as the last step made its own: the units change between calls.
        lengths = np.vecdot(self._band.taps, self._band.taps).real
        profile = np.maximum(self._at_taps(raw) / lengths - 1, 0.1) / (OVERSAMPLING * lengths)
        last = self._last
        shapes = self._sharpened(last) if last and len(last.left) == len(raw) else profile**0
        inverse = self._invert(self._band.covariance(profile * shapes))
        self._last = _Step(shapes, inverse, left := raw @ inverse)
        found, kept = raw - left, size - inverse.trace(axis1=1, axis2=2).real
        if (kept / energy).sum() < SLIGHT * self._band.vectors.shape[1]:
            return scaled(found, 1 / scale), kept * antennas
        found, freedom = _shrink_directions(raw, found, np.eye(size, dtype=np.float32) - inverse)
        return scaled(found, 1 / scale), freedom

    def _at_taps(self, values: Array) -> Array:
        """[K, A]: the mean over the antennas of the power of values [K, N, D] along each tap."""
        along = self._band.taps.conj() @ values.mT
        return np.asarray(np.vecdot(along, along).real / values.shape[1])

    def _sharpened(self, last: _Step) -> Array:
        """The factors [K, A] on the periodogram, after a step of sparse Bayesian learning."""
        taps = self._band.taps
        expected = np.maximum(np.vecdot(taps, taps @ last.inverse).real, 1e-12)
        return np.asarray((last.shapes * self._at_taps(last.left) / expected).clip(0.05, 10))


def _shrink_directions(raw: Array, filtered: Array, gains: Array) -> tuple[Array, Array]:
    """Scale each singular direction by the factor that minimises Stein's estimate of the risk."""
    antennas, size = raw.shape[1:]
    powers, right = np.linalg.eigh(filtered.conj().mT @ filtered)
    powers, right = np.maximum(powers[:, -antennas:], 1e-9), right[:, :, -antennas:]
    inside = filtered @ right
    along = inner(right, gains @ right, 1).real.clip(1e-4, 1)
    overlap = inner(inside, raw @ right, 1).real
    apart = powers[:, :, None] - powers[:, None]
    near = CLOSE * (powers[:, :, None] + powers[:, None]) / 2
    weighted = powers * along
    repulsion = (weighted[:, :, None] + weighted[:, None]) * apart / (apart**2 + near**2)
    freedom = repulsion.sum(axis=2) + max(antennas - size, 0) * along
    freedom = np.maximum(freedom + np.trace(gains, axis1=1, axis2=2).real[:, None], along)
    factors = ((overlap - freedom) / powers).clip(0, 1 / along)
    return (inside * factors[:, None]) @ right.conj().mT, np.sum(factors * freedom, axis=1)
