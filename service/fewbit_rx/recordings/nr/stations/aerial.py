"""The `fh` and `fapi` tables of NVIDIA Aerial's Data Lake, as parquet files.

A row of `fh` is one cell's grid in one slot, and a row of `fapi` is a grant. Only a few grids are
held at a time.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from fewbit_rx.errors import InvalidInputError, UnreadableError
from fewbit_rx.nr.carrier import CELL_IDS, Carrier
from fewbit_rx.nr.numerology import FRAME_SECONDS, PRB, SPACINGS_KHZ, SYMBOLS
from fewbit_rx.nr.rules import read_grid_carrier
from fewbit_rx.phy.arrays import Array, from_pairs
from fewbit_rx.recordings.nr.cell_file import CellFile
from fewbit_rx.recordings.nr.grants.columns import from_fapi
from fewbit_rx.recordings.nr.stations import records
from fewbit_rx.recordings.nr.stations.records import Noted, Record

PRBS = 273  # of every grid, whatever the carrier's width
TIME, CELL, VALUES = "TsTaiNs", "CellId", "fhData"
GRANT_COLUMNS = (TIME, "SFN", "Slot", "rnti", "rbStart", "rbSize")
NOT_SET = -1
GRIDS_AT_ONCE, GRANTS_AT_ONCE, READ_BYTES = 4, 4096, 1 << 20
HAS_CONTROL, HAS_PHASE_TRACKING = 2, 4  # bits of pduBitmap
OBSTACLES = {
    "FrequencyHopping": records.HOPPING,
    "CyclicPrefix": records.EXTENDED_PREFIX,
    "uplinkFrequencyShift7p5khz": records.SHIFTED,
}
Row = dict[str, Any]


class AerialTables:
    unit = "row"

    def __init__(self, fh: Path, fapi: Path | None, cell: CellFile | None) -> None:
        if fapi is None:
            raise InvalidInputError(f"{fh} needs its table of grants; give --grants fapi.parquet")
        self._grids, self._fapi = _Grids(fh), _by_time(fapi)
        self.length, self.warnings = self._grids.count, list[str]()
        self.mismatch = f"{fh} and {fapi} do not belong together"
        if not self._grids.by_time.keys() & set(self._fapi[TIME].to_pylist()):
            raise InvalidInputError(f"{self.mismatch}: they have no {TIME} in common")
        (first,) = self._fapi.slice(0, 1).to_pylist()
        spacing = dict(enumerate(SPACINGS_KHZ)).get(first.get("SubcarrierSpacing"), 30)
        self._keys = {"subcarrier_spacing_khz": spacing} | (cell.carrier_keys if cell else {})
        self._keys |= {"carrier_prbs": PRBS}
        self.carrier, self._start = read_grid_carrier(**self._keys), first[TIME]

    def __iter__(self) -> Iterator[Record]:
        batches = self._fapi.to_batches(GRANTS_AT_ONCE)
        rows = (row for batch in batches for row in batch.to_pylist())
        for time, in_slot in groupby(rows, lambda row: row[TIME]):
            heard, by_cell = self._grids.by_time.get(time, {}), defaultdict(list)
            for row in in_slot:
                stated = {name: v for name, v in row.items() if v is not None and v != NOT_SET}
                by_cell[self._cell_of(stated)].append(stated)
            for cell in sorted(by_cell, key=lambda cell: heard.get(cell, 0)):
                yield self._record(time, cell, heard.get(cell), by_cell[cell])

    def _cell_of(self, row: Row) -> int:
        """Older tables name no cell in a grant, but a cell scrambles with its identity."""
        cells = self._grids.cells
        if CELL in row and self._grids.names_cells:
            return int(row[CELL])
        identities = (row.get(name) for name in ("dataScramblingId", "ulDmrsScramblingId"))
        return next((n for n in identities if n in cells), min(cells) if len(cells) == 1 else -1)

    def _record(self, time: int, cell: int, place: int | None, rows: list[Row]) -> Record:
        carrier, per_frame, first = self._carrier(rows[0]), self.carrier.slots_per_frame, rows[0]
        grants = [_noted(row, carrier) for row in rows if "rnti" in row]
        if first.get("Slot") in range(per_frame):
            carrier = replace(carrier, slot_number=first["Slot"], cell_id=cell % CELL_IDS)
        else:
            grants = [Noted(each.rnti, None, None, records.DAMAGED_ENTRY) for each in grants]
        index = round((time - self._start) * 1e-9 / FRAME_SECONDS * per_frame)
        span, grid = (
            (range(0), None) if place is None else (range(place, place + 1), self._grids[place])
        )
        named = cell if len(self._grids.cells) > 1 else None
        return Record(index, first.get("SFN", 0), span, carrier, grid, grants, named)

    def _carrier(self, row: Row) -> Carrier:
        """FAPI has 3300 for a DC outside the carrier, and 3301 for an unknown one."""
        centre = row.get("txDirectCurrentLocation")
        if centre not in range(PRB * PRBS) or "fft_size" in self._keys:
            return self.carrier
        return read_grid_carrier(**{"dc_subcarrier": centre} | self._keys)


def _noted(row: Row, carrier: Carrier) -> Noted:
    failed = row.get("tbCrcFail", row.get("tbCrcStatus"))
    noted = Noted(row["rnti"], None, None if failed is None else not failed)
    is_new = False if row.get("rvIndex") else row.get("newDataIndicator")
    noted = noted._replace(harq_id=row.get("harqProcessID"), new_data=is_new and bool(is_new))
    flags = row.get("pduBitmap", 1)
    obstacles = [words for name, words in OBSTACLES.items() if row.get(name)]
    if obstacles or flags & HAS_PHASE_TRACKING:
        return noted._replace(obstacle=[*obstacles, records.PHASE_TRACKING][0])
    # Aerial's 0 is CP-OFDM, unlike FAPI's. Its rate is the first transmission's, unlike its MCS.
    pdu = row | {"TransformPrecoding": int(not row.get("TransformPrecoding"))}
    spare = ("mcsIndex", "mcsTable") if row.get("qamModOrder") else ()
    try:
        keys = from_fapi({n: v for n, v in pdu.items() if n not in spare}, carrier.first_crb)
    except InvalidInputError:
        return noted._replace(obstacle=records.DAMAGED_ENTRY)
    keys = {name: value for name, value in keys.items() if name not in ("harq_id", "new_data")}
    is_unsized = bool(flags & HAS_CONTROL) and not {"harq_ack_bits", "csi1_bits"} & keys.keys()
    if is_unsized and keys.get("uci_only"):
        return noted._replace(obstacle=records.UNSIZED_CONTROL)
    return noted._replace(keys=keys, obstacle=records.UNSIZED_CONTROL * is_unsized)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        raise UnreadableError(f"{path} cannot be read as a parquet table: {error}") from error


def _opened(path: Path, needed: tuple[str, ...], table: str) -> Any:
    file = pq.ParquetFile(path, buffer_size=READ_BYTES, pre_buffer=False)
    if missing := [name for name in needed if name not in file.schema_arrow.names]:
        raise UnreadableError(
            f"{path} has no column {missing[0]}, so it is not Aerial's {table} table; the command "
            "takes fh.parquet --grants fapi.parquet"
        )
    return file


def _timed(table: Any) -> Any:
    """With its times as whole nanoseconds."""
    times = table[TIME]
    if not pa.types.is_integer(times.type):
        zone = times.type.tz if pa.types.is_timestamp(times.type) else None
        times = times.cast(pa.timestamp("ns", zone))
    return table.set_column(table.column_names.index(TIME), TIME, times.cast(pa.int64()))


def _by_time(path: Path) -> Any:
    """The grants' plain columns, without their blocks. They take about 100 bytes a grant."""
    with _reading(path):
        file = _opened(path, GRANT_COLUMNS, "fapi")
        kinds = (pa.types.is_integer, pa.types.is_boolean, pa.types.is_floating)
        names = [f.name for f in file.schema_arrow if any(is_kind(f.type) for is_kind in kinds)]
        table = _timed(file.read(list({*names, TIME})))
        return table.filter(table[TIME].is_valid()).sort_by(TIME)


