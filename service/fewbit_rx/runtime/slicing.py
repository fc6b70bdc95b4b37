"""Cutting a call into slices that stay in the CPU's cache, and running them."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from dataclasses import dataclass

from fewbit_rx.errors import AbandonedError, TooLargeError

SLICE_SAMPLES = 300_000  # real samples; 180k to 360k are within 10%, and 720k is 20% slower
SLICE_TIMES = 512  # longer rows slow the matrix products down

Piece = tuple[slice, slice]  # blocks, symbol times


@dataclass
class Supervision:
    """A server's hold on one call: how much work it may do, and whether it is still wanted."""

    max_work: float = float("inf")
    max_reply_bytes: float = float("inf")
    expansion: int = 1  # of arrays, in the reply's format
    abandoned: bool = False
    reply_bytes: int = 0
    vectors: int = 0
    samples: int = 0
    saturated: int = 0

    def admit_reply(self, array_bytes: int) -> None:
        self.reply_bytes += array_bytes * self.expansion
        if self.reply_bytes > self.max_reply_bytes:
            raise TooLargeError(
                f"the reply would be over the size limit of {self.max_reply_bytes} bytes; "
                "send fewer blocks at a time, or ask for fewer outputs"
            )

    def admit_work(self, work: float) -> None:
        if work > self.max_work:
            raise TooLargeError(
                f"the request needs {work:.3g} units of work, over the limit of "
                f"{self.max_work:.3g}; send fewer blocks at a time"
            )


supervision: ContextVar[Supervision | None] = ContextVar("supervision", default=None)


def even_slices(start: int, stop: int, most: int) -> list[slice]:
    """Cover a range with the fewest slices of at most `most`, all of about one size."""
    total = stop - start
    count = -(-total // max(1, most))
    edges = [start + total * index // count for index in range(count)]
    return list(map(slice, edges, [*edges[1:], stop]))


def block_slices(blocks: int, antennas: int, users: int, times: int) -> list[slice]:
    """Short blocks count as long as their matrices are wide, which bounds those too."""
    return even_slices(0, blocks, SLICE_SAMPLES // (2 * antennas * max(times, 4 * users)))


def time_slices(antennas: int, times: int, start: int = 0) -> list[slice]:
    return even_slices(start, times, min(SLICE_TIMES, SLICE_SAMPLES // (2 * antennas)))


def arcsine_slices(
    blocks: int, antennas: int, users: int, times: int
) -> tuple[list[slice], list[slice], float]:
    """Blocks, times and passes for one-bit B-DetNet, which solves a 2N by 2N system a slice."""
    spans = even_slices(0, times, 4 * SLICE_TIMES)
    solving = len(spans) * 4 * antennas * (1 + antennas / 500)  # in symbol times
    parts = block_slices(blocks, antennas, users, max(times, 4 * antennas))
    return parts, spans, 1 + solving / (times + 4 * users)


class Runner:
    """Runs a call's slices, on the calling thread or on a pool."""

    def __init__(self, threads: int) -> None:
        self._pool = ThreadPoolExecutor(threads, "fewbit-slice") if threads > 1 else None

    def run(self, work: Callable[[Piece], None], pieces: Sequence[Piece]) -> None:
        watcher = supervision.get()

        def checked(piece: Piece) -> None:
            if watcher and watcher.abandoned:
                raise AbandonedError("the caller left before the work was done")
            work(piece)

        for _ in (self._pool.map if self._pool and len(pieces) > 1 else map)(checked, pieces):
            pass
