"""A long batch goes in parts of whole blocks or slots, and their replies are joined."""

import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from fewbit_rx.client.connection import Connection
from fewbit_rx.errors import FewbitError, InvalidInputError, TooLargeError, quoted
from fewbit_rx.nr.carrier import CARRIER_FIELDS, Carrier
from fewbit_rx.nr.rules import carrier_of_call
from fewbit_rx.nr.schedule import slot_of
from fewbit_rx.phy.arrays import padded
from fewbit_rx.runtime.diagnoses import one_of_each_kind, renumbered
from fewbit_rx.runtime.inputs.checks import choice, refuse
from fewbit_rx.runtime.inputs.packed import PACKED, WIDEBAND_ENCODINGS
from fewbit_rx.runtime.inputs.samples import Samples
from fewbit_rx.runtime.slicing import even_slices

BLOCK_ARRAYS = ("y", "y_pilot", "y_data", "h", "grid", "exponents")
PER_BLOCK_NUMBERS = ("snr_db", "step", "h_error_var", "carrier_offset")
WIDEBAND = {"ofdm": "block", "pusch": "block", "uplink": "slot"}  # and what their warnings count
GRANT_ROW = re.compile(r"(?<=grants\[)\d+|(?<=soft_buffers\[)\d+")
Fields = dict[str, Any]


def call(connection: Connection, operation: str, fields: Fields, max_bytes: int) -> Fields:
    blocks = _separable_blocks(fields)
    size = sum(np.asarray(fields.get(name, ())).nbytes for name in (*BLOCK_ARRAYS, "soft_buffers"))
    if blocks == 1 or size <= max_bytes:
        try:
            return _send(connection, operation, fields)
        except TooLargeError:  # this server's limits are lower than the defaults
            if blocks == 1:
                raise
            max_bytes = size // 2
    parts, replies = even_slices(0, blocks, max_bytes * blocks // size), []
    slots = [slot_of(row, grant, blocks) for row, grant in enumerate(fields.get("grants", ()))]
    while parts:
        part = parts.pop(0)
        rows, piece = _piece(operation, fields, slots, part)
        if not rows:
            continue
        try:
            reply = _send(connection, operation, piece)
        except FewbitError as error:
            if not isinstance(error, TooLargeError) or part.stop - part.start == 1:
                raise _in_whole_batch(error, part, rows) from error
            parts = even_slices(part.start, blocks, (part.stop - part.start) // 2)
            continue
        # The server names no block in a part that has only one.
        is_unnamed = operation in WIDEBAND and part.stop - part.start == 1
        place = f" ({WIDEBAND[operation]} 0)" if is_unnamed else ""
        numbers = range(part.start, part.stop)
        reply["warnings"] = [
            renumbered(renumbered(text, rows, GRANT_ROW) + place, numbers)
            for text in reply["warnings"]
        ]
        replies.append((rows, reply))
        # A reload between parts must not mix two versions in one result.
        pinned = ("version",) if operation in WIDEBAND else ("version", "model")
        fields = fields | {name: reply[name] for name in pinned}
    return _joined(replies)


def _send(connection: Connection, operation: str, fields: Fields) -> Fields:
    def plain(value: object) -> object:
        if isinstance(value, np.generic | np.ndarray):
            return value.tolist()
        if isinstance(value, Mapping | range):
            return dict(value) if isinstance(value, Mapping) else list(value)
        raise InvalidInputError(f"grants hold {quoted(value)}; expected numbers and text", "grants")

    if "grants" in fields:
        text = json.dumps(fields["grants"], default=plain, separators=(",", ":"))
        fields = fields | {"grants": text}
    return connection.call(operation, fields)


def _separable_blocks(fields: Fields) -> int:
    """Those of a batch whose arrays agree. Anything else goes whole, for the server to judge."""
    first = next(name for name in BLOCK_ARRAYS if name in fields)
    samples = fields[first]
    is_packed = choice("encoding", fields.get("encoding") or "offset", WIDEBAND_ENCODINGS) == PACKED
    if first == "grid":
        is_batch = samples.ndim + np.iscomplexobj(samples) == 5
    else:
        is_batch = samples.ndim == 3 if is_packed else Samples.read(first, samples).batched
    whole, grants = samples.shape[:1], (len(fields.get("grants", ())),)
    agrees = all(fields[name].shape[:1] == whole for name in BLOCK_ARRAYS if name in fields)
    agrees &= all(np.shape(fields.get(name, 0)) in ((), whole) for name in PER_BLOCK_NUMBERS)
    agrees &= np.shape(fields.get("soft_buffers", 0))[:1] in ((), grants)
    return len(samples) if is_batch and agrees and samples.size else 1


def _piece(
    operation: str, fields: Fields, slots: list[int], part: slice
) -> tuple[list[int], Fields]:
    """The rows of the whole reply that some blocks give, and the request for them."""
    sliced = (name for name in (*BLOCK_ARRAYS, *PER_BLOCK_NUMBERS) if np.ndim(fields.get(name, 0)))
    piece = fields | {name: fields[name][part] for name in sliced}
    if operation in ("pusch", "uplink"):
        piece["slot_number"] = _carrier(fields).later(part.start).slot_number
    if not slots:
        return [*range(part.start, part.stop)], piece
    rows = [row for row, slot in enumerate(slots) if part.start <= slot < part.stop]
    piece["grants"] = [{**fields["grants"][row], "slot": slots[row] - part.start} for row in rows]
    if np.ndim(fields.get("soft_buffers", 0)):
        piece["soft_buffers"] = fields["soft_buffers"][rows]
    return rows, piece


def _carrier(fields: Fields) -> Carrier:
    """A server takes numbers as text too."""
    found = {name: fields.get(name) for name in CARRIER_FIELDS}
    for name, value in found.items():
        try:
            found[name] = float(value) if isinstance(value, str) else value
        except ValueError:
            raise refuse(name, f"is {quoted(value)}; expected a number") from None
    return carrier_of_call(fields | found)


def _in_whole_batch(error: FewbitError, part: slice, rows: list[int]) -> FewbitError:
    """The server has counted blocks and grants from its part's first."""
    text = renumbered(renumbered(str(error), rows, GRANT_ROW), range(part.start, part.stop))
    return type(error)(text, error.field and renumbered(error.field, rows, GRANT_ROW))


def _joined(replies: list[tuple[list[int], Fields]]) -> Fields:
    """A part without control information has no arrays for it; its rows are then zeros."""
    joined = {name: value for _, reply in replies for name, value in reply.items()}
    order = np.argsort(np.concatenate([rows for rows, _ in replies]))
    for name, value in joined.items():
        column: list[Any] = [reply.get(name) for _, reply in replies]
        if isinstance(value, np.ndarray):
            found = [
                row
                for rows, reply in replies
                for row in reply.get(name, np.zeros((len(rows), *value.shape[1:]), value.dtype))
            ]
            joined[name] = padded([found[place] for place in order])
        elif name == "warnings":
            joined[name] = one_of_each_kind(text for part in column for text in part)
        elif name == "method":
            joined[name] = ",".join(sorted({*",".join(column).split(",")}, reverse=True))
        elif name == "h_error_var":
            joined[name] = float(np.average(column, weights=[len(rows) for rows, _ in replies]))
    return joined
