"""Cutting a call into slices that stay in the CPU's cache, and running them."""

from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from itertools import pairwise, starmap
from typing import TypeVar

import numpy as np

from fewbit_rx.errors import AbandonedError, TooLargeError
from fewbit_rx.phy.arrays import Array

SLICE_SAMPLES = 300_000  # real samples; 180k to 360k are within 10%, and 720k is 20% slower
SLICE_TIMES = 512  # longer rows slow the matrix products down
SHARED_SAMPLES = 150_000  # less is done before another thread has woken
BYTE_TIMES = 4  # so many symbol times fill whole bytes, in every packed array
TILE_TIMES = 64  # and so many fill the kernels' tiles

Item = TypeVar("Item")


@dataclass
class Supervision:
    """A server's hold on one call: how much work it may do, and whether it is still wanted."""

    max_work: float = float("inf")
    max_reply_bytes: float = float("inf")
    expansion: int = 1  # of arrays, in the reply's format
    abandoned: bool = False
    work: float = 0
    reply_bytes: int = 0
    vectors: int = 0
    samples: int = 0
    saturated: int = 0
    max_frame_bytes: float = float("inf")  # of the memory that one OFDM frame is worked on in

    def admit_reply(self, array_bytes: int) -> None:
        self.reply_bytes += array_bytes * self.expansion
        if self.reply_bytes > self.max_reply_bytes:
            raise TooLargeError(
                f"the reply would be over the size limit of {self.max_reply_bytes} bytes; "
                "send fewer blocks at a time, or ask for fewer outputs"
            )

    def admit_work(
        self, work: float, cause: str = "", advice: str = "send fewer blocks at a time"
    ) -> None:
        """Count more work: the call's own before it starts, and any that turns up later."""
        self.work += work
        if self.work > self.max_work:
            raise TooLargeError(
                f"the request needs {self.work:.3g} units of work{cause}, over the limit of "
                f"{self.max_work:.3g}; {advice}"
            )


supervision: ContextVar[Supervision | None] = ContextVar("supervision", default=None)


def check_wanted() -> None:
    """Stop a call whose caller has left."""
    if (watcher := supervision.get()) and watcher.abandoned:
        raise AbandonedError("the caller left before the work was done")


def even_slices(start: int, stop: int, most: int, unit: int = 1) -> list[slice]:
    """Cover a range with the fewest slices of at most `most`, all of about one size.

    Each but the last is a multiple of `unit` long.
    """
    if start < stop <= start + most:
        return [slice(start, stop)]
    total = -(-(stop - start) // unit)
    count = -(-total // max(1, most // unit))
    edges = [start + total * index // count * unit for index in range(count)]
    return list(map(slice, edges, [*edges[1:], stop]))


def block_slices(
    blocks: int, antennas: int, users: int, times: int, scale: int = 1, threads: int = 1
) -> list[slice]:
    """Short blocks count as long as their matrices are wide, which bounds those too."""
    each = 2 * antennas * max(times, 4 * users)
    most = max(1, scale * SLICE_SAMPLES // each)
    if threads > 1 and blocks * each >= SHARED_SAMPLES:
        turns = -(-blocks // (most * threads))
        most = -(-blocks // (turns * threads))
    return even_slices(0, blocks, most)


def cut_at_changes(parts: Sequence[slice], kinds: Array) -> list[slice]:
    """Cut slices of blocks further, so that each holds one of the `kinds` [B] only."""
    edges = {*(np.flatnonzero(kinds[1:] != kinds[:-1]) + 1).tolist(), len(kinds)}
    return list(starmap(slice, pairwise(sorted(edges.union(part.start for part in parts)))))


def time_slices(antennas: int, times: int, start: int = 0, scale: int = 1) -> list[slice]:
    most = scale * min(SLICE_TIMES, SLICE_SAMPLES // (2 * antennas))
    unit = TILE_TIMES if most > SLICE_TIMES else BYTE_TIMES
    return even_slices(start, times, most, unit)


def arcsine_slices(
    blocks: int, antennas: int, users: int, times: int
) -> tuple[list[slice], list[slice], float]:
    """Blocks, times and passes for one-bit B-DetNet, which solves a 2N by 2N system a block."""
    spans = even_slices(0, times, 4 * SLICE_TIMES, BYTE_TIMES)
    solving = 4 * antennas * (1 + antennas / 500)  # in symbol times
    parts = block_slices(blocks, antennas, users, max(times, 4 * antennas))
    return parts, spans, 1 + solving / (times + 4 * users)


class Runner:
    """Runs a call's slices on the calling thread, and on `threads - 1` helpers."""

    def __init__(self, threads: int) -> None:
        self.threads = max(1, threads)
        self._pool = ThreadPoolExecutor(threads - 1, "fewbit-slice") if threads > 1 else None

    def run(self, work: Callable[[Item], None], pieces: Sequence[Item]) -> None:
        waiting = deque(pieces)

        def drain() -> None:
            try:
                while True:
                    try:
                        piece = waiting.popleft()
                    except IndexError:
                        return
                    check_wanted()
                    work(piece)
            finally:
                waiting.clear()  # after a failure, the other threads stop too

        if self._pool is None:
            drain()
            return
        count = min(self.threads, len(pieces)) - 1
        helpers = [self._pool.submit(copy_context().run, drain) for _ in range(count)]
        try:
            drain()
        finally:
            for helper in helpers:
                if not helper.cancel():
                    helper.result()

    def run_blocks(
        self,
        begin: Callable[[slice], Callable[[slice], None]],
        parts: Sequence[slice],
        spans: Sequence[slice],
    ) -> None:
        """begin(blocks) does their shared work once, and returns what does one span of them."""

        def whole(part: slice) -> None:
            finish = begin(part)
            for span in spans:
                check_wanted()
                finish(span)

        if len(spans) <= 1:
            self.run(whole, parts)
            return
        begun: list[Callable[[slice], None]] = []
        # A part for each thread at a time, so that memory does not grow with the batch.
        for group in even_slices(0, len(parts), self.threads):
            self.run(lambda part: begun.append(begin(part)), parts[group])
            self.run(lambda job: job[0](job[1]), [(f, span) for f in begun for span in spans])
            begun.clear()


ALONE = Runner(1)
