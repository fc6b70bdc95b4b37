"""Complex arrays and the real-valued layouts that the networks use.

Real and imaginary parts are interleaved: real row 2n is Re of complex row n, and 2n + 1 is Im.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
TINY = 1e-12  # keeps a divisor from zero, and is far below any power that matters
LARGEST_SAMPLE = 1e15  # no recorder gives more, and its square still fits float32


def is_sample(values: Array) -> Array:
    """False for each NaN, infinity and absurdly large value."""
    if values.dtype.kind not in "fc":
        return np.ones(values.shape, bool)
    return np.asarray(abs(values) < np.float32(LARGEST_SAMPLE))


def all_samples(values: Array) -> bool:
    """The same for all of them. Their energy usually settles it, in one pass."""
    with np.errstate(all="ignore"):
        energy = np.vdot(values, values).real
    return bool(values.dtype.kind in "fc" and energy < LARGEST_SAMPLE) or bool(
        is_sample(values).all()
    )


def zeroed(values: Array) -> Array:
    """With zeros in place of what is not a sample, so that sums over the rest stay finite."""
    return values if (valid := is_sample(values)).all() else np.where(valid, values, 0)


def to_pairs(values: Array) -> Array:
    """Complex [...] to real [..., 2], without a copy where the memory allows."""
    return np.ascontiguousarray(values)[..., None].view(values.real.dtype)


def from_pairs(pairs: Array) -> Array:
    """Real [..., 2] to complex64 [...]."""
    return np.ascontiguousarray(pairs, dtype=np.float32).view(np.complex64)[..., 0]


def average(values: Array, axis: int | None = None) -> Array:
    """`values.mean(axis)`, which on a small array takes three times as long."""
    total: Array = np.add.reduce(values, axis)
    return total / (values.size if axis is None else values.shape[axis])


def scaled(values: Array, factors: Array) -> Array:
    """complex64 [..., T] times real [...]. NumPy would first make the factors complex."""
    parts = np.ascontiguousarray(values, np.complex64).view(np.float32)
    return np.multiply(parts, factors[..., None], dtype=np.float32).view(np.complex64)


def pairs_to_rows(pairs: Array) -> Array:
    """[..., M, T, 2] to [..., 2M, T]."""
    shape = (*pairs.shape[:-3], -1, pairs.shape[-2])
    if pairs.dtype != np.uint8 or pairs.strides[-1] != 1:
        return pairs.swapaxes(-1, -2).reshape(shape)
    # Splitting 16-bit words is vectorised, where a strided copy of bytes is not.
    words = pairs.view("<u2")[..., 0]
    rows = np.empty((*pairs.shape[:-2], 2, pairs.shape[-2]), np.uint8)
    rows[..., 0, :], rows[..., 1, :] = words, words >> 8
    return rows.reshape(shape)


def to_rows(values: Array) -> Array:
    """Complex [..., M, T] to real [..., 2M, T]."""
    return pairs_to_rows(to_pairs(values))


def from_rows(rows: Array) -> Array:
    """Real [..., 2M, T] to complex64 [..., M, T]."""
    values = np.empty((*rows.shape[:-2], rows.shape[-2] // 2, rows.shape[-1]), np.complex64)
    values.real, values.imag = rows[..., 0::2, :], rows[..., 1::2, :]
    return values


def real_matrix(h: Array) -> Array:
    """Complex [..., N, K] to the real [..., 2N, 2K] that acts on `to_rows` as `h` acts.

    >>> real_matrix(np.array([[1 + 2j]]))
    array([[ 1., -2.],
           [ 2.,  1.]])
    """
    rows = np.empty((*h.shape[:-1], 2, h.shape[-1]), h.dtype)
    np.conjugate(h, out=rows[..., 0, :])
    np.multiply(rows[..., 0, :], 1j, out=rows[..., 1, :])
    return rows.view(h.real.dtype).reshape(*h.shape[:-2], -1, 2 * h.shape[-1])


def inner(first: Array, second: Array, axis: int) -> Array:
    """The sum of conj(first)·second along one axis."""
    return np.asarray(np.vecdot(np.moveaxis(first, axis, -1), np.moveaxis(second, axis, -1)))


def complex_normal(rng: np.random.Generator, *shape: int) -> Array:
    """Unit-power circular Gaussian values; with shape (B, N, K), a Rayleigh channel."""
    return from_pairs(rng.standard_normal((*shape, 2), dtype=np.float32) * np.float32(0.5**0.5))


def padded(rows: Sequence[Array]) -> Array:
    """Rows of any shapes as one array, filled up with zeros. No axis of it is empty."""
    shape = (max(1, *sizes) for sizes in zip(*{row.shape for row in rows}, strict=True))
    found = np.zeros((len(rows), *shape), rows[0].dtype)
    for number, row in enumerate(rows):
        found[number, ...][tuple(map(slice, row.shape))] = row
    return found


def is_5_smooth(number: int) -> bool:
    """Whether it is a product of 2s, 3s and 5s."""
    for prime in (2, 3, 5):
        while number % prime == 0:
            number //= prime
    return number == 1


def products(left: Array, right: Array) -> Array:
    """[I, J, F] times [J, L, F], as matrices on each of the F subcarriers."""
    left, right = (np.ascontiguousarray(np.moveaxis(each, 2, 0)) for each in (left, right))
    return np.ascontiguousarray(np.moveaxis(left @ right, 0, 2))


def inverse_with_identity(matrices: Array) -> Array:
    """(I + matrices)⁻¹, of positive semidefinite [B, D, D]."""
    return np.asarray(np.linalg.inv(matrices + np.eye(matrices.shape[1], dtype=np.float32)))
