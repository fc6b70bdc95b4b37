"""Block floating point, in which an O-RAN radio sends its grid (O-RAN.WG4.CUS, annex A.1).

The I and Q of a block of subcarriers share an exponent e. Each keeps a signed mantissa m, which
stands for the interval from m·2^e to (m + 1)·2^e.
"""

import numpy as np

from fewbit_rx.phy.arrays import TINY, Array, from_pairs, to_pairs

BLOCK = 12  # subcarriers: a PRB
WORD_BITS = 16  # of a value before it is compressed
MANTISSA_BITS, EXPONENTS = range(1, WORD_BITS + 1), range(16)
EXPONENT_BITS = 8  # on the fronthaul, with its four spare ones


def compress(grid: Array, bits: int) -> tuple[Array, Array]:
    """Complex [..., F] to mantissas [..., F, 2] and exponents [..., F/12].

    The largest value first fills the word, and each exponent is the least that holds its block.

    >>> mantissas, exponents = compress(np.linspace(0, 1 - 0.5j, 24), bits=3)
    >>> mantissas[[11, 23]].tolist(), exponents.tolist()
    ([[3, -2], [3, -2]], [12, 13])
    """
    pairs = to_pairs(np.ascontiguousarray(grid, np.complex64))
    scale = (2 ** (WORD_BITS - 1) - 1) / max(float(abs(pairs).max()), TINY)
    words = np.floor(pairs * np.float64(scale)).astype(np.int16)
    blocks = words.reshape(*grid.shape[:-1], -1, 2 * BLOCK)
    magnitude_bits = np.frexp(np.maximum(blocks, ~blocks).max(axis=-1))[1]
    exponents = np.maximum(magnitude_bits - (bits - 1), 0).astype(np.uint8)
    return (blocks >> exponents[..., None]).reshape(pairs.shape), exponents


def bin_widths(exponents: Array) -> Array:
    return np.asarray(np.ldexp(np.float32(1), exponents.astype(np.int32)))


def midpoints(mantissas: Array, exponents: Array) -> Array:
    """complex64 [..., F]: the usual decompression."""
    widths = bin_widths(exponents).repeat(BLOCK, axis=-1)[..., None]
    return from_pairs((mantissas.astype(np.float32) + np.float32(0.5)) * widths)
