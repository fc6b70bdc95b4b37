"""Rows of results, and their CSV files."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from fewbit_rx.files import atomic_file

Row = Mapping[str, Any]
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def cell(value: Any) -> str:
    return "" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)


def _inert(value: Any) -> str:
    """A spreadsheet would run a text that starts as a formula does."""
    return "'" * (isinstance(value, str) and value.startswith(FORMULA_STARTS)) + cell(value)


def write_csv(path: Path, rows: Sequence[Row]) -> None:
    with atomic_file(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows({name: _inert(value) for name, value in row.items()} for row in rows)


def measured(what: str, value: float) -> Row:
    return {"what": what, "measured": value}
