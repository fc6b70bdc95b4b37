"""Files and pipes as feeds of samples, for the search and the receiver."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from io import FileIO
from pathlib import Path

import numpy as np

from fewbit_rx.errors import InvalidInputError
from fewbit_rx.phy.arrays import Array
from fewbit_rx.recordings.nr.slots.array_files import read_rows
from fewbit_rx.recordings.readers.layout import Layout
from fewbit_rx.recordings.readers.opening import is_array_file, open_stretches
from fewbit_rx.recordings.readers.streams import component_type

STANDARD_STREAM = "-"
READ_BYTES = 1 << 20  # at most, at a time


@dataclass(frozen=True)
class FileFeed:
    """A stretch of a stream file, whose fields these are, or a row of an array."""

    read: Callable[[int, int], Array]  # from a first sample and a count to [count, N, 2]
    times: int
    position: int
    index: int
    warnings: tuple[str, ...] = ()
    sample_rate: float | None = None
    frequency: float | None = None
    is_live, oldest = False, 0

    def available(self, stop: int) -> int:
        return min(stop, self.times)

    def release(self, stop: int) -> None:
        """A file can be read again."""


class PipeFeed:
    """Raw IQ as it comes. It holds only the samples that have not been released."""

    is_live, position, index = True, 0, 0
    sample_rate = frequency = None

    def __init__(self, pipe: FileIO, dtype: str, antennas: int) -> None:
        self._pipe, self._dtype, self._antennas = pipe, component_type(dtype), antennas
        self._time_bytes = 2 * antennas * self._dtype.itemsize
        self._held, self._has_ended, self.oldest = bytearray(), False, 0

    @property
    def times(self) -> int:
        """Those that have come so far."""
        return self.oldest + len(self._held) // self._time_bytes

    @property
    def warnings(self) -> tuple[str, ...]:
        stray = len(self._held) % self._time_bytes * self._has_ended
        text = f"the stream ends {stray} bytes into a sample; check --dtype and --antennas"
        return (text,) * bool(stray)

    def available(self, stop: int) -> int:
        while self.times < stop and not self._has_ended:
            self._held += (arrived := self._pipe.read(READ_BYTES))
            self._has_ended = not arrived
        return min(stop, self.times)

    def read(self, first: int, count: int) -> Array:
        start = (first - self.oldest) * self._time_bytes
        content = self._held[start : start + count * self._time_bytes]
        return np.frombuffer(content, self._dtype).reshape(count, self._antennas, 2)

    def release(self, stop: int) -> None:
        if (count := min(stop, self.times) - self.oldest) > 0:
            del self._held[: count * self._time_bytes]
            self.oldest += count


RawFeed = FileFeed | PipeFeed


def is_pipe(path: Path) -> bool:
    return str(path) == STANDARD_STREAM or path.is_fifo()


@contextmanager
def open_feeds(
    paths: Sequence[Path], layout: Layout, users: int, packed_bits: int | None
) -> Iterator[Sequence[RawFeed]]:
    """The runs of consecutive samples of a recording, in their order."""
    if not any(map(is_pipe, paths)) and is_array_file(paths[0]):
        rows = read_rows(paths, layout, packed_bits).swapaxes(1, 2)
        times = rows.shape[1]
        yield [FileFeed(partial(_part, y), times, n * times, n * times) for n, y in enumerate(rows)]
    elif layout.axes or layout.struct or packed_bits:
        raise InvalidInputError(
            f"{paths[0]} is a stream; --axes, --struct and packed codes are for array files"
        )
    elif not any(map(is_pipe, paths)):
        with open_stretches(paths, layout, users) as stretches:
            yield [
                FileFeed(
                    s.read, s.times, s.position, s.index, s.warnings, s.sample_rate, s.frequency
                )
                for s in stretches
            ]
    elif len(paths) > 1 or layout.dtype is None or layout.antennas is None:
        raise InvalidInputError(
            "a pipe is read alone as raw IQ, which needs --dtype (such as ci16_le) and --antennas"
        )
    else:
        is_standard = str(paths[0]) == STANDARD_STREAM
        with FileIO(sys.stdin.fileno(), closefd=False) if is_standard else FileIO(paths[0]) as pipe:
            yield [PipeFeed(pipe, layout.dtype, layout.antennas)]


def _part(samples: Array, first: int, count: int) -> Array:
    return samples[first : first + count]
