"""A cell's schedule as CSV or JSON Lines: a row for each grant, with its frame and slot."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from fewbit_rx.errors import InvalidInputError, UnreadableError
from fewbit_rx.nr.carrier import Carrier
from fewbit_rx.nr.coding.codeword import plan_codeword
from fewbit_rx.nr.grant import Grant
from fewbit_rx.nr.rules import read_grant
from fewbit_rx.recordings.nr.cell_file import GRANT, CellFile
from fewbit_rx.recordings.nr.rows import read_rows
from fewbit_rx.recordings.nr.spelling import typed
from fewbit_rx.runtime.inputs.checks import one_of, refuse
from fewbit_rx.uplink.harq import Process, process_of

TIMING = ("frame", "slot_number", "harq_id", "new_data")
COLUMNS = (*TIMING, *GRANT)
FRAME_NUMBERS = 1024  # the system frame number wraps here (TS 38.331, MIB)
REORDERED_FRAMES = 8  # by which a log's rows may be out of order across that wrap
SOME_BLOCK_SIZE = 24  # with which the rest of a grant can be checked


class Transmission(NamedTuple):
    frame: int  # as the schedule states it
    rnti: int
    grant: Grant | None  # None for a retransmission whose size is in no earlier row
    process: Process | None
    is_new: bool


Schedule = dict[int, list[Transmission]]  # by the slot's index, in order


@dataclass(frozen=True)
class _Checked:
    grant: Grant
    sizes: dict[str, int]  # which its retransmissions inherit


def read_schedule_file(
    path: Path, cell: CellFile, first_frame: int | None, warn: Callable[[str], None]
) -> Schedule:
    """Indices count from slot 0 of `first_frame`, which by default is the schedule's first."""
    carrier, uplink_slots = cell.carrier, cell.uplink_slots
    reader, schedule, line = _Reader(cell, carrier), Schedule(), 0
    timed: list[tuple[int, int, int, tuple[tuple[str, Any], ...]]] = []
    alike: dict[Any, Any] = {}  # most rows differ only in their time, and can share the rest
    try:
        frames = _Frames()
        for line, cells in read_rows(path, COLUMNS, warn):
            row = {name: typed(name, value) for name, value in cells.items()}
            frame = one_of("frame", row.pop("frame", None) or 0, range(1 << 31))
            number = one_of(
                "slot_number", row.pop("slot_number", None), range(carrier.slots_per_frame)
            )
            if number not in uplink_slots:
                raise refuse("slot_number", f"is {number}, which is not among uplink_slots")
            keys = tuple((name, _hashable(v)) for name, v in row.items() if v is not None)
            index = frames.unwrapped(frame) * carrier.slots_per_frame + number
            timed.append((index, line, frame, alike.setdefault(keys, keys)))
        if not timed:
            raise UnreadableError(f"{path} lists no grant")
        timed.sort()
        origin = frames.first(timed[0][0] // carrier.slots_per_frame, first_frame)
        for index, line, frame, keys in timed:  # noqa: B007
            slot = schedule.setdefault(index - origin * carrier.slots_per_frame, [])
            slot.append(sent := reader.transmission(frame, dict(keys)))
            if sent.process and [each.process for each in slot].count(sent.process) > 1:
                raise refuse("rnti", f"{sent.rnti} has this harq_id twice in one frame and slot")
    except InvalidInputError as error:
        raise InvalidInputError(f"in {path}, line {line}, {error}", error.field) from error
    return schedule


def _hashable(value: object) -> object:
    if isinstance(value, list):
        return tuple(map(_hashable, value))
    return str(value) if isinstance(value, dict) else value


class _Frames:
    """Counts on where the frame numbers wrap."""

    def __init__(self) -> None:
        self._last, self._wraps, self._is_counted = 0, 0, False

    def unwrapped(self, frame: int) -> int:
        self._is_counted |= frame >= FRAME_NUMBERS
        step, self._last = frame - self._last, frame
        if not self._is_counted and step < -FRAME_NUMBERS // 2:
            self._wraps += 1
        elif self._wraps and step > FRAME_NUMBERS - REORDERED_FRAMES:
            self._wraps -= 1
        return frame + FRAME_NUMBERS * self._wraps

    def first(self, earliest: int, stated: int | None) -> int:
        """A stated frame counts as the one of that number that is nearest to the schedule."""
        if stated is None or self._is_counted:
            return earliest if stated is None else stated
        middle = (earliest + self._last + FRAME_NUMBERS * self._wraps) // 2
        lowest = min(middle - FRAME_NUMBERS // 2, earliest)
        return lowest + (stated - lowest) % FRAME_NUMBERS


class _Reader:
    """Checks rows in the order of their times."""

    def __init__(self, cell: CellFile, carrier: Carrier) -> None:
        self._cell, self._carrier = cell, carrier
        self._checked: dict[tuple[tuple[str, Any], ...], _Checked] = {}
        self._sizes: dict[Process | None, dict[str, int]] = {}

    def transmission(self, frame: int, row: dict[str, Any]) -> Transmission:
        row = self._cell.grant_defaults(row.get("rnti")) | row
        process, is_new = process_of(row)
        keys = {name: _hashable(value) for name, value in row.items() if name not in TIMING}
        keys = keys if is_new else self._sizes.get(process, {}) | keys
        try:
            checked = self._check(keys)
        except InvalidInputError as error:
            if is_new or process is None or error.field != "mcs" or "tb_size" in keys:
                raise
            # A log may start between a block's first transmission and its next.
            self._check(keys | {"tb_size": SOME_BLOCK_SIZE})
            return Transmission(frame, process[0], None, process, is_new)
        if is_new:
            self._sizes[process] = checked.sizes
        return Transmission(frame, checked.grant.rnti, checked.grant, process, is_new)

    def _check(self, keys: dict[str, Any]) -> _Checked:
        if (key := tuple(keys.items())) not in self._checked:
            codeword = plan_codeword(read_grant(keys, self._carrier))
            sizes = {}
            if codeword.transmission:
                parts = codeword.transmission.segmentation
                sizes = {"tb_size": parts.size, "base_graph": parts.base_graph}
            self._checked[key] = _Checked(codeword.grant, sizes)
        return self._checked[key]
