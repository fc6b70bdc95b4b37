"""Whether each user's pilot is there: an F-test on what its fit explains, and what it leaves."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fewbit_rx.ofdm.pilots import PilotFit
from fewbit_rx.phy.arrays import Array

STANDS_OUT = 4.5  # standard deviations
FEWEST_FREE = 6  # dimensions, on which the noise can be measured


@dataclass(frozen=True)
class Presence:
    ratio: Array  # [K]: the power found, over what chance gives; infinite where none can tell
    free: Array  # [K]: the dimensions that the fit leaves on each user's elements
    fitted: int  # and those that it takes for each
    residual: Array  # [N, T]

    @classmethod
    def of(
        cls, fits: Sequence[PilotFit], residual: Array, pilot: Array, missed: Array, overlaps: Array
    ) -> "Presence":
        """A pilot that is not the stated one is noise, but only on its own elements.

        pilot [K, T] is on the residual's elements. If it is wrong in the same way in each symbol,
        it adds up: that shows in missed [K, N, F], the residual's sum along the pilot, whose
        overlaps [K, K, F] are as for `fit_pilots`.
        """
        fitted, freedom = sum(f.unbiased.shape[2] for f in fits), sum(f.freedom for f in fits)
        found = sum(np.vecdot(f.unbiased, f.unbiased).real.sum(axis=1) * f.energy for f in fits)
        sending = pilot != 0
        shares = sending / np.maximum(sending.sum(axis=1, keepdims=True), 1)
        free = np.maximum(sending.sum(axis=1) - sending @ shares.mean(axis=0) * freedom, 1)
        noise = sending @ np.sum(abs(residual) ** 2, axis=0) / free + 1e-20

        energy = overlaps.diagonal().real.T
        sharing = np.sum(abs(overlaps), axis=(1, 2)) / (energy.sum(axis=1) + 1e-20)
        spare = np.count_nonzero(energy, axis=1) - sharing * freedom / len(pilot)
        summed = np.sum(np.sum(abs(missed) ** 2, axis=1) / (energy + 1e-20), axis=1)
        noise = np.maximum(noise, summed / np.where(spare < FEWEST_FREE, np.inf, spare))
        ratio = np.where(free < FEWEST_FREE, np.inf, found / fitted / noise)
        return cls(ratio, np.where(spare < FEWEST_FREE, free, spare), fitted, residual)

    def beyond(self, level: float) -> Array:
        """[K]: whether the ratio is surely above `level`. Antennas that are alike count as one."""
        spread = np.sqrt(1 / self.fitted + 1 / self.free)
        if (self.ratio <= level + STANDS_OUT * spread).any():
            covariance = self.residual @ self.residual.conj().T
            alike = np.vdot(covariance, covariance).real / (np.trace(covariance).real ** 2 + 1e-30)
            spread *= np.sqrt(max(alike - 1 / self.free.sum(), 1 / len(covariance)))
        return np.asarray(self.ratio > level + STANDS_OUT * spread)