class _Grids:
    """The rows of `fh`. They are read fastest in their order."""

    def __init__(self, path: Path) -> None:
        with _reading(path):
            self._file = file = _opened(path, (TIME, VALUES), "fh")
            self.names_cells = CELL in file.schema_arrow.names
            index = _timed(file.read([TIME, CELL][: 1 + self.names_cells])).to_pydict()
        self.count, cells = len(index[TIME]), index.get(CELL) or [0] * len(index[TIME])
        self.cells = {cell or 0 for cell in cells}
        self.by_time: Mapping[int, dict[int, int]] = defaultdict(dict)
        for row, (time, cell) in enumerate(zip(index[TIME], cells, strict=True)):
            self.by_time[time][cell or 0] = row
        groups = (file.metadata.row_group(n).num_rows for n in range(file.num_row_groups))
        self._firsts = np.cumsum([0, *groups])
        self._batches: Iterator[Any] = iter(())
        self._group, self._rows, self._batch = -1, range(0), None

    def __getitem__(self, row: int) -> Array | None:
        """complex64 [N, 14, F]. Its length says how many antennas it has; nRxAnt may be wrong."""
        group = int(np.searchsorted(self._firsts, row, "right")) - 1
        try:
            if group != self._group or row < self._rows.start:
                self._batches = self._file.iter_batches(GRIDS_AT_ONCE, [group], [VALUES], False)
                self._group, self._rows = group, range(self._firsts[group], self._firsts[group])
            while row >= self._rows.stop:
                self._batch = next(self._batches)[0]
                self._rows = range(self._rows.stop, self._rows.stop + len(self._batch))
        except (pa.ArrowException, OSError, StopIteration):
            self._group = -1
            return None
        return _as_grid(getattr(self._batch[row - self._rows.start], "values", None))  # type: ignore[index]


def _as_grid(listed: Any) -> Array | None:
    values = np.zeros(0) if listed is None else listed.to_numpy(zero_copy_only=False)
    if (
        values.dtype.kind not in "iuf"
        or not values.size
        or values.size % (2 * SYMBOLS * PRB * PRBS)
    ):
        return None
    if values.dtype.kind != "f":  # newer tables hold the bits of float16
        values = values.astype(np.int16).view(np.float16)
    return from_pairs(values.reshape(-1, SYMBOLS, PRB * PRBS, 2))
