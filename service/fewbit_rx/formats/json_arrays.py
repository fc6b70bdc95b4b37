"""Nested JSON arrays of numbers, read straight into NumPy.

As Python lists, 64 MiB of ADC codes would take over a gigabyte, and hold the GIL for seconds.
"""

import json

import numpy as np
import orjson

from fewbit_rx.errors import InvalidInputError, UnreadableError, quoted
from fewbit_rx.phy.arrays import Array

WHITESPACE = b" \t\r\n"
CHUNK_BYTES = 1 << 18
MAX_AXES = 8
_NOT_STRUCTURE = bytes(set(range(256)) - set(b"[],"))
_BLANK_BRACKETS = bytes.maketrans(b"[]", b"  ")
_OPEN, _CLOSE, _COMMA, _ZERO = b"[],0"


def parse_array(name: str, text: bytes) -> Array:
    """A rectangular array from its text, which starts with "[" and holds no strings."""
    skeleton = text.translate(None, _NOT_STRUCTURE)
    compact = text.translate(None, WHITESPACE)
    if skeleton.count(b"[") != skeleton.count(b"]") or _misplaces_brackets(compact):
        raise UnreadableError(f"the JSON array {quoted(name)} has misplaced brackets", name)
    shape = _shape(skeleton)
    if shape is None or b"[]" in compact:
        raise InvalidInputError(
            f"{quoted(name)} is ragged, empty or too deep: its rows must all have one length", name
        )
    flat = np.frombuffer(compact.translate(None, b"[]"), np.uint8)
    if len(flat) == 2 * np.prod(shape) - 1 and (digits := flat[::2] - _ZERO).max() <= 9:
        return np.asarray(digits.reshape(shape))
    try:
        return _numbers(text.translate(_BLANK_BRACKETS)).reshape(shape)
    except (ValueError, TypeError, OverflowError) as error:
        raise UnreadableError(f"the JSON array {quoted(name)} holds a bad number", name) from error


def _misplaces_brackets(compact: bytes) -> bool:
    """Whether a number touches the outside of a bracket, as in [1[,2]]."""
    for start in range(0, len(compact), CHUNK_BYTES):
        characters = np.frombuffer(compact[start : start + CHUNK_BYTES + 1], np.uint8)
        left, right = characters[:-1], characters[1:]
        if ((right == _OPEN) & (left != _OPEN) & (left != _COMMA)).any():
            return True
        if ((left == _CLOSE) & (right != _CLOSE) & (right != _COMMA)).any():
            return True
    return False


def _shape(skeleton: bytes) -> list[int] | None:
    """The shape that the first rows imply, if it gives exactly these brackets and commas."""
    axes = len(skeleton) - len(skeleton.lstrip(b"["))
    if axes > MAX_AXES:
        return None
    shape: list[int] = []
    row = b""
    for depth in range(1, axes + 1):
        length = skeleton.find(b"]" * depth) + depth - (axes - depth)
        shape.insert(0, max(1, (length - 1) // (len(row) + 1)))
        row = b"[" + (row + b",") * (shape[0] - 1) + row + b"]"
    return shape if row == skeleton else None


def _numbers(text: bytes) -> Array:
    """Comma-separated numbers. null becomes NaN, which the Receiver refuses by name."""
    precision = np.float32 if len(text) > CHUNK_BYTES else np.float64
    chunks, start = [], 0
    while start <= len(text):
        comma = text.find(b",", start + CHUNK_BYTES)
        end = comma if comma >= 0 else len(text)
        chunk = b"[" + text[start:end] + b"]"
        try:
            values = orjson.loads(chunk)
        except orjson.JSONDecodeError:
            values = json.loads(chunk)  # takes NaN and Infinity
        with np.errstate(over="ignore"):
            chunks.append(np.array(values, precision))
        start = end + 1
    return np.concatenate(chunks)
