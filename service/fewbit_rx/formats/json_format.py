"""The JSON body format, in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""

import json
import re
import secrets
from collections.abc import Mapping
from typing import Any

import numpy as np
import orjson

from fewbit_rx.errors import FewbitError, InvalidInputError, UnreadableError, quoted
from fewbit_rx.formats.json_arrays import WHITESPACE, parse_array
from fewbit_rx.phy.arrays import to_pairs

MEDIA_TYPE = "application/json"
MAX_OUTLINE_BYTES = 1 << 20  # of everything but the long numeric arrays
MAX_LONG_ARRAYS = 64
_STRING = rb'"(?:[^"\\]++|\\.)*+"?'
# The letters spell NaN, Infinity, null, true and false.
_STRING_OR_LONG_ARRAY = re.compile(
    _STRING + rb'|:\s*+(\[[-+0-9.eE,\[\] \t\r\nNaInfityulrs]{200,}+)(?=["}])', re.DOTALL
)


def decode(body: bytes, max_depth: int) -> dict[str, Any]:
    """The body's object. Long numeric arrays come as NumPy arrays, short ones as lists."""
    text = _as_utf8(body)
    outline, arrays = _lift_arrays(text)
    _check_depth(outline[:MAX_OUTLINE_BYTES], list(arrays.values()), max_depth)
    if len(outline) > MAX_OUTLINE_BYTES:
        if not text.rstrip(WHITESPACE).endswith(b"}"):
            raise UnreadableError("the JSON body is truncated, or is not an object of fields")
        raise InvalidInputError(
            "the JSON body holds over 1 MiB that is not arrays of numbers; are they quoted as text?"
        )

    def build(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        fields: dict[str, Any] = {}
        for name, value in pairs:
            if name in fields:
                raise InvalidInputError(f"the field {quoted(name)} is given twice", name)
            lifted = isinstance(value, str) and value in arrays
            fields[name] = parse_array(name, arrays.pop(value)) if lifted else value
        return fields

    try:
        fields = json.loads(outline.decode(), object_pairs_hook=build)
    except FewbitError:
        raise
    except ValueError as error:
        reason = error.msg if isinstance(error, json.JSONDecodeError) else "bad text or number"
        raise UnreadableError(f"the body is truncated or is not valid JSON: {reason}") from error
    if not isinstance(fields, dict):
        raise InvalidInputError('the JSON body must be an object of fields, such as {"y": [...]}')
    return fields


def _as_utf8(body: bytes) -> bytes:
    encoding = json.detect_encoding(body)
    try:
        return body if encoding == "utf-8" else body.decode(encoding).encode()
    except UnicodeError as error:
        raise UnreadableError(f"the body is truncated, or is not {encoding} JSON") from error


def _lift_arrays(text: bytes) -> tuple[bytes, dict[str, bytes]]:
    """Replace each long numeric array with a random string; give their texts by those strings."""
    arrays: dict[str, bytes] = {}
    pieces, done, lifted = [], 0, 0
    for match in _STRING_OR_LONG_ARRAY.finditer(text):
        if match.start() - lifted > MAX_OUTLINE_BYTES or len(arrays) == MAX_LONG_ARRAYS:
            break
        start, end = match.span(1)
        if start >= 0 and (end := text.rfind(b"]", start, end) + 1):
            token = secrets.token_hex(12)
            arrays[token] = text[start:end]
            pieces += [text[done:start], f'"{token}"'.encode()]
            done, lifted = end, lifted + end - start
    return b"".join([*pieces, text[done : done + MAX_OUTLINE_BYTES + 1]]), arrays


def _check_depth(outline: bytes, arrays: list[bytes], max_depth: int) -> None:
    brackets = re.sub(_STRING + rb'|[^"\[\]{}]++', b"", outline, flags=re.DOTALL)
    # Bit 1 is set in both opening brackets and in neither closing one.
    steps = (np.frombuffer(brackets, np.int8) & 2) - 1
    heads = [text[:4096].translate(None, WHITESPACE) for text in arrays]
    depths = [1 + len(head) - len(head.lstrip(b"[")) for head in heads]
    if max([int(steps.cumsum().max(initial=0)), *depths]) > max_depth:
        raise UnreadableError(f"the JSON body's nesting is deeper than the limit of {max_depth}")


def encode(fields: Mapping[str, Any]) -> bytes:
    """Complex arrays gain a trailing axis of 2."""
    real = {name: _real(value) for name, value in fields.items()}
    return orjson.dumps(real, option=orjson.OPT_SERIALIZE_NUMPY)


def _real(value: Any) -> Any:
    return to_pairs(value) if isinstance(value, np.ndarray) and value.dtype.kind == "c" else value
