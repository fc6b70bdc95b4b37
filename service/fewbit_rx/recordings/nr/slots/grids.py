"""Recordings that hold resource grids, whose slots need not be searched for."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fewbit_rx.errors import InvalidInputError
from fewbit_rx.nr.carrier import CARRIER_FIELDS, Carrier
from fewbit_rx.nr.numerology import FRAME_SECONDS, PRB, SYMBOLS
from fewbit_rx.phy.arrays import Array, from_pairs, is_sample
from fewbit_rx.recordings import damage
from fewbit_rx.recordings.nr.grants.frames import CYCLE
from fewbit_rx.recordings.nr.pipeline import GrantSource, Slot
from fewbit_rx.recordings.nr.slots.losses import Losses
from fewbit_rx.recordings.readers.arrays import load_named
from fewbit_rx.recordings.readers.opening import is_array_file
from fewbit_rx.recordings.readers.variables import open_variables
from fewbit_rx.runtime.inputs.checks import integers, numeric_array, refuse
from fewbit_rx.uplink.grids import Grids

VARIABLES = ("grid", "frame", "slot_number", "exponents", "mantissa_bits")


class GridSlots(ABC):
    """What every source of grids accounts for. A position counts its `unit`."""

    unit = "row"
    length: int | None = None  # the last position, if that is known
    most_slots = 0  # if that is known

    def __init__(self, carrier: Carrier) -> None:
        self.carrier, self.losses, self.position, self.seconds = carrier, Losses(self.unit), 0, 0.0
        self.passed: Callable[[int], None] = lambda _: None  # hears how far the work has come
        self._first_index: int | None = None
        self._end = 0  # of the slot that was given last

    @property
    def warnings(self) -> list[str]:
        return self.losses.warnings

    def why_none(self, is_scheduled: bool) -> str:
        return "none of the file's grids has " + ("a grant" if is_scheduled else "this cell's DMRS")

    @abstractmethod
    def __iter__(self) -> Iterator[Slot]: ...

    def settle(self, loss: str) -> None:
        if loss:
            self.losses.add(self.position, self._end, loss)
        self.position = self._end
        self.passed(self.position)

    def _slot(
        self, index: int, frame: int, span: range, carrier: Carrier, grid: Array, **more: Any
    ) -> Slot:
        """`span` is where it lies in the file."""
        self._first_index = index if self._first_index is None else self._first_index
        each = FRAME_SECONDS / carrier.slots_per_frame
        self.position, self._end = span.start, span.stop
        self.seconds = (index - self._first_index + 1) * each
        fields = {name: getattr(carrier, name) for name in CARRIER_FIELDS}
        place = f"frame {frame}, slot {carrier.slot_number}"
        return Slot(index, span.start, self.seconds - each, place, fields, grid, **more)


def holds_grids(paths: Sequence[Path]) -> bool:
    """Whether they are one array file with `grid`, and without `y`."""
    if len(paths) > 1 or not is_array_file(paths[0]):
        return False
    with open_variables(paths[0]) as variables:
        names = {name.split(".")[-1] for name in variables}
    return "grid" in names and "y" not in names


@dataclass(frozen=True)
class GridFile:
    grids: Array  # complex [B, N, 14, F]
    mantissas: Grids | None
    mantissa_bits: int | None
    frames: Array | None  # [B], as is the next
    slot_numbers: Array | None

    @classmethod
    def read(cls, path: Path, struct: str | None, carrier: Carrier) -> "GridFile":
        found = load_named(path, VARIABLES, struct)[0]
        given = numeric_array("grid", found.get("grid"), finite=False)
        is_paired = not np.iscomplexobj(given) and given.shape[-1:] == (2,)
        grids = from_pairs(given) if is_paired else given
        ends = (SYMBOLS, PRB * carrier.carrier_prbs)
        is_reversed = grids.shape[-2:] != ends  # as MATLAB's toolbox has them

        def arranged(array: Array) -> Array:
            array = array.T if is_reversed else array
            return array.reshape((1,) * (4 - array.ndim) + array.shape)

        if (grids := arranged(grids)).shape[2:] != ends or not np.iscomplexobj(grids):
            raise refuse(
                "grid",
                f"in {path} is {given.dtype.name} {list(given.shape)}; expected complex "
                f"[B, N, {SYMBOLS}, {ends[1]}] for {carrier.carrier_prbs} PRBs, or the reverse",
            )
        bits, exponents, mantissas = found.get("mantissa_bits"), found.get("exponents"), None
        if bits is not None or exponents is not None:
            exponents = arranged(numeric_array("exponents", exponents))
            mantissas = Grids.read(grids, bits, exponents, carrier)
        counts = {"frame": 1 << 31, "slot_number": carrier.slots_per_frame}
        labels = (_labels(name, found.get(name), len(grids), n) for name, n in counts.items())
        return cls(grids, mantissas, bits, *labels)

    @property
    def first_frame(self) -> int | None:
        return None if self.frames is None else int(self.frames[0])

    def indices(self, carrier: Carrier, scheduled: Sequence[int]) -> Array:
        """Each row's slot, from the first one's frame on. Rows without numbers are the slots of
        the schedule if there are just so many, and else they follow one another."""
        count, per_frame, numbers = len(self.grids), carrier.slots_per_frame, self.slot_numbers
        if numbers is None and self.frames is not None:
            raise refuse("slot_number", "is missing, and frame alone does not place the grids")
        if numbers is None and len(scheduled) == count:
            return np.array(scheduled)
        if numbers is None or len(numbers) < count:
            return np.arange(count) + (carrier.slot_number if numbers is None else numbers[0])
        steps: Array = np.diff(numbers) <= 0
        if self.frames is not None and len(self.frames) == count:
            steps = np.diff(self.frames)
            steps = steps % CYCLE if self.frames.max() < CYCLE else steps
        found: Array = np.cumsum([0, *steps]) * per_frame + numbers
        if (np.diff(found) <= 0).any():
            raise InvalidInputError("frame and slot_number do not list the grids in time order")
        return found


def _labels(name: str, value: object, rows: int, count: int) -> Array | None:
    if value is None:
        return None
    found = integers(name, value)
    if len(found) not in (1, rows) or found.min() < 0 or found.max() >= count:
        raise refuse(
            name, f"must be one number from 0 to {count - 1}, or one for each of {rows} grids"
        )
    return found


class ArrayGrids(GridSlots):
    def __init__(
        self, file: GridFile, carrier: Carrier, indices: Array, grants: GrantSource
    ) -> None:
        super().__init__(carrier)
        self._file, self._indices, self._grants = file, indices.tolist(), grants
        self.length = self.most_slots = len(indices)

    def __iter__(self) -> Iterator[Slot]:
        file = self._file
        for row, index in enumerate(self._indices):
            if not (sent := self._grants.at(index)):
                continue
            grid, fields = file.grids[row], None
            if (words := file.mantissas) and words.exponents is not None:
                grid = words.decode()(row).values
                fields = {"grid": words.pairs[row], "exponents": words.exponents[row]}
                fields |= {"mantissa_bits": np.asarray(file.mantissa_bits)}
            carrier = self.carrier.later(index - self.carrier.slot_number)
            span = range(row, row + 1)
            slot = self._slot(index, sent[0].frame, span, carrier, grid, mantissas=fields)
            if is_sample(grid).all():
                yield slot
            else:
                self.settle(damage.NOT_FINITE)
