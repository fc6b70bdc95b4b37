"""The rows of a CSV or JSON Lines file, as a spreadsheet, a script or a log writes them."""

import csv
import io
import json
from collections.abc import Callable, Collection, Iterator
from functools import cache
from itertools import compress
from pathlib import Path
from typing import Any

from fewbit_rx.errors import InvalidInputError, UnreadableError, quoted
from fewbit_rx.recordings.nr.spelling import known_names, nearest_name, plain_name, unquoted
from fewbit_rx.recordings.readers.text import decode_text

Row = tuple[int, dict[str, Any]]  # its line, and its values by their columns' plain names

DELIMITERS = ",;\t|"
NAMED_COLUMNS = 2  # known names by which a line is taken for the header
END_OF_FILE = "\x1a"  # DOS programs write it


def read_rows(path: Path, columns: Collection[str], warn: Callable[[str], None]) -> Iterator[Row]:
    """A log's other columns are ignored with a warning, unless they look like misspelt ones."""

    @cache
    def is_wanted(name: str) -> bool:
        if nearest_name(name, columns) is None:
            warn(f"in {path}, {quoted(name)} is not a field, and was ignored")
            return False
        return True

    text = decode_text(path.read_bytes()).rstrip(END_OF_FILE)
    is_json = text.lstrip().removeprefix("[").lstrip().startswith("{")
    line = 1
    try:
        for line, names, values in _json_rows(text) if is_json else _csv_rows(text, columns):
            if len(values) != len(names):
                raise InvalidInputError(f"has {len(values)} cells, for {len(names)} columns")
            wanted = [is_wanted(name) for name in names]
            known = known_names(compress(names, wanted), columns)
            yield line, dict(zip(known, compress(values, wanted), strict=True))
    except (ValueError, csv.Error, RecursionError) as error:
        raise UnreadableError(
            f"in {path}, line {getattr(error, 'lineno', line)}: {error}"
        ) from error


def _json_rows(text: str) -> Iterator[tuple[int, list[str], list[Any]]]:
    """Objects one after another, or in one list."""
    decoder = json.JSONDecoder(object_pairs_hook=tuple)
    place, line = 0, 1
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
        yield line, [name for name, _ in pairs], [value for _, value in pairs]
        place, line = stop, line + text.count("\n", start, stop)


def _csv_rows(text: str, columns: Collection[str]) -> Iterator[tuple[int, list[str], list[Any]]]:
    """Titles above the header, comments, empty rows and a column of row numbers are skipped."""
    lines = io.StringIO(text, newline=None)
    skipped, delimiter, header = _find_header(lines, columns)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")
    for cells in reader:
        if not any(map(unquoted, cells)) or cells[0].lstrip().startswith("#") or cells == header:
            continue
        line, named = (
            skipped + reader.line_num,
            [i for i, name in enumerate(header) if unquoted(name)],
        )
        stray = [cell for i, cell in enumerate(cells) if i and i not in named and unquoted(cell)]
        # A short row may be a log that was cut off, so its missing cells are not defaults.
        yield line, [header[i] for i in named], [cells[i] for i in named if i < len(cells)] + stray


def _find_header(lines: io.StringIO, columns: Collection[str]) -> tuple[int, str, list[str]]:
    for number, line in enumerate(iter(lines.readline, ""), 1):
        for delimiter in DELIMITERS:
            cells = next(
                csv.reader([line.lstrip("# ")], delimiter=delimiter, skipinitialspace=True), []
            )
            if sum(plain_name(cell) in columns for cell in cells) >= NAMED_COLUMNS:
                return number, delimiter, cells
    raise InvalidInputError(
        "no line names the columns, as in frame,slot_number,rnti,mcs,dmrs_ports"
    )
