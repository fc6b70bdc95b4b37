"""How well a window's spectrum matches a DMRS at each delay (algorithms.md, eq. 43 to 45).

Subcarriers a few apart meet nearly the same channel. Their product, summed over the antennas,
therefore keeps only the product of the pilots, and a turn that tells the delay.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from fewbit_rx.nr.numerology import FFT_UNIT
from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.statistics.correlation import TINY

COHERENT = 22  # subcarriers: the products' weights fall to zero at this lag
# Times are in units of fft_size / 128, of which a cyclic prefix has 9.
HOP = 16  # between windows, each of which stands for so many delays
LEAD = 4  # by which a window opens early, so that it starts in the middle of the prefix
FIRST_DELAY = LEAD - HOP // 2


@dataclass(frozen=True)
class Patterns:
    """The products that P pilots would give."""

    lags: Array  # [L]: those at which any has a product
    products: Array  # complex64 [L, F, P], conjugated and weighted
    powers: Array  # float32 [L, F, P]: their squares
    pieces: Array  # [P]: the stretches of subcarriers whose matches are independent

    @classmethod
    def of(cls, products: Array) -> "Patterns":
        """From `pilot_products` [P, COHERENT - 1, F]."""
        used = np.flatnonzero(products.any(axis=(0, 2)))
        weights = (1 - (used + 1) / COHERENT).astype(np.float32)
        weighted = products[:, used].transpose(1, 2, 0).conj() * weights[:, None, None]
        tones = np.count_nonzero(products.any(axis=1), axis=1)
        # Every second subcarrier has a pilot.
        pieces = np.maximum(2 * tones / COHERENT, 1).astype(np.float32)
        return cls(used + 1, np.ascontiguousarray(weighted), abs(weighted) ** 2, pieces)


def pilot_products(pilots: Array) -> Array:
    """[..., F] to [..., COHERENT - 1, F], for the lags from 1 on."""
    products = np.zeros((*pilots.shape[:-1], COHERENT - 1, pilots.shape[-1]), np.complex64)
    for lag in range(1, COHERENT):
        products[..., lag - 1, :-lag] = pilots[..., lag:] * pilots[..., :-lag].conj()
    return products


@dataclass(frozen=True)
class Products:
    """The products that W windows hold (eq. 43)."""

    values: Array  # complex64 [L, W, F]
    powers: Array  # float32 [L, W, F]: their squares
    energies: Array  # float32 [W, F]: the square of each subcarrier's power
    antennas: int

    @classmethod
    def of(cls, spectra: Array, lags: Array) -> "Products":
        """From spectra [W, F, n]."""
        values = np.zeros((len(lags), *spectra.shape[:2]), np.complex64)
        for row, lag in zip(values, lags.tolist(), strict=True):
            row[:, :-lag] = np.vecdot(spectra[:, :-lag], spectra[:, lag:])
        energies = np.vecdot(spectra, spectra).real ** 2
        return cls(values, values.real**2 + values.imag**2, energies, spectra.shape[2])

    def correlate(self, patterns: Patterns, first: int = 0) -> Array:
        """complex [P, W, L], where the patterns' subcarriers start at `first`."""
        band = slice(first, first + patterns.products.shape[1])
        return np.asarray((self.values[..., band] @ patterns.products).T)

    def matches(self, patterns: Patterns, first: int = 0) -> Array:
        """[P, W, HOP]: a plain matched filter's output, which grows with any signal's power."""
        return by_delay(self.correlate(patterns, first), patterns.lags)

    def scores(self, patterns: Patterns, matches: Array, first: int = 0) -> Array:
        """[P, W·HOP] of `matches`, standard normal where the pilot is absent (eq. 44 and 45)."""
        band = slice(first, first + patterns.products.shape[1])
        chance = np.sum(self.powers[..., band] @ patterns.powers, axis=0).T + TINY
        # Antennas that hear the same signal count as one.
        antennas = (self.energies[:, band] @ patterns.powers.sum(axis=0)).T / chance
        root = np.sqrt(antennas.clip(1, self.antennas) * patterns.pieces[:, None])[..., None]
        matches = matches / np.sqrt(chance / 2)[..., None]
        # A match is a centred sum of root² squares, and the cube root of that is nearly normal.
        scores = 3 * root * (np.cbrt(1 + matches / root) - 1) + 1 / (3 * root)
        return np.asarray((scores * (matches != 0)).reshape(len(scores), -1))


def by_delay(correlations: Array, lags: Array) -> Array:
    """[..., L] to real [..., HOP], for a symbol that starts FIRST_DELAY or more into the window."""
    return np.ascontiguousarray((correlations @ _turns()[lags]).real)


@cache
def _turns() -> Array:
    cycles = np.outer(np.arange(COHERENT), FIRST_DELAY + np.arange(HOP)) / FFT_UNIT
    return np.asarray(np.exp(2j * np.pi * cycles), np.complex64)
