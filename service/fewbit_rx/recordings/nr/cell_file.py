"""The TOML file that describes a cell: its carrier, and one allocation or a schedule's defaults."""

import dataclasses
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from fewbit_rx.errors import InvalidInputError, UnreadableError, quoted
from fewbit_rx.nr.carrier import CARRIER_RANGE_HZ, Carrier
from fewbit_rx.nr.coding.transport import Coding
from fewbit_rx.nr.grant import Grant
from fewbit_rx.nr.pusch import Pusch
from fewbit_rx.nr.rules import read_carrier, read_grid_carrier, read_pusch
from fewbit_rx.phy.adc import WIDEBAND_STEP
from fewbit_rx.recordings.nr.spelling import known_names, typed
from fewbit_rx.recordings.readers.text import read_text
from fewbit_rx.runtime.inputs.checks import integers, one_of, refuse

CARRIER, GRID, GRANT = ([f.name for f in dataclasses.fields(k)] for k in (Carrier, Pusch, Grant))
OPTIONS = ("adc_bits", "modulation", "encoding", "snr_db", "rounds", "outputs", "llr_positive")
CODING = ("mcs", "rnti", "mcs_table", "data_scrambling_id", "x_overhead")


@dataclass(frozen=True)
class Cell:
    """One allocation for all users."""

    pusch: Pusch
    adc_bits: int | None  # None at full resolution
    options: dict[str, Any]  # the rest of OPTIONS, where they are stated
    coding: Coding | None


@dataclass(frozen=True)
class CellFile:
    path: Path
    fields: dict[str, Any]

    @classmethod
    def read(cls, path: Path) -> "CellFile":
        try:
            stated = tomllib.loads(read_text(path))
        except (tomllib.TOMLDecodeError, UnicodeError, RecursionError) as error:
            raise UnreadableError(f"{path} is not valid TOML: {error}") from error
        with _naming(path):
            for name, value in stated.items():
                if isinstance(value, dict):
                    raise InvalidInputError(
                        f"{quoted(name)} is a table; the fields go at the top level"
                    )
            names = known_names(stated, {*GRID, *GRANT, *OPTIONS, "uplink_slots"})
            pairs = zip(names, map(typed, names, stated.values()), strict=True)
            return cls(path, {name: value for name, value in pairs if value is not None})

    def recorded_at(self, frequency: float | None) -> "CellFile":
        """The same, with a recording's centre as the default of carrier_hz."""
        if frequency is None or not CARRIER_RANGE_HZ[0] <= frequency <= CARRIER_RANGE_HZ[1]:
            return self
        return replace(self, fields={"carrier_hz": frequency} | self.fields)

    def for_grids(self) -> "CellFile":
        """The same, with the fft_size that a grid need not state."""
        with _naming(self.path):
            size = read_grid_carrier(**self._of(CARRIER)).fft_size
        return replace(self, fields=self.fields | {"fft_size": size})

    @property
    def carrier_keys(self) -> dict[str, Any]:
        return self._of(CARRIER)

    @property
    def options(self) -> dict[str, Any]:
        return {name: self.fields[name] for name in OPTIONS[1:] if name in self.fields}

    @property
    def adc_bits(self) -> int | None:
        with _naming(self.path):
            bits = self.fields.get("adc_bits")
            return (
                None if bits is None else one_of("adc_bits", bits, range(1, max(WIDEBAND_STEP) + 1))
            )

    @property
    def carrier(self) -> Carrier:
        with _naming(self.path):
            return read_carrier(**self._of(CARRIER))

    @property
    def uplink_slots(self) -> frozenset[int]:
        numbers = range(self.carrier.slots_per_frame)
        with _naming(self.path):
            stated = integers("uplink_slots", self.fields.get("uplink_slots", numbers))
            return frozenset(one_of("uplink_slots", number, numbers) for number in stated)

    def allocation(self) -> Cell:
        bits = self.adc_bits
        with _naming(self.path):
            for name in self._of(GRANT).keys() - {*GRID, *CODING, *OPTIONS}:
                raise refuse(name, "is a key of a grant, which needs a schedule; give --grants")
            pusch = read_pusch(**self._of(GRID))
            coding = _coding(self.fields, pusch) if self._of([*CODING]) else None
            if coding is None and "modulation" not in self.fields:
                raise refuse("modulation", "is missing; state it, or each user's mcs and rnti")
        return Cell(pusch, bits, self.options, coding)

    @property
    def grant_keys(self) -> dict[str, Any]:
        return self._of([name for name in GRANT if name not in OPTIONS])

    def grant_defaults(self, rnti: object) -> dict[str, Any]:
        """Where the file lists several users, a grant gets the entries of its own."""
        defaults, users = self.grant_keys, np.ravel(self.fields.get("rnti", ())).tolist()
        for name in defaults.keys() & {*CODING, *(["dmrs_ports"] if len(users) > 1 else [])}:
            values = np.ravel(defaults.pop(name)).tolist()
            if len({*values}) == 1:
                defaults[name] = values[0]
            elif len(values) != len(users):
                with _naming(self.path):
                    raise refuse(name, f"has {len(values)} values, for {len(users)} in rnti")
            elif rnti in users:
                defaults[name] = values[users.index(rnti)]
        return defaults

    def _of(self, names: list[str]) -> dict[str, Any]:
        return {name: self.fields[name] for name in names if name in self.fields}


def read_cell(path: Path) -> Cell:
    return CellFile.read(path).allocation()


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except InvalidInputError as error:
        raise InvalidInputError(f"in {path}, {error}", error.field) from error


def _coding(fields: dict[str, Any], pusch: Pusch) -> Coding:
    users = len(pusch.dmrs_ports)

    def each(name: str, allowed: range, default: int | None = None) -> tuple[int, ...]:
        values = integers(name, fields.get(name, default))
        if len(values) != users and (len(values) > 1 or name == "rnti"):
            raise refuse(name, f"has {len(values)} values, for the {users} users in dmrs_ports")
        return tuple(one_of(name, value, allowed) for value in np.resize(values, users))

    return Coding(
        each("mcs", range(29)),
        each("rnti", range(65536)),
        each("mcs_table", range(1, 4), 1),
        each("data_scrambling_id", range(1024), pusch.cell_id),
        one_of("x_overhead", fields.get("x_overhead", 0), (0, 6, 12, 18)),
    )
