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

    def covariance(self, profile: Array) -> Array:
        """E[cᴴc], [..., D, D], of the coefficients c of paths with the powers [..., A]."""
        return np.asarray((self.taps.conj().T * profile[..., None, :]) @ self.taps)


@dataclass(frozen=True, eq=False)
class Band:
    """Neighbouring subcarriers on which the channels of some layers share a basis."""

    rows: slice
    span: slice
    basis: Basis
    ramp: Array  # the basis's, moved to where the FFT window opens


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


def make_band(grid: Grid, rows: slice, span: slice, advance: int) -> Band:
    """For an FFT window that opens `advance` samples early."""
    bins = grid.subcarriers[span] - grid.subcarriers[span.start]
    basis = _basis(bins.tobytes(), grid.fft_size, delay_window(grid))
    earlier = path_responses(np.array([-advance]), bins, grid.fft_size)[0]
    return Band(rows, span, basis, basis.ramp * earlier)


def path_responses(delays: Array, bins: Array, fft_size: int) -> Array:
    """complex64 [delays, bins]."""
    return np.asarray(np.exp(-2j * np.pi / fft_size * np.outer(delays, bins)), np.complex64)


@lru_cache(KEPT_BASES)
def _basis(bin_bytes: bytes, fft_size: int, window: tuple[float, float]) -> Basis:
    check_wanted()
    bins = np.frombuffer(bin_bytes, np.int64)
    resolved = (bins[-1] + 1) * (window[1] - window[0]) / fft_size
    delays = np.linspace(*window, int(OVERSAMPLING * resolved) + FEWEST_TAPS)
    # Paths lie in conjugate pairs about the middle one, so a real basis spans them.
    centred = path_responses(delays - delays.mean(), bins, fft_size)
    _, values, vectors = np.linalg.svd(centred.real + centred.imag, full_matrices=False)
    vectors = np.ascontiguousarray(vectors[values > WEAKEST_VECTOR * values[0]])
    ramp = path_responses(delays.mean(keepdims=True), bins, fft_size)[0]
    return Basis(vectors, ramp, centred @ vectors.T, delays)
