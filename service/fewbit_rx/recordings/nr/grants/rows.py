"""The rows of a CSV or JSON Lines file, as a spreadsheet, a script or a log writes them."""

import csv
import io
import json
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from fewbit_rx.errors import UnreadableError
from fewbit_rx.recordings.nr.spelling import unquoted
from fewbit_rx.recordings.readers.text import read_text

DELIMITERS = ",;\t|"
NAMED_COLUMNS = 2  # known names by which a line is taken for the header
END_OF_FILE = "\x1a"  # DOS programs write it


class Row(NamedTuple):
    line: int
    entry: int  # among those that start on its line, from 1
    names: tuple[str, ...]
    values: list[Any]  # in a row that is damaged, not one for each name


def read_rows(path: Path, is_column: Callable[[str], bool]) -> Iterator[Row]:
    text = read_text(path).rstrip(END_OF_FILE)
    is_json = text.lstrip().removeprefix("[").lstrip().startswith("{")
    try:
        yield from _json_rows(text) if is_json else _csv_rows(text, is_column)
    except (ValueError, csv.Error, RecursionError) as error:
        raise UnreadableError(f"{path} cannot be read as a schedule: {error}") from error


def _json_rows(text: str) -> Iterator[Row]:
    """Objects one after another, or in one list."""
    decoder = json.JSONDecoder(object_pairs_hook=tuple)
    place, line, entries = 0, 1, Counter[int]()
    while True:
        start = place
        while start < len(text) and (text[start].isspace() or text[start] in "[,]"):
            start += 1
        if start == len(text):
            return
        pairs, stop = decoder.raw_decode(text, start)
        line += text.count("\n", place, start)
        if not isinstance(pairs, tuple):
            raise json.JSONDecodeError("Expecting an object", text, start)
        entries[line] += 1
        yield Row(line, entries[line], tuple(name for name, _ in pairs), [v for _, v in pairs])
        place, line = stop, line + text.count("\n", start, stop)


def _csv_rows(text: str, is_column: Callable[[str], bool]) -> Iterator[Row]:
    """Titles above the header, comments, empty rows and a column of row numbers are skipped."""
    lines = io.StringIO(text, newline=None)
    skipped, delimiter, header = _find_header(lines, is_column)
    named = [i for i, name in enumerate(header) if unquoted(name)]
    names = tuple(header[i] for i in named)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")
    for cells in reader:
        if not any(map(unquoted, cells)) or cells[0].lstrip().startswith("#") or cells == header:
            continue
        stray = [cell for i, cell in enumerate(cells) if i and i not in named and unquoted(cell)]
        # A short row may be a log that was cut off, so its missing cells are not defaults.
        values = [cells[i] for i in named if i < len(cells)] + stray
        yield Row(skipped + reader.line_num, 1, names, values)


def _find_header(
    lines: io.StringIO, is_column: Callable[[str], bool]
) -> tuple[int, str, list[str]]:
    for number, line in enumerate(iter(lines.readline, ""), 1):
        for delimiter in DELIMITERS:
            cells = next(
                csv.reader([line.lstrip("# ")], delimiter=delimiter, skipinitialspace=True), []
            )
            if sum(map(is_column, cells)) >= NAMED_COLUMNS:
                return number, delimiter, cells
    raise ValueError("no line names the columns, as in frame,slot_number,rnti,mcs,dmrs_ports")
