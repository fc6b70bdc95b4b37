"""A pilot from any file that `fewbit-rx pilot` writes."""

import csv
import re
from pathlib import Path

import numpy as np

from fewbit_rx.errors import InvalidInputError, UnreadableError, quoted
from fewbit_rx.phy.arrays import Array, from_pairs
from fewbit_rx.recordings.readers.arrays import load_variable
from fewbit_rx.recordings.readers.layout import Layout
from fewbit_rx.recordings.readers.opening import is_array_file, is_sigmf, open_stretches
from fewbit_rx.recordings.readers.text import read_text

_COLUMN = re.compile(r"user[ _-]?(\d+)[ _-]?([iq])", re.I)
_VALUE = re.compile(r"[-+\u2212]?[\d.,]+(e[-+]?\d+)?|#[^\s\d.+-]\S*", re.I)  # or #DIV/0!
_SIGNS = str.maketrans({"\u2212": "-", ",": "."})


def read_pilot_file(path: Path) -> Array:
    """Complex [K, T], or as the file has it."""
    if is_array_file(path):
        return np.asarray(load_variable(path, "pilot"))
    if is_sigmf(path):
        with open_stretches([path], Layout()) as (whole, *later):
            if later:
                raise InvalidInputError(f"{path} has dropped samples; a pilot must be continuous")
            return from_pairs(whole.read(0, whole.times)).T
    if not path.read_bytes().startswith(b"\x93NUMPY"):
        return parse_pilot_csv(read_text(path), path)
    try:
        return np.asarray(np.load(path, allow_pickle=False))
    except (ValueError, EOFError) as error:
        raise UnreadableError(f"{path} is not a whole .npy file of numbers") from error


def parse_pilot_csv(text: str, path: Path) -> Array:
    """A row a symbol time, with I and Q for each user: by the header's names, or else in order."""
    lines = text.replace("\0", "").replace("\x1a", "").splitlines()
    busiest = max(lines, key=lambda line: len(re.findall(r"\d", line)), default="")
    delimiter = next((mark for mark in "\t;|," if mark in busiest), " ")
    try:
        table = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise UnreadableError(f"{path} is not a table of numbers: {error}") from error
    rows = [(n, [c.strip() for c in row]) for n, row in enumerate(table, 1) if "".join(row).strip()]
    rows = [(number, row) for number, row in rows if not _is_comment(row)]
    headers = [i for i, (_, row) in enumerate(rows) if any(map(_COLUMN.fullmatch, row))]
    if headers:
        columns = _named_columns(rows[headers[0]][1], path)
        rows = [row for i, row in enumerate(rows) if i > headers[0] and i not in headers]
    else:
        columns = list(range(max((len(row) - (not row[-1]) for _, row in rows), default=0)))
    if not rows or len(columns) % 2:
        raise UnreadableError(
            f"{path} is not a pilot: expected .npy, .npz, .mat, SigMF, or CSV with a row a symbol "
            "time, and I and Q columns for each user"
        )
    values = [[_number(row, column, number, path) for column in columns] for number, row in rows]
    return from_pairs(np.reshape(values, (len(rows), -1, 2))).T


def _is_comment(row: list[str]) -> bool:
    """A spreadsheet's errors start with # too, and leaving out their row would shift the pilot."""
    cells = [cell for cell in row if cell]
    return row[0].startswith("#") and not (len(cells) > 1 and all(map(_VALUE.fullmatch, cells)))


def _named_columns(header: list[str], path: Path) -> list[int]:
    found = [
        (int(m[1]), m[2].lower(), i) for i, m in enumerate(map(_COLUMN.fullmatch, header)) if m
    ]
    users = sorted({user for user, _, _ in found})
    if [column[:2] for column in sorted(found)] != [(u, part) for u in users for part in "iq"]:
        raise InvalidInputError(f"{path} needs one I and one Q column for each user")
    return [place for _, _, place in sorted(found)]


def _number(row: list[str], column: int, line: int, path: Path) -> float:
    cell = row[column] if column < len(row) else ""
    try:
        return float(cell.translate(_SIGNS))
    except ValueError:
        raise UnreadableError(
            f"{path} has {quoted(cell)} on line {line}, column {column + 1}; expected a number"
        ) from None
