"""Octave's default format: header lines for each variable, then its values as text."""

import math
import re
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from fewbit_rx.phy.arrays import Array
from fewbit_rx.recordings.readers.text import decode_text

_START = re.compile(r"^[#%] name: *(.*?)\s*\n[#%] type: *(?:global )?(.*?)\s*\n", re.M)
_KEY = re.compile(r"\s*[#%] (\w+): *(\d+)[ \t\r]*\n")
_PUNCTUATION = str.maketrans("(,)", "   ")
Entry = tuple[str, str, str]  # name, type, and the text up to the next one


def is_octave_text(start: bytes) -> bool:
    text = decode_text(start[: len(start) // 4 * 4])
    return "Created by Octave" in text or bool(_START.search(text))


def parse_octave_text(content: bytes) -> dict[str, Callable[[], Array]]:
    _, *parts = _START.split(decode_text(content).replace("\r\n", "\n").replace("\r", "\n"))
    entries = zip(parts[0::3], parts[1::3], parts[2::3], strict=True)
    return dict(found for entry in entries for found in _variable(entry, entries, ""))


def _variable(
    entry: Entry, following: Iterator[Entry], prefix: str
) -> Iterator[tuple[str, Callable[[], Array]]]:
    """A struct's fields and a cell's elements are the entries that follow it."""
    name, kind, text = entry
    if kind == "cell":
        for _ in range(math.prod(_shape(text)[0])):
            list(_variable(next(following), following, ""))
    elif kind in ("scalar struct", "struct"):
        for _ in range(int(re.findall(r"length: (\d+)", text)[0])):
            yield from _variable(next(following), following, f"{prefix}{name}.")
    else:
        yield prefix + name, partial(_value, name, kind, text)


def _shape(text: str) -> tuple[tuple[int, ...], str, str]:
    """The shape, the values' order, and the text after the header."""
    header = {}
    while match := _KEY.match(text):
        header[match[1]], text = int(match[2]), text[match.end() :]
    if "ndims" in header:
        *sizes, text = f"{text} .".split(None, header["ndims"])
        return tuple(map(int, sizes)), "F", text[:-1]
    return ((header["rows"], header["columns"]) if "rows" in header else ()), "C", text


def _value(name: str, kind: str, text: str) -> Array:
    shape, order, text = _shape(text)
    if "string" in kind:
        return np.array(text.partition("\n")[0])
    if not re.search("matrix|scalar|bool", kind):
        return np.array([None, None])  # ranges, functions and the like are no option of ours
    values = np.array(text.translate(_PUNCTUATION).replace("NA", "NaN").split(), float)
    if values.size != (needed := math.prod(shape) * (1 + ("complex" in kind))):
        raise ValueError(f"{name} has {values.size} numbers of {needed}")
    if whole := re.match(r"u?int\d+", kind):
        values = values.astype(whole[0])
    values = values.view(complex) if "complex" in kind else values
    return values.reshape(shape, order="F" if order == "F" else "C")
