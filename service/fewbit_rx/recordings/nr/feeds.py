"""Files and pipes as feeds of samples, for the search and the receiver."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from io import FileIO
from pathlib import Path

import numpy as np

from fewbit_rx.errors import InvalidInputError
from fewbit_rx.phy.arrays import Array
from fewbit_rx.recordings.nr.sources import Source, open_sources
from fewbit_rx.recordings.recording import Layout
from fewbit_rx.recordings.streams import component_type

STANDARD_STREAM = "-"
READ_BYTES = 1 << 20  # at most, at a time


class FileFeed:
    """A stretch of a stream file, or a row of an array."""

    is_live, oldest = False, 0

    def __init__(self, source: Source) -> None:
        self._source, self.times = source, source.times
        self.position, self.index, self.warnings = source.position, source.index, source.warnings
        self.sample_rate, self.frequency = source.sample_rate, source.frequency

    def available(self, stop: int) -> int:
        return min(stop, self.times)

    def read(self, first: int, count: int) -> Array:
        return self._source.read(first, count)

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
    with ExitStack() as stack:
        if not any(map(is_pipe, paths)):
            sources = stack.enter_context(open_sources(paths, layout, users, packed_bits))
            yield [FileFeed(source) for source in sources]
            return
        if len(paths) > 1 or layout.axes or layout.struct or packed_bits:
            raise InvalidInputError("a pipe is read alone, as raw IQ with the antennas interleaved")
        if layout.dtype is None or layout.antennas is None:
            raise InvalidInputError(
                "a pipe is read as raw IQ, which needs --dtype (such as ci16_le) and --antennas"
            )
        is_standard = str(paths[0]) == STANDARD_STREAM
        pipe = FileIO(sys.stdin.fileno(), closefd=False) if is_standard else FileIO(paths[0])
        yield [PipeFeed(stack.enter_context(pipe), layout.dtype, layout.antennas)]
