"""The .npz body format. Sizes are checked before anything is allocated; nothing is unpickled."""

import io
import math
import struct
import tokenize
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.lib import format as npy

from fewbit_rx.errors import FewbitError, InvalidInputError, TooLargeError, UnreadableError, quoted
from fewbit_rx.formats import stored_zip
from fewbit_rx.phy.arrays import Array

MEDIA_TYPE = "application/x-npz"
MAX_DIRECTORY_BYTES = 1 << 14
MAX_HEADER_BYTES = 1024
MAX_TEXT_BYTES = 4096
LONG_TEXTS = ("grants", "warnings")
LONG_TEXT_BYTES = 4 << 20  # a million characters, as in a JSON body
MOST_LONG_TEXTS = 32  # in one member; each is decoded by itself
DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, struct.error, tokenize.TokenError),
    *(ValueError, EOFError, RuntimeError, OSError, OverflowError, SyntaxError, TypeError),
)


class _Archive(io.BytesIO):
    """Refuses a long zip directory, of which zipfile would build a million entries."""

    opening = True

    def read(self, size: int | None = -1, /) -> bytes:
        if self.opening and size is not None and size > MAX_DIRECTORY_BYTES:
            raise TooLargeError("the npz body has far more members than any route has fields")
        return super().read(size)


def decode(body: bytes, max_bytes: float) -> dict[str, Any]:
    """Fields by name: read-only arrays, often views of the body; Python scalars for 0-d ones."""
    fields = {}
    try:
        plain = stored_zip.read(body) if len(body) <= max_bytes else None
        for file, content in plain.items() if plain else _unzip(body, max_bytes):
            name = file.removesuffix(".npy")
            if name in fields:
                raise UnreadableError(f"the npz body holds {quoted(name)} twice")
            fields[name] = _field(name, content, max_bytes)
    except FewbitError:
        raise
    except DAMAGE as error:
        reason = ascii(str(error))[1:-1][:120] or "it ends early"
        raise UnreadableError(f"the npz body is truncated or damaged: {reason}") from error
    return fields


def _unzip(body: bytes, max_bytes: float) -> Iterator[tuple[str, bytes]]:
    source = _Archive(body)
    with zipfile.ZipFile(source) as archive:
        source.opening = False
        if (size := sum(member.file_size for member in archive.infolist())) > max_bytes:
            raise TooLargeError(
                f"the npz body unpacks to {size} bytes, over the limit of {max_bytes}"
            )
        for member in archive.infolist():
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError("its compression is not that of numpy.savez_compressed")
            with archive.open(member) as file:
                # With a size, zipfile inflates no more than the member declared.
                yield member.filename, file.read(member.file_size + 1)


def _field(name: str, content: bytes | memoryview, max_bytes: float) -> Any:
    if content[:6] != npy.MAGIC_PREFIX:
        raise UnreadableError(f"the npz member {quoted(name)} is not a .npy array")
    length_format = "<H" if content[6:7] == b"\1" else "<I"
    start = 8 + struct.calcsize(length_format) + struct.unpack_from(length_format, content, 8)[0]
    if start > MAX_HEADER_BYTES:
        raise UnreadableError(f"the npz member {quoted(name)} has an oversized header")
    shape, fortran, dtype = _header(bytes(content[:start]))
    if dtype.kind not in "biufcUS" or not dtype.itemsize:
        raise InvalidInputError(
            f"{quoted(name)} is an object or record array, and nothing is unpickled; expected "
            "numbers. A ragged list or None becomes an object array",
            name,
        )
    size = math.prod(shape) * dtype.itemsize
    is_long = name in LONG_TEXTS and math.prod(shape) <= MOST_LONG_TEXTS
    most_text = LONG_TEXT_BYTES if is_long else MAX_TEXT_BYTES
    if size > (most_text if dtype.kind in "US" else max_bytes):
        raise TooLargeError(
            f"{quoted(name)} declares {dtype.name} {quoted(list(shape))}, over the size limit", name
        )
    if size != len(content) - start or min(shape, default=0) < 0:
        raise UnreadableError(
            f"{quoted(name)} declares {size} bytes and holds {len(content) - start}: "
            "it is truncated or damaged",
            name,
        )
    flat = np.frombuffer(content, dtype, offset=start)
    array = flat.reshape(shape, order="F" if fortran else "C")
    if dtype.kind in "US":
        return _text(array)
    return array if shape else array.item()


def _text(array: Array) -> str:
    """Strings, joined by commas. Decoding the bytes refuses what is not Unicode."""
    codec = "utf-8"
    if array.dtype.kind == "U":
        codec = "utf-32-be" if array.dtype.str[0] == ">" else "utf-32-le"
    raw, width = array.tobytes(), array.dtype.itemsize
    words = (raw[start : start + width].decode(codec) for start in range(0, len(raw), width))
    return ",".join(word.rstrip("\0") for word in words)


@lru_cache(maxsize=256)
def _header(header: bytes) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """Cached, because NumPy compiles each header as Python source."""
    file = io.BytesIO(header)
    first = npy.read_magic(file)[0] == 1
    with warnings.catch_warnings(action="ignore"):
        return npy.read_array_header_1_0(file) if first else npy.read_array_header_2_0(file)


def encode(fields: Mapping[str, Any]) -> bytes:
    """Numbers, numeric arrays and strings, as numpy.load reads them."""
    arrays = {name: np.asarray(value, order="C") for name, value in fields.items()}
    if (
        sum(a.nbytes for a in arrays.values()) > stored_zip.MAX_BYTES
        or not "".join(arrays).isascii()
    ):
        np.savez(buffer := io.BytesIO(), allow_pickle=False, **arrays)
        return buffer.getvalue()
    members = {
        f"{name}.npy": (_new_header(array.dtype.str, array.shape), array.ravel().view("u1").data)
        for name, array in arrays.items()
    }
    return stored_zip.write(members)


@lru_cache(maxsize=256)
def _new_header(descr: str, shape: tuple[int, ...]) -> bytes:
    header = {"descr": descr, "fortran_order": False, "shape": shape}
    npy.write_array_header_1_0(buffer := io.BytesIO(), header)
    return buffer.getvalue()
