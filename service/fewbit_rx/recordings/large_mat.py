"""A variable of a MATLAB v5 file, written in bounded memory. SciPy needs all of it at once.

The layout is that of MathWorks' "MAT-File Format", chapter 1: tagged elements padded to 8 bytes,
with the values in column-major order and the imaginary parts after the real ones.
"""

import struct
from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np

from fewbit_rx.phy.arrays import Array

INT8, INT32, UINT32, MATRIX = 1, 5, 6, 14  # types of element
# By NumPy's type: the element's type, and the array's class.
TYPES = {"i1": (1, 8), "u1": (2, 9), "b1": (2, 9), "i2": (3, 10), "u2": (4, 11), "i4": (5, 12)}
TYPES |= {"u4": (6, 13), "f4": (7, 7), "f8": (9, 6), "i8": (12, 14), "u8": (13, 15)}
FLAGS = {"c": 0x800, "b": 0x200}  # complex, and logical
TAG_BYTES = 8
TILE_BYTES = 32 << 20  # of rows that are transposed together


def append_variable(
    file: IO[bytes], name: str, dtype: np.dtype[Any], shape: tuple[int, ...], parts: Iterable[Array]
) -> None:
    """`parts` are its consecutive rows."""
    real = np.zeros(0, dtype).real.dtype
    element, array_class = TYPES[real.str[1:]]
    size, planes = int(np.prod(shape)) * real.itemsize, 2 if dtype.kind == "c" else 1
    dimensions = np.array(shape if len(shape) > 1 else (*shape, 1), np.int32)
    head = _element(UINT32, struct.pack("=II", array_class | FLAGS.get(dtype.kind, 0), 0))
    head += _element(INT32, dimensions.tobytes()) + _element(INT8, name.encode())
    plane_bytes = TAG_BYTES + size + -size % TAG_BYTES
    file.write(struct.pack("=II", MATRIX, len(head) + planes * plane_bytes) + head)
    starts = [file.tell() + plane * plane_bytes for plane in range(planes + 1)]
    file.truncate(starts[-1])
    for start in starts[:-1]:
        file.seek(start)
        file.write(struct.pack("=II", element, size))

    done = 0
    for tile in _tiles(parts):
        for start, plane in zip(starts[:-1], (np.real, np.imag), strict=False):
            for number, column in enumerate(plane(tile).T.reshape(-1, len(tile))):
                file.seek(start + TAG_BYTES + (number * shape[0] + done) * real.itemsize)
                file.write(column.tobytes())
        done += len(tile)
    file.seek(starts[-1])


def _element(kind: int, content: bytes) -> bytes:
    return struct.pack("=II", kind, len(content)) + content + bytes(-len(content) % TAG_BYTES)


def _tiles(parts: Iterable[Array]) -> Iterator[Array]:
    held, size = [], 0
    for part in parts:
        held.append(part)
        if (size := size + part.nbytes) >= TILE_BYTES:
            yield np.concatenate(held)
            held, size = [], 0
    if held:
        yield np.concatenate(held)
