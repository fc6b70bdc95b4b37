"""From frame numbers, which wrap every 10.24 s, to a count of frames that goes on."""

from collections.abc import Iterable

import numpy as np

from fewbit_rx.errors import InvalidInputError
from fewbit_rx.phy.arrays import Array

CYCLE = 1024  # the system frame number wraps here (TS 38.331, MIB)
REORDERED = 64  # frames by which the rows of a log in time order may still lag
OUTSTANDING = 8  # times the next longest pause: the pause between a schedule's end and its start


def count_frames(frames: Array, users: Array, columns: Iterable[Array]) -> Array:
    """Each row's frame, in whatever order the rows are. `columns` hold their other values.

    Rows in time order show each wrap, however many there are. Rows in another order show none, so
    they must fit into one cycle, which starts after the one long pause in their numbers.
    """
    if frames.max() >= CYCLE or np.ptp(frames) <= CYCLE // 2:
        return frames
    used = np.unique(frames)
    pauses = np.diff(used, prepend=used[-1] - CYCLE)
    first, (usual, longest) = used[pauses.argmax()], np.sort(pauses)[-2:]
    in_one_cycle: Array = first + (frames - first) % CYCLE
    is_clear = longest >= OUTSTANDING * usual
    if (np.diff(frames) >= 0).all():  # either nothing wraps, or they were sorted by their numbers
        return in_one_cycle if is_clear else frames
    steps = (np.diff(frames) + CYCLE // 2) % CYCLE - CYCLE // 2
    in_row_order = np.cumsum([frames[0], *steps])
    if not np.ptp(in_row_order - in_one_cycle):
        return in_one_cycle
    is_in_time = any(_lag(way * in_row_order) <= REORDERED for way in (1, -1))
    is_sorted = _is_grouped(users) or any(_jumps_between_groups(c, steps) for c in columns)
    if is_in_time and not is_sorted:
        return in_row_order
    if is_clear:
        return in_one_cycle
    raise InvalidInputError(
        "the frame numbers wrap, and the rows may not be in time order, so their times are "
        "ambiguous; list them in time order, or count the frames on past 1023"
    )


def first_frame(counted: Array, is_wrapped: bool, stated: int | None) -> int:
    """A stated number stands for the frame of that number that is nearest to the schedule."""
    earliest = int(counted.min())
    if stated is None or not is_wrapped:
        return earliest if stated is None else stated
    lowest = min((earliest + int(counted.max()) - CYCLE) // 2, earliest)
    return lowest + (stated - lowest) % CYCLE


def _lag(times: Array) -> int:
    return int((np.maximum.accumulate(times) - times).max())


def _is_grouped(column: Array) -> bool:
    """Whether it has several values, each in one run of rows, as after sorting by it."""
    return 1 < len(np.unique(column)) == 1 + np.count_nonzero(np.diff(column))


def _jumps_between_groups(column: Array, steps: Array) -> bool:
    """A setting that changes once in a log has groups too, but there time goes on as usual."""
    between, sizes = np.diff(column) != 0, abs(steps)
    return _is_grouped(column) and sizes[between].max() > 2 * sizes[~between].max(initial=1)
