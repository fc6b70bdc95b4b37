"""The noise on a grid: a covariance across antennas, times a factor for each symbol."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fewbit_rx.phy.arrays import Array, average, scaled, to_pairs
from fewbit_rx.phy.covariance import learn_covariance

SURVEYED = 500  # elements, on which colour is looked for
SURVEYED_ANTENNAS = 8  # about so many are held against all the others
LEAST_COLOUR = 0.25  # squared correlations of an antenna with all others, beyond chance


@dataclass(frozen=True)
class GridNoise:
    floor: Array  # [N]
    by_symbol: Array  # [M], of mean 1
    directions: Array  # [N, r], orthonormal; see `phy.covariance`. White noise has none
    excess: Array  # [r]

    @classmethod
    def white(cls, powers: Array) -> "GridNoise":
        """From powers [N, M]."""
        powers = powers.astype(np.float32, copy=False)
        floor = np.maximum(average(powers, 1), 1e-7)
        by_symbol = np.maximum(average(powers / floor[:, None], 0), 1e-3)
        return cls(floor, by_symbol, np.zeros((len(floor), 0), "c8"), np.zeros(0, "f4"))

    @classmethod
    def of_pilots(cls, residual: Array, free: float, least: Array, symbols: int) -> "GridNoise":
        """From residual [N, T] with so many free dimensions, and the ADC's distortion [N].

        Few pilots say little, so each antenna leans on the others, and all on the distortion.
        """
        powers = (np.vecdot(residual, residual).real + 4 * (least + 0.05)) / (free + 4)
        pooled = powers.sum() / least.sum() * least
        powers = np.maximum((free * powers + 30 * pooled) / (free + 30), least / 2)
        noise = cls.white(powers[:, None].repeat(symbols, axis=1))
        return noise._with_directions(residual, free / residual.shape[1], 2 * average(least))

    @classmethod
    def of_residual(cls, residual: Array, slopes: Array, distortion: Array) -> "GridNoise":
        """From residual [N, M, F], which has kept the shares slopes [N, M] of the noise."""
        pairs = to_pairs(residual).reshape(*slopes.shape, -1)
        powers = np.vecdot(pairs, pairs) / (residual.shape[2] * slopes)
        noise = cls.white(np.maximum(powers, distortion / 2))
        return noise._with_directions(
            residual.reshape(len(residual), -1), 1, 2 * average(distortion)
        )

    def _with_directions(self, residual: Array, free_share: float, passing: Array) -> "GridNoise":
        """`passing` is the colour that a coarse ADC makes by itself, and the next round removes."""
        picked = np.ascontiguousarray(residual[:, :: 1 + residual.shape[1] // SURVEYED])
        count, even = free_share * picked.shape[1], scaled(picked, 1 / self.root)
        sizes = np.vecdot(even, even).real + 1e-6
        some = slice(None, None, len(sizes) // SURVEYED_ANTENNAS | 1)  # odd, for both polarisations
        overlaps = abs(even[some].conj() @ even.T) ** 2
        colour = average(overlaps @ (1 / sizes) / sizes[some]) - 1
        if count < 8 or colour < LEAST_COLOUR + passing + 1.2 * len(sizes) / count:
            return self
        seen = np.float32(sizes.mean() / count)
        found = learn_covariance(picked[None], count, self.floor[None] * seen)
        strong = found.excess[0] > 0
        directions, excess = found.directions[0][:, strong], found.excess[0, strong]
        return GridNoise(found.floor[0] / seen, self.by_symbol, directions, excess)

    def requantized(self, before: Array, after: Array, factor: float) -> "GridNoise":
        """With the ADC's distortion `after` in the place of `before`, each [N, M]."""
        rest = average(np.maximum(self.powers - before, 0), 1)[:, None]
        white = self.white((rest + after) * factor)
        if not len(self.excess):
            return white
        excess = self.excess * (self.floor.mean() / white.floor.mean())
        return replace(white, directions=self.directions, excess=excess)

    @property
    def powers(self) -> Array:
        """[N, M], without the directions."""
        return np.asarray(self.floor[:, None] * self.by_symbol)

    @cached_property
    def root(self) -> Array:
        return np.asarray(np.sqrt(self.floor))

    def _along(self, values: Array, power: float) -> Array:
        if not len(self.excess):
            return values
        factors = ((1 + self.excess) ** power - 1)[:, None]
        return np.asarray(
            values + self.directions @ (factors * (self.directions.conj().T @ values))
        )

    def whiten(self, values: Array) -> Array:
        """C^(-1/2) @ values [..., N, T]."""
        return self._along(scaled(values, 1 / self.root), -0.5)

    def colour(self, values: Array) -> Array:
        """The inverse of `whiten`."""
        return scaled(self._along(values, 0.5), self.root)

    def solve(self, values: Array) -> Array:
        """C⁻¹ @ values [..., N, T]."""
        return scaled(self._along(scaled(values, 1 / self.root), -1), 1 / self.root)

    def scores(self, residual: Array) -> tuple[Array, Array]:
        """floor·C⁻¹ @ residual [N, M, F], and that matrix's diagonal [N]."""
        if not len(self.excess):
            return residual, np.ones_like(self.floor)
        shares, root = self.excess / (1 + self.excess), self.root[:, None]
        rows = residual.reshape(len(residual), -1)
        rows = rows - (self.directions * root * shares) @ ((self.directions / root).conj().T @ rows)
        return rows.reshape(residual.shape), 1 - abs(self.directions) ** 2 @ shares
