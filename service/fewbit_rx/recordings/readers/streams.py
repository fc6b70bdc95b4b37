"""Interleaved IQ on disk: every antenna's I and Q for one symbol time, then the next time."""

import re
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from fewbit_rx.errors import InvalidInputError, UnreadableError, quoted
from fewbit_rx.phy.arrays import Array
from fewbit_rx.recordings.readers.layout import Layout

ALIASES = {"int8": "ci8", "uint8": "cu8", "int16": "ci16", "sc8": "ci8", "sc16": "ci16"}
ALIASES |= {"float32": "cf32", "complex64": "cf32", "fc32": "cf32"}
OTHER_FORMATS = {b"PK\3\4": "npz", b"MATLAB ": "MATLAB", b"\x93NUMPY": ".npy", b"RIFF": "WAV"}
OTHER_FORMATS |= {b"\x89HDF": "HDF5", b"# Create": "Octave", b"Octave-1": "Octave"}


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
    """`size` bytes of samples, from byte `start` of a file. Neither counts the headers."""

    path: Path
    dtype: np.dtype[Any]
    antennas: int
    start: int
    size: int
    headers: Sequence[tuple[int, int]] = ()  # where each lies, and the bytes of all up to its end

    @property
    def time_bytes(self) -> int:
        return 2 * self.antennas * self.dtype.itemsize

    @property
    def times(self) -> int:
        return self.size // self.time_bytes

    def read(self, first: int, count: int) -> Array:
        """[count, antennas, 2]. A memory map would end up holding the whole file resident."""
        start, content = (
            self.start + first * self.time_bytes,
            np.empty(count * self.time_bytes, "u1"),
        )
        stop, place = start + len(content), itemgetter(0)
        passed, ahead = (bisect_right(self.headers, end, key=place) for end in (start, stop - 1))
        pieces = [
            (start, self.headers[passed - 1][1] if passed else 0),
            *self.headers[passed:ahead],
        ]
        with self.path.open("rb") as file:
            for (begin, skipped), (end, _) in pairwise([*pieces, (stop, 0)]):
                file.seek(begin + skipped)
                if file.readinto(content[begin - start : end - start].data) != end - begin:
                    raise UnreadableError(f"{self.path} became shorter while it was being read")
        return content.view(self.dtype).reshape(count, self.antennas, 2)

    def part(self, first: int, count: int) -> "Stream":
        if (first, count) == (0, self.times):
            return self
        size = self.time_bytes
        return replace(self, start=self.start + first * size, size=count * size)


@dataclass(frozen=True)
class Stretch:
    """Consecutive symbol times: streams of one length, side by side in antenna order."""

    streams: Sequence[Stream]
    position: int = 0  # of its first time, counted from the start of the file
    doubts: tuple[int, ...] = ()  # its own times at which timestamps suggest a gap
    warnings: tuple[str, ...] = ()
    index: int = 0  # of its first time at the ADC, which counts dropped samples too
    sample_rate: float | None = None  # where the file states it, as is the next
    frequency: float | None = None  # of its centre, in hertz

    @property
    def times(self) -> int:
        return min(stream.times for stream in self.streams)

    @property
    def antennas(self) -> int:
        return sum(stream.antennas for stream in self.streams)

    @property
    def stray_bytes(self) -> int:
        return sum(stream.size % stream.time_bytes for stream in self.streams)

    def read(self, first: int, count: int) -> Array:
        """[count, antennas, 2]."""
        return np.concatenate([stream.read(first, count) for stream in self.streams], axis=1)


def raw_stretch(paths: Sequence[Path], layout: Layout) -> Stretch:
    """One file of interleaved antennas, or several that share the antennas equally."""
    if len(paths) > 1:
        each, odd = divmod(layout.antennas or len(paths), len(paths))
        if odd:
            raise InvalidInputError(f"--antennas is {layout.antennas}, for {len(paths)} files")
        layout = replace(layout, antennas=each)
    streams = [raw_stream(path, layout) for path in paths]
    shortest, longest = (pick(streams, key=lambda stream: stream.times) for pick in (min, max))
    warning = (
        f"{shortest.path} ends {longest.times - shortest.times} symbol times before {longest.path}"
        "; the files are taken to start together, and are cut to the shortest"
    )
    return Stretch(streams, warnings=(warning,) * (shortest.times < longest.times))


def raw_stream(path: Path, layout: Layout) -> Stream:
    with path.open("rb") as file:
        start = file.read(8)
    for magic, name in OTHER_FORMATS.items():
        if start.startswith(magic):
            raise InvalidInputError(
                f"{path} is a {name} file, not raw IQ. Arrays go in a file named .npz, .mat or .h5"
            )
    if layout.dtype is None or layout.antennas is None:
        raise InvalidInputError(
            f"{path} is read as raw IQ, which needs --dtype (such as ci16_le) and --antennas"
        )
    return Stream(path, component_type(layout.dtype), layout.antennas, 0, path.stat().st_size)
