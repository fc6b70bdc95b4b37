"""Takes the noise out of a raw channel estimate, using what all antennas have in common.

A user's paths have the same delays at every antenna, and come from few directions. Both are
learned from the estimate itself, so no channel model is assumed.
"""

import numpy as np

from fewbit_rx.phy.arrays import Array, inner
from fewbit_rx.phy.ofdm.delays import OVERSAMPLING, Band

CLOSE = 0.3  # eigenvalues within about this ratio count as one cluster
SLIGHT = 0.1  # the estimate's error over the noise, below which directions are not worth finding


class Smoother:
    """For one band. Each call also improves the users' delay profiles for the next."""

    def __init__(self, band: Band) -> None:
        self._band = band
        self._shapes = np.zeros((0, len(band.delays)), np.float32)

    def smooth(self, raw: Array, energy: Array) -> tuple[Array, Array]:
        """Coefficients [K, N, D] in white noise of power 1/energy [K] to better ones.

        Also gives the number of noise dimensions [K] that each user's result keeps.
        """
        scale = np.sqrt(energy)[:, None, None]
        gains = self._wiener(raw := raw * scale)
        found, kept = raw @ gains, np.trace(gains, axis1=1, axis2=2).real
        if np.sum(kept / energy) < SLIGHT * self._band.vectors.shape[1]:
            return found * (1 / scale), kept * raw.shape[1]
        found, freedom = _shrink_directions(raw, found, gains)
        return found * (1 / scale), freedom

    def _wiener(self, raw: Array) -> Array:
        """The filters [K, D, D]. The profiles then take a step of sparse Bayesian learning."""
        taps, unit = self._band.taps, np.eye(raw.shape[2], dtype=np.float32)
        sample = raw.conj().mT @ raw * (1 / raw.shape[1])
        energy = np.vecdot(taps, taps).real
        seen = np.vecdot(taps, taps @ sample).real / energy
        blurred = np.maximum(seen - 1, 0.1) / (OVERSAMPLING * energy)
        # What is kept is how the step sharpened the periodogram, since the units change.
        known = len(self._shapes) == len(raw)
        profile = blurred * (np.maximum(self._shapes, 0.05) if known else 1)
        inverse = np.linalg.inv(self._band.covariance(profile) + unit)
        filters = taps @ inverse
        passed = np.maximum(np.vecdot(filters, filters @ sample).real, 0)
        profile *= passed / np.maximum(np.vecdot(taps, filters).real, 1e-12)
        self._shapes = np.minimum(profile / blurred, 10)
        return np.asarray(unit - inverse)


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
