"""Packed ADC codes: I then Q, time by time, most significant bit first."""

from functools import cache

import numpy as np

from fewbit_rx.phy.arrays import Array

# The bits that a packed code takes, by the ADC's bits.
CODE_WIDTH = {1: 1, 2: 2, 3: 4, 4: 4, 5: 8, 6: 8, 7: 8, 8: 8}


def packed_size(times: int, width: int) -> int:
    """The bytes of one antenna's row."""
    return -(-times * width // 4)


def _shifts(width: int) -> range:
    return range(8 - width, -1, -width)


def pack_codes(codes: Array, bits: int) -> Array:
    """Offset codes [..., T, 2] of a `bits`-bit ADC to uint8 [..., ⌈2Tw/8⌉], padded with zeros.

    >>> pack_codes(np.array([[3, 0], [1, 2], [2, 2]]), bits=2).tobytes().hex()
    'c6a0'
    """
    width, flat = CODE_WIDTH[bits], codes.reshape(*codes.shape[:-2], -1)
    if codes.shape[-1] != 2 or codes.dtype.kind not in "biu" or (flat >> bits).any():
        raise ValueError(f"expected integer codes [..., T, 2] from 0 to {2**bits - 1}")
    packed = np.zeros((*flat.shape[:-1], packed_size(codes.shape[-2], width)), np.uint8)
    for place, shift in enumerate(_shifts(width)):
        column = flat[..., place :: 8 // width].astype(np.uint8)
        packed[..., : column.shape[-1]] |= column << shift
    return packed


def unpack_codes(packed: Array, bits: int, times: int) -> Array:
    """uint8 [..., bytes] to the offset codes [..., times, 2]."""
    width = CODE_WIDTH[bits]
    codes = np.unpackbits(packed, axis=-1) if width == 1 else _unpacked_bytes(width).take(packed)
    return np.asarray(codes.view(np.uint8).reshape(*packed.shape[:-1], -1, 2)[..., :times, :])


@cache
def _unpacked_bytes(width: int) -> Array:
    """For each value of a byte, its codes as the bytes of one word."""
    codes = np.arange(256)[:, None] >> np.array(_shifts(width)) & (2**width - 1)
    return np.asarray(codes.astype(np.uint8).view(f"u{codes.shape[1]}")[:, 0])
