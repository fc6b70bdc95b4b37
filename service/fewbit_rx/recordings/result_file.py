"""A result that grows on disk, so that a long recording's never sits in memory."""

import math
import pickle
import tempfile
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from fewbit_rx.errors import InvalidInputError, WriteError
from fewbit_rx.files import atomic_file, naming_file
from fewbit_rx.phy.arrays import Array
from fewbit_rx.recordings import large_mat
from fewbit_rx.recordings.readers.opening import holds_arrays

MAT_VARIABLE_BYTES = 2**31
HELD_BYTES = 8 << 20  # of a variable that is written to a .mat file in one piece
# Small parts are joined first, since spooling one takes as long as decoding a small grant.
PART_BYTES, MOST_WAITING = 1 << 16, 256


class Column:
    """An array that grows along its first axis. Shorter rows are padded with zeros."""

    def __init__(self, spool: IO[bytes], like: Array) -> None:
        self._spool, self._parts = spool, 0
        self.dtype, self.rows, self.row_shape = like.dtype, 0, like.shape[1:]
        self._waiting, self._waiting_bytes = list[Array](), 0  # parts of one shape and type

    @property
    def row_bytes(self) -> int:
        return math.prod(self.row_shape) * self.dtype.itemsize

    def extend(self, rows: Array) -> None:
        last = self._waiting[-1] if self._waiting else None
        if last is None or last.shape[1:] != rows.shape[1:] or last.dtype != rows.dtype:
            self.flush()
            self.row_shape = tuple(map(max, self.row_shape, rows.shape[1:]))
            self.dtype = np.promote_types(self.dtype, rows.dtype)
        self._waiting.append(rows.copy())
        self.rows, self._waiting_bytes = self.rows + len(rows), self._waiting_bytes + rows.nbytes
        if self._waiting_bytes > PART_BYTES or len(self._waiting) == MOST_WAITING:
            self.flush()

    def flush(self) -> None:
        if self._waiting:
            pickle.dump(np.concatenate(self._waiting), self._spool, pickle.HIGHEST_PROTOCOL)
            self._waiting, self._waiting_bytes, self._parts = [], 0, self._parts + 1

    def fill(self, rows: int) -> None:
        """With rows of zeros, up to so many."""
        while self.rows < rows:
            missing = min(rows - self.rows, max(1, HELD_BYTES // (self.row_bytes or 1)))
            self.extend(np.zeros((missing, *[0] * len(self.row_shape)), self.dtype))

    def parts(self) -> Iterator[Array]:
        self._spool.seek(0)
        for _ in range(self._parts):
            rows = pickle.load(self._spool)  # only this object has ever written the file
            part = np.zeros((len(rows), *self.row_shape), self.dtype)
            part[tuple(map(slice, rows.shape))] = rows
            yield part


class ResultFile:
    def __init__(self, path: Path, most_rows: int | None, batched: bool) -> None:
        """`most_rows` is None for a stream of unknown length. It may also be set later."""
        if not holds_arrays(path):
            raise InvalidInputError(f"--out is {path}; expected a name that ends in .npz or .mat")
        self._matlab = path.suffix.lower() == ".mat"
        if self._matlab and most_rows is None:
            raise InvalidInputError("a stream could pass a .mat file's 2 GiB; write .npz")
        path.parent.mkdir(parents=True, exist_ok=True)
        self._path, self.most_rows, self._batched = path, most_rows or 0, batched
        self._spools, self._columns, self._whole = (
            ExitStack(),
            dict[str, Column](),
            dict[str, Array](),
        )
        self._by_block: set[str] = set()
        self._failure: WriteError | None = None
        self.rows = 0

    def append(self, fields: Mapping[str, Any]) -> None:
        """Arrays grow along their first axis; single values are kept from the first reply."""
        arrays = {name: np.asarray(value) for name, value in fields.items()}
        grown = {name: array for name, array in arrays.items() if array.ndim}
        for name, array in grown.items() if self._matlab else ():
            held = self._columns[name].row_shape if name in self._columns else array.shape[1:]
            row_bytes = array.itemsize * math.prod(map(max, held, array.shape[1:]))
            if row_bytes * max(self.most_rows, self.rows + len(array)) >= MAT_VARIABLE_BYTES:
                raise InvalidInputError(f"{name} would pass a .mat file's 2 GiB; write .npz")
        with self._spooling():
            for name, array in grown.items():
                column = self._column(name, array)
                column.fill(self.rows)
                column.extend(array)
        self._whole = {name: a for name, a in arrays.items() if not a.ndim} | self._whole
        self._by_block |= grown.keys()
        self.rows += max(map(len, grown.values()), default=0)

    def lose(self, start: int, stop: int, cause: str) -> None:
        """Note a stretch of the recording that gave no result."""
        with self._spooling():
            for name, row in (("lost", [start, stop]), ("lost_causes", cause)):
                self._column(name, rows := np.array([row])).extend(rows)

    def add(self, name: str, array: Array) -> None:
        """A whole array that is not one entry a block."""
        self._whole[name] = array

    def commit(self) -> None:
        with self._spooling():
            for name in self._by_block:
                self._columns[name].fill(self.rows)
            for column in self._columns.values():
                column.flush()
        with atomic_file(self._path) as temporary, temporary.open("wb") as file:
            (self._write_mat if self._matlab else self._write_npz)(file)

    def close(self) -> None:
        with suppress(OSError):  # what a full disk has left in their buffers is not wanted
            self._spools.close()

    @contextmanager
    def _spooling(self) -> Iterator[None]:
        """After a failed write the columns no longer agree, so nothing more can be written."""
        if self._failure:
            raise self._failure
        try:
            with naming_file(self._path):
                yield
        except WriteError as error:
            self._failure = error
            raise

    def _column(self, name: str, like: Array) -> Column:
        if name not in self._columns:
            # It has no name in the folder, so nothing is left behind however the process ends.
            spool = self._spools.enter_context(tempfile.TemporaryFile(dir=self._path.parent))  # noqa: SIM115
            self._columns[name] = Column(spool, like)
        return self._columns[name]

    def _shape(self, name: str) -> tuple[int, ...]:
        column = self._columns[name]
        keeps_axis = self._batched or name not in self._by_block
        return (column.rows,) * keeps_axis + column.row_shape

    def _write_npz(self, file: IO[bytes]) -> None:
        with zipfile.ZipFile(file, "w") as archive:
            for name, array in self._whole.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    npy.write_array(member, np.asarray(array))
            for name, column in self._columns.items():
                header = {"descr": npy.dtype_to_descr(column.dtype), "fortran_order": False}
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    npy.write_array_header_1_0(member, header | {"shape": self._shape(name)})
                    for part in column.parts():
                        member.write(part.tobytes())

    def _write_mat(self, file: IO[bytes]) -> None:
        from scipy.io import savemat

        small, large = dict(self._whole), {}
        for name, column in self._columns.items():
            is_large = column.rows * column.row_bytes > HELD_BYTES and column.rows > 1
            if is_large and column.dtype.kind != "U":
                large[name] = column
            else:
                small[name] = np.concatenate([*column.parts()]).reshape(self._shape(name))
        savemat(file, small, oned_as="column")
        for name, column in large.items():
            large_mat.append_variable(file, name, column.dtype, self._shape(name), column.parts())
