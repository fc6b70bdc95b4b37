"""The few dimensions that a channel of bounded delay spans across a band of subcarriers."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np

from fewbit_rx.phy.arrays import Array, inner
from fewbit_rx.phy.frame import Frame

EARLIEST, LATEST = -0.2, 1.35  # paths' delays, in prefixes
OVERSAMPLING = 2  # taps for each delay that the band resolves
WEAKEST = 4e-3  # singular value kept, of the largest
MOST_RESOLVED = 56  # delays in one band; the work on them grows as their cube
MOST_UNKNOWNS = 512  # and for all users together
MOST_SUBCARRIERS = 800


@dataclass(frozen=True, eq=False)
class Band:
    """A channel [..., F] within `span` is coefficients [..., D] @ vectors."""

    span: slice
    shapes: Array  # real [D, F], orthonormal
    turns: Array  # [F]: those of a path in the middle of the delays
    vectors: Array  # shapes·turns
    adjoint: Array  # [F, D]
    taps: Array  # [A, D]: the coefficients of a path of gain 1 at each delay
    shifts: Array  # [F, A]: what moves a path from the first delay to each
    delays: Array  # [A], in samples

    def project(self, values: Array) -> Array:
        """[..., all subcarriers] to [..., D]."""
        rows = values.reshape(-1, values.shape[-1])[:, self.span]
        return np.asarray(rows @ self.adjoint).reshape(*values.shape[:-1], -1)

    def expand(self, coefficients: Array, out: Array) -> None:
        """[R, D] into the band's part of out [R, all subcarriers]."""
        np.matmul(coefficients, self.vectors, out=out[:, self.span])

    def covariance(self, profile: Array) -> Array:
        """E[cᴴc], [..., D, D], of coefficients c from paths with the powers [..., A]."""
        return np.asarray((self.taps.conj().T * profile[..., None, :]) @ self.taps)


def delay_window(frame: Frame) -> tuple[float, float]:
    """The earliest and the latest path that the estimate allows for, in samples."""
    guard = min(frame.guard or frame.fft_size / 16, frame.fft_size / 2)
    return EARLIEST * guard - 1, LATEST * guard + 1


def band_spans(frame: Frame) -> list[slice]:
    """For ascending subcarriers. A wide allocation is cut up, which keeps the work linear in it."""
    bins, (early, late) = frame.subcarriers, delay_window(frame)
    resolved = min(MOST_RESOLVED, MOST_UNKNOWNS / frame.users)
    widest = min(resolved * frame.fft_size / (late - early), MOST_SUBCARRIERS)
    cuts = np.linspace(bins[0], bins[-1] + 1, int(np.ceil((bins[-1] - bins[0] + 1) / widest)) + 1)
    return [slice(*ends) for ends in pairwise(np.unique(np.searchsorted(bins, cuts)).tolist())]


def bands(frame: Frame) -> list[Band]:
    bins, shape = frame.subcarriers, (frame.fft_size, delay_window(frame))
    return [
        Band(s, *_basis((bins[s] - bins[s.start]).tobytes(), *shape)) for s in band_spans(frame)
    ]


@lru_cache(maxsize=16)
def _basis(offsets: bytes, size: int, window: tuple[float, float]) -> tuple[Array, ...]:
    bins = np.frombuffer(offsets, np.int64)
    resolved = (bins[-1] + 1) * (window[1] - window[0]) / size
    delays = np.linspace(*window, int(OVERSAMPLING * resolved) + 5)
    paths = np.exp(-2j * np.pi / size * np.outer(delays, bins))
    # Paths lie in conjugate pairs about the middle one, so a real basis spans them.
    turns = np.exp(-2j * np.pi / size * delays.mean() * bins)
    centred = paths * turns.conj()
    _, values, shapes = np.linalg.svd(centred.real + centred.imag, full_matrices=False)
    shapes = shapes[values > WEAKEST * values[0]]
    adjoint = (shapes * turns).conj().T
    arrays = (turns, shapes * turns, adjoint, paths @ adjoint, (paths * paths[0].conj()).T)
    return shapes.astype("f4", "C"), *(array.astype("c8", "C") for array in arrays), delays


def mean_delays(h: Array, frame: Frame) -> Array:
    """[K], in samples, from the turn of h [K, N, F] between the closest subcarriers."""
    gaps = np.diff(frame.subcarriers)
    if not len(gaps):
        return np.zeros(len(h))
    turns = inner(h[..., 1:], h[..., :-1], 1) @ (gaps == gaps.min())
    return np.asarray(np.angle(turns) * frame.fft_size / (2 * np.pi * gaps.min()))
