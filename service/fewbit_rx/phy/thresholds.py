"""Any ADC, given by its thresholds: non-uniform, offset, or different on each antenna.

Thresholds are ascending along their last axis, and shaped [B or 1, N or 1, 2, 2^b - 1]: for each
block, antenna, and I and Q. A code counts the thresholds below its sample. An infinite threshold
is a comparator that is not there, so that a coarser antenna fits in the same array.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from fewbit_rx.phy import adc
from fewbit_rx.phy.arrays import Array

# The standard normal distribution, tabulated: NumPy has no error function.
_NORMAL_GRID = np.linspace(-8, 8, 2049)
_NORMAL_BELOW = np.array([math.erfc(-x / math.sqrt(2)) / 2 for x in _NORMAL_GRID])


def uniform_thresholds(bits: int, step: ArrayLike) -> Array:
    """Those of the uniform mid-rise ADC, for one step or for [B].

    >>> uniform_thresholds(2, step=0.5)[0, 0, 0]
    array([-0.5,  0. ,  0.5], dtype=float32)
    """
    one_axis = np.reshape(step, (-1, 1, 1, 1)) * adc.thresholds(bits)
    return np.repeat(one_axis, 2, axis=2).astype(np.float32)


def quantize_at(analog: Array, thresholds: Array) -> Array:
    """Real samples [B, N, T, 2] to uint8 codes. A value on a threshold falls in the bin below."""
    codes = np.zeros(analog.shape, np.uint8)
    for comparator in np.moveaxis(thresholds, -1, 0):
        codes += analog > comparator[:, :, None]
    return codes


def bin_edges(thresholds: Array) -> Array:
    """The thresholds between -inf and +inf: code c lies between edges c and c + 1."""
    end = np.full((*thresholds.shape[:-1], 1), np.inf, thresholds.dtype)
    return np.concatenate([-end, thresholds, end], axis=-1)


def bin_chances(thresholds: Array) -> Array:
    """The chance of each code, for thresholds in standard deviations of a Gaussian input."""
    return np.asarray(np.diff(np.interp(bin_edges(thresholds), _NORMAL_GRID, _NORMAL_BELOW)))


def bin_centroids(thresholds: Array) -> Array:
    """Each bin's mean input, in the same units. A bin that is as good as never met gets an edge."""
    edges = bin_edges(thresholds).clip(_NORMAL_GRID[0], _NORMAL_GRID[-1])
    moments = -np.diff(np.exp(-(edges**2) / 2)) / math.sqrt(2 * math.pi)
    centroids = moments / (bin_chances(thresholds) + 1e-30)
    return np.asarray(centroids.clip(edges[..., :-1], edges[..., 1:]))


def look_up(table: Array, codes: Array) -> Array:
    """Each code's entry, [B, N, T, 2], in a table [B or 1, N or 1, 2, 2^b]."""
    starts = np.arange(0, table.size, table.shape[-1]).reshape(*table.shape[:2], 1, 2)
    return np.asarray(table.take(starts + codes))


def bounds_at(codes: Array, thresholds: Array) -> tuple[Array, Array]:
    """(q_up, q_low) of each code's bin, shaped like the codes [B, N, T, 2]."""
    edges = bin_edges(thresholds)
    return look_up(edges[..., 1:], codes), look_up(edges[..., :-1], codes)
