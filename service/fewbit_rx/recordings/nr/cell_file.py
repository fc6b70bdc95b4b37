"""The TOML file that describes a cell: the fields of `/pusch`, and its transport blocks'."""

import dataclasses
import difflib
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fewbit_rx.errors import InvalidInputError, UnreadableError, quoted
from fewbit_rx.nr.coding.transport import Coding
from fewbit_rx.nr.pusch import Pusch
from fewbit_rx.nr.rules import read_pusch
from fewbit_rx.phy.adc import UNIT_STEP
from fewbit_rx.recordings.readers.text import decode_text
from fewbit_rx.runtime.inputs.checks import integers, one_of, refuse

GRID = tuple(each.name for each in dataclasses.fields(Pusch))
OPTIONS = ("adc_bits", "modulation", "encoding", "snr_db", "rounds", "outputs", "llr_positive")
CODING = ("mcs", "rnti", "mcs_table", "data_scrambling_id", "x_overhead")


@dataclass(frozen=True)
class Cell:
    pusch: Pusch
    adc_bits: int
    options: dict[str, Any]  # the rest of OPTIONS, where they are stated
    coding: Coding | None


def read_cell(path: Path) -> Cell:
    try:
        fields = tomllib.loads(decode_text(path.read_bytes()))
    except (tomllib.TOMLDecodeError, UnicodeError, RecursionError) as error:
        raise UnreadableError(f"{path} is not valid TOML: {error}") from error
    try:
        return _cell(fields)
    except InvalidInputError as error:
        raise InvalidInputError(f"in {path}, {error}", error.field) from error


def _cell(fields: dict[str, Any]) -> Cell:
    known = (*GRID, *OPTIONS, *CODING)
    for name, value in fields.items():
        if isinstance(value, dict):
            raise InvalidInputError(f"{quoted(name)} is a table; the fields go at the top level")
        if name not in known:
            close = difflib.get_close_matches(name[:40].lower(), known, 1)
            advice = f"did you mean {close[0]}?" if close else "see /pusch in the API's manual"
            raise InvalidInputError(f"{quoted(name)} is not a field; {advice}", name)
    pusch = read_pusch(**{name: fields[name] for name in GRID if name in fields})
    bits = one_of("adc_bits", fields.get("adc_bits"), UNIT_STEP.keys())
    options = {name: fields[name] for name in OPTIONS[1:] if name in fields}
    coding = _coding(fields, pusch) if any(name in fields for name in CODING) else None
    if coding is None and "modulation" not in options:
        raise refuse("modulation", "is missing; state it, or each user's mcs and rnti")
    return Cell(pusch, bits, options, coding)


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
