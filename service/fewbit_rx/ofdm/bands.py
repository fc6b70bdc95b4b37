"""The few dimensions that a channel of bounded delay spans on a band (algorithms.md, eq. 18)."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np

from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.frame import Grid
from fewbit_rx.runtime.slicing import check_wanted

# The delays that the channel may have, in prefixes from the opening of the FFT window. Those from
# 0 to 1 cause no interference between symbols; an urban channel's weak tail goes on beyond.
EARLIEST, LATEST = -0.075, 1.475
PREFIX_WITHOUT_ONE = 1 / 16  # of the FFT: the usual length, assumed for a frame that has no prefix
OVERSAMPLING = 2  # taps for each delay that the band resolves
FEWEST_TAPS = 5  # a band too narrow to resolve any delays still sees a slope and a curve
WEAKEST_VECTOR = 4e-3  # its singular value, over the largest: what is cut lies 48 dB down
# The work on a band grows with the cube of the first, and with the product of the two.
MOST_RESOLVED, MOST_SUBCARRIERS = 56, 800
KEPT_BASES = 64  # each takes up to half a megabyte


@dataclass(frozen=True, eq=False)
class Basis:
    """On a band, a channel [..., F] is coefficients [..., D] @ (vectors·ramp)."""

    vectors: Array  # real [D, F], orthonormal
    ramp: Array  # complex [F]: the response of a path in the middle of the delays
    taps: Array  # [A, D]: the coefficients of a path of gain 1 at each of the delays
    delays: Array  # [A], in samples after the FFT window opens
    frequencies: Array  # [F], in cycles a sample from the first subcarrier
    even: int | None  # if the subcarriers are symmetric: so many vectors are even, and the rest odd

    def advanced_ramp(self, advance: int) -> Array:
        return np.asarray(self.ramp * np.exp(2j * np.pi * advance * self.frequencies), np.complex64)

    def covariance(self, profile: Array) -> Array:
        """E[cᴴc], [..., D, D], of the coefficients c of paths with the powers [..., A]."""
        return np.asarray((self.taps.conj().T * profile[..., None, :]) @ self.taps)


@dataclass(frozen=True, eq=False)
class Band:
    """Neighbouring subcarriers on which the channels of some layers share a basis.

    `advance` is the samples by which the FFT window opens early.
    """

    layers: list[int]
    rows: slice
    span: slice
    basis: Basis

    def project(self, values: Array, advance: int) -> Array:
        """[..., all subcarriers] to the coefficients [..., D] of the band's part."""
        # In any other order NumPy would not hand the product to BLAS.
        turned = np.multiply(
            values[..., self.span], self.basis.advanced_ramp(advance).conj(), order="C"
        )
        return np.tensordot(turned, self.basis.vectors, (-1, 1))

    def expand(self, coefficients: Array, advance: int, out: Array) -> None:
        """[..., D] into the band's part of out [..., all subcarriers]."""
        out[..., self.span] = np.tensordot(
            coefficients, self.basis.vectors, 1
        ) * self.basis.advanced_ramp(advance)


def prefix_length(grid: Grid) -> float:
    return min(grid.guard or grid.fft_size * PREFIX_WITHOUT_ONE, grid.fft_size / 2)


def delay_window(grid: Grid) -> tuple[float, float]:
    """EARLIEST and LATEST in samples, with one more on each side for a fractional delay."""
    return EARLIEST * prefix_length(grid) - 1, LATEST * prefix_length(grid) + 1


def band_spans(grid: Grid, span: slice) -> list[slice]:
    """Cut a span of the grid's ascending subcarriers up, which keeps the work linear in it."""
    bins, (early, late) = grid.subcarriers[span], delay_window(grid)
    widest = min(MOST_RESOLVED * grid.fft_size / (late - early), MOST_SUBCARRIERS)
    count = int(np.ceil((bins[-1] + 1 - bins[0]) / widest))
    cuts = np.searchsorted(bins, np.linspace(bins[0], bins[-1] + 1, count + 1))
    return [slice(*ends) for ends in pairwise((span.start + np.unique(cuts)).tolist())]


def basis_of(grid: Grid, span: slice) -> Basis:
    bins = grid.subcarriers[span] - grid.subcarriers[span.start]
    return _basis(bins.tobytes(), grid.fft_size, delay_window(grid))


def path_responses(delays: Array, bins: Array, fft_size: int) -> Array:
    """complex64 [delays, bins]."""
    return np.asarray(np.exp(-2j * np.pi / fft_size * np.outer(delays, bins)), np.complex64)


@lru_cache(KEPT_BASES)
def _basis(bin_bytes: bytes, fft_size: int, window: tuple[float, float]) -> Basis:
    check_wanted()
    bins = np.frombuffer(bin_bytes, np.int64)
    resolved = (bins[-1] + 1) * (window[1] - window[0]) / fft_size
    taps = int(OVERSAMPLING * resolved) + FEWEST_TAPS
    delays = np.linspace(*window, taps + taps % 2)
    # Paths lie in conjugate pairs about the middle one, so a real basis spans them.
    centred = path_responses(delays - delays.mean(), bins - bins[-1] / 2, fft_size)
    is_symmetric = np.array_equal(bins, bins[-1] - bins[::-1])
    parts = [centred.real, centred.imag] if is_symmetric else [centred.real + centred.imag]
    found = [np.linalg.svd(part, full_matrices=False) for part in parts]
    kept = [each.Vh[WEAKEST_VECTOR * found[0].S[0] < each.S] for each in found]
    vectors, ramp = np.vstack(kept), path_responses(delays.mean(keepdims=True), bins, fft_size)[0]
    even = len(kept[0]) if is_symmetric else None
    return Basis(vectors, ramp, centred @ vectors.T, delays, bins / fft_size, even)
