"""A cell's schedule as CSV or JSON Lines: a row for each grant, with its frame and slot."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fewbit_rx.errors import FewbitError, InvalidInputError, UnreadableError, quoted
from fewbit_rx.nr.carrier import Carrier
from fewbit_rx.nr.schedule import SHARED_DMRS, shared_dmrs
from fewbit_rx.phy.arrays import Array
from fewbit_rx.recordings.nr.cell_file import CellFile
from fewbit_rx.recordings.nr.grants import frames
from fewbit_rx.recordings.nr.grants.columns import is_column, row_reader
from fewbit_rx.recordings.nr.grants.rows import read_rows
from fewbit_rx.recordings.nr.grants.transmissions import GrantReader, Keys, hashable, read_ndi
from fewbit_rx.recordings.nr.pipeline import Transmission
from fewbit_rx.runtime.inputs.checks import one_of, refuse
from fewbit_rx.uplink.slots import check_crowding

Schedule = dict[int, list[Transmission]]  # by the slot's index, in order


class _Row(NamedTuple):
    line: int
    entry: int
    frame: int
    slot_number: int
    keys: Keys

    @property
    def place(self) -> str:
        return _place(self.line, self.entry)


def read_schedule_file(
    path: Path, cell: CellFile, first_frame: int | None, warn: Callable[[str], None]
) -> Schedule:
    """Indices count from slot 0 of `first_frame`, which by default is the schedule's first."""
    carrier, rows = cell.carrier, list(_rows(path, cell, warn))
    if not rows:
        raise UnreadableError(f"{path} lists no grant")
    numbers, slot_numbers = np.array([(row.frame, row.slot_number) for row in rows]).T
    names = {name for keys in {row.keys for row in rows} for name, _ in keys}
    with _naming(path):
        others = (slot_numbers if name is None else _column(rows, name) for name in (None, *names))
        counted = frames.count_frames(numbers, _column(rows, "rnti"), others)
    origin = frames.first_frame(counted, numbers.max() < frames.CYCLE, first_frame)
    indices = ((counted - origin) * carrier.slots_per_frame + slot_numbers).tolist()
    order = sorted(range(len(rows)), key=indices.__getitem__)
    with _naming(path):
        news = read_ndi([rows[number].keys for number in order]) if "ndi" in names else []
    reader, schedule, stated = GrantReader(cell), Schedule(), iter(news)
    for index, members in groupby(order, indices.__getitem__):
        own, schedule[index] = [rows[number] for number in members], []
        for row in own:
            with _naming(path, row.place):
                keys = dict(row.keys) | ({"new_data": next(stated)} if news else {})
                sent = reader.transmission(row.frame, keys)
                if sent.process and sent.process in (each.process for each in schedule[index]):
                    raise refuse(
                        "rnti", f"{sent.rnti} has this harq_id twice in one frame and slot"
                    )
                schedule[index].append(sent)
        _check_slot(path, carrier.later(index - carrier.slot_number), own, schedule[index])
    return schedule


def _place(line: int, entry: int) -> str:
    return f"line {line}" + f", entry {entry}" * (entry > 1)


@contextmanager
def _naming(*places: object) -> Iterator[None]:
    try:
        yield
    except FewbitError as error:
        raise type(error)(f"in {', '.join(map(str, places))}, {error}", error.field) from error


def _rows(path: Path, cell: CellFile, warn: Callable[[str], None]) -> Iterator[_Row]:
    ignore = cache(lambda name: warn(f"in {path}, the column {quoted(name)} was ignored"))
    reader_of, alike = cache(partial(row_reader, ignore=ignore)), dict[Keys, Keys]()
    uplink_slots, numbers = cell.uplink_slots, range(cell.carrier.slots_per_frame)
    for line, entry, names, values in read_rows(path, is_column):
        with _naming(path, _place(line, entry)):
            if len(values) != len(names):
                raise InvalidInputError(f"there are {len(values)} cells, for {len(names)} columns")
            row = reader_of(names)(values)
            frame = one_of("frame", row.pop("frame", 0), range(1 << 31))
            number = one_of("slot_number", row.pop("slot_number", None), numbers)
            if number not in uplink_slots:
                raise refuse("slot_number", f"is {number}, which is not among uplink_slots")
        keys = tuple((name, hashable(value)) for name, value in row.items())
        yield _Row(line, entry, frame, number, alike.setdefault(keys, keys))


def _column(rows: Sequence[_Row], name: str) -> Array:
    """A number for each row, which is the same where the field's value is."""
    numbers: dict[object, int] = {}
    return np.array([numbers.setdefault(dict(row.keys).get(name), len(numbers)) for row in rows])


def _check_slot(
    path: Path, slot: Carrier, rows: Sequence[_Row], sent: Sequence[Transmission]
) -> None:
    places = [row.place for row, each in zip(rows, sent, strict=True) if each.grant]
    grants = [each.grant for each in sent if each.grant]
    with _naming(path):
        check_crowding(slot, grants, f"the slot of {rows[0].place}")
    if shared := shared_dmrs(slot, grants):
        earlier, later, port = shared
        with _naming(path, places[later]):
            raise refuse("dmrs_ports", SHARED_DMRS.format(port, places[earlier]))
