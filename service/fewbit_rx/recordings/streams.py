"""Interleaved IQ on disk: every antenna's I and Q for one symbol time, then the next time."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fewbit_rx.errors import InvalidInputError, UnreadableError, quoted
from fewbit_rx.phy.arrays import Array
from fewbit_rx.recordings.recording import Layout, Recording

ALIASES = {"int8": "ci8", "uint8": "cu8", "int16": "ci16", "sc8": "ci8", "sc16": "ci16"}
ALIASES |= {"float32": "cf32", "complex64": "cf32", "fc32": "cf32"}
OTHER_FORMATS = {b"PK\3\4": "npz", b"MATLAB ": "MATLAB", b"\x93NUMPY": ".npy", b"RIFF": "WAV"}


def component_type(name: str) -> np.dtype[Any]:
    """The type of I and of Q, from a SigMF name. Without a suffix it is little-endian."""
    lowered = str(name).lower()
    match = re.fullmatch(r"c(f32|f64|[iu](?:8|16|32))(_le|_be)?", ALIASES.get(lowered, lowered))
    if not match:
        raise InvalidInputError(
            f"the sample type is {quoted(name)}; expected a complex one, such as ci8, cu8, "
            "ci16_le, ci16_be or cf32_le"
        )
    order = ">" if match[2] == "_be" else "<"
    return np.dtype(f"{order}{match[1][0]}{int(match[1][1:]) // 8}")


@dataclass(frozen=True)
class Stream:
    """`size` bytes of samples, from byte `start` of a file."""

    path: Path
    dtype: np.dtype[Any]
    antennas: int
    start: int
    size: int

    @property
    def time_bytes(self) -> int:
        return 2 * self.antennas * self.dtype.itemsize

    @property
    def times(self) -> int:
        return self.size // self.time_bytes

    def read(self, first: int, count: int) -> Array:
        """[count, antennas, 2]. A memory map would end up holding the whole file resident."""
        wanted, offset = 2 * count * self.antennas, self.start + first * self.time_bytes
        values = np.fromfile(self.path, self.dtype, wanted, offset=offset)
        if values.size != wanted:
            raise UnreadableError(f"{self.path} became shorter while it was being read")
        return values.reshape(count, self.antennas, 2)


def raw_stream(path: Path, layout: Layout) -> Stream:
    with path.open("rb") as file:
        start = file.read(8)
    for magic, name in OTHER_FORMATS.items():
        if start.startswith(magic):
            raise InvalidInputError(
                f"{path} is a {name} file, not raw IQ. Arrays go in a file named .npz or .mat"
            )
    if layout.dtype is None or layout.antennas is None:
        raise InvalidInputError(
            f"{path} is read as raw IQ, which needs --dtype (such as ci16_le) and --antennas"
        )
    return Stream(path, component_type(layout.dtype), layout.antennas, 0, path.stat().st_size)


def cut_into_blocks(streams: list[Stream], layout: Layout, pilot_length: int) -> Recording:
    """Streams of equal length, side by side, as blocks of pilot times and then data times."""
    if layout.data_symbols is None:
        raise InvalidInputError("a stream needs --data-symbols: the data times after each pilot")
    antennas, length = sum(s.antennas for s in streams), pilot_length + layout.data_symbols
    blocks, spare = divmod(streams[0].times - layout.offset, length)
    if blocks < 1:
        raise InvalidInputError(
            f"the stream has {streams[0].times} symbol times of {antennas} antennas: no whole "
            f"block of {pilot_length} + {layout.data_symbols} after --offset {layout.offset}"
        )

    def read(part: slice) -> tuple[Array, Array]:
        span = (layout.offset + part.start * length, (part.stop - part.start) * length)
        values = np.concatenate([stream.read(*span) for stream in streams], axis=1)
        values = values.reshape(-1, length, antennas, 2).swapaxes(1, 2)
        return values[:, :, :pilot_length], values[:, :, pilot_length:]

    stray = sum(stream.size % stream.time_bytes for stream in streams)
    amounts = [f"{spare} symbol times"] * bool(spare) + [f"{stray} bytes"] * bool(stray)
    leftover = (
        f"a trailing partial block was left out: {' and '.join(amounts)}, where a block has "
        f"{length} symbol times"
    )
    return Recording(blocks, 2 * antennas * length, read, leftover=leftover if amounts else "")
