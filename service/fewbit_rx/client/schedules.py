"""`/uplink` over HTTP. A long batch goes in parts of whole slots, each with its own grants."""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from fewbit_rx.client.connection import Connection
from fewbit_rx.errors import InvalidInputError, TooLargeError, quoted
from fewbit_rx.nr.carrier import Carrier
from fewbit_rx.nr.fields import read_fields
from fewbit_rx.nr.rules import read_carrier
from fewbit_rx.nr.schedule import listed_grants, read_schedule
from fewbit_rx.phy.arrays import Array, padded
from fewbit_rx.runtime.diagnoses import one_of_each_kind
from fewbit_rx.runtime.inputs.checks import choice, choices, numeric_array
from fewbit_rx.runtime.inputs.packed import PACKED, WIDEBAND_ENCODINGS
from fewbit_rx.runtime.inputs.samples import Samples
from fewbit_rx.runtime.outputs import UPLINK_OUTPUTS
from fewbit_rx.runtime.slicing import even_slices

CARRIER = tuple(each.name for each in dataclasses.fields(Carrier))
Reply = dict[str, Any]


def call_uplink(
    connection: Connection, y: object, grants: object, fields: dict[str, Any], max_bytes: int
) -> Reply:
    samples, listed = numeric_array("y", y), listed_grants(grants)
    outputs = fields.pop("outputs", None)
    fields = {k: v if isinstance(v, str | None) else numeric_array(k, v) for k, v in fields.items()}
    fields["outputs"] = ",".join(choices("outputs", outputs, UPLINK_OUTPUTS)) if outputs else None
    is_packed = choice("encoding", fields.get("encoding") or "offset", WIDEBAND_ENCODINGS) == PACKED
    is_batch = samples.ndim == 3 if is_packed else Samples.read("y", samples).batched
    buffers = fields.get("soft_buffers")
    size = samples.nbytes + np.asarray(buffers).nbytes
    can_split = is_batch and len(samples) > 1
    can_split &= buffers is None or np.shape(buffers)[:1] == (len(listed),)
    try:
        if size <= max_bytes or not can_split:
            return connection.call("uplink", fields | {"y": samples, "grants": _as_text(listed)})
    except TooLargeError:  # this server's limits are lower than the defaults
        if not can_split:
            raise
        max_bytes = size // 2
    parts = even_slices(0, len(samples), max_bytes * len(samples) // size)
    return _call_in_parts(connection, samples, listed, fields, parts)


def _call_in_parts(
    connection: Connection,
    samples: Array,
    grants: list[Mapping[str, Any]],
    fields: dict[str, Any],
    parts: list[slice],
) -> Reply:
    # Checked here, since the server would count a wrong grant from its part's first.
    schedule = read_schedule(grants, read_carrier(**_carrier_numbers(fields)), len(samples))
    slots = {booking.row: slot for slot, bookings in schedule.items() for booking in bookings}
    replies: list[tuple[list[int], Reply]] = []
    while parts:
        part = parts.pop(0)
        rows = [each.row for n in range(part.start, part.stop) for each in schedule.get(n, ())]
        if not rows:
            continue
        own = _as_text([{**grants[row], "slot": slots[row] - part.start} for row in rows])
        piece = {"y": samples[part], "grants": own, "slot_number": later_slot(fields, part.start)}
        if fields.get("soft_buffers") is not None:
            piece["soft_buffers"] = fields["soft_buffers"][rows]
        try:
            replies.append((rows, connection.call("uplink", fields | piece)))
        except TooLargeError:
            if (half := (part.stop - part.start) // 2) == 0:
                raise
            parts = even_slices(part.start, len(samples), half)
            continue
        fields["version"] = replies[0][1]["version"]  # a reload must not mix two in one result
    return _join(replies, len(grants))


def later_slot(fields: Mapping[str, Any], later: int) -> int:
    """The number of the slot that comes so many after a request's first."""
    return Carrier(**read_fields(Carrier, _carrier_numbers(fields))).later(later).slot_number


def _carrier_numbers(fields: Mapping[str, Any]) -> dict[str, object]:
    """A server takes numbers as text too."""
    found: dict[str, object] = {name: fields.get(name) for name in CARRIER}
    for name, value in found.items():
        if isinstance(value, str):
            try:
                found[name] = float(value)
            except ValueError:
                raise InvalidInputError(
                    f"{name} is {quoted(value)}; expected a number", name
                ) from None
    return found


def _as_text(grants: list[Mapping[str, Any]]) -> str:
    def plain(value: object) -> object:
        if isinstance(value, np.generic | np.ndarray):
            return value.tolist()
        if isinstance(value, Mapping | range):
            return dict(value) if isinstance(value, Mapping) else list(value)
        raise InvalidInputError(f"grants hold {quoted(value)}; expected numbers and text", "grants")

    return json.dumps(grants, default=plain, separators=(",", ":"))


def _join(replies: list[tuple[list[int], Reply]], count: int) -> Reply:
    """A part without control information has no arrays for it; its rows are then zeros."""
    joined = {name: value for _, reply in replies for name, value in reply.items()}
    for name, value in joined.items():
        if isinstance(value, np.ndarray):
            column = [np.zeros(0, value.dtype)] * count
            for rows, reply in replies:
                for row, found in zip(rows, reply.get(name, ()), strict=False):
                    column[row] = np.atleast_1d(found)
            joined[name] = padded(column).reshape(count, *[-1] * (value.ndim - 1))
    warnings = (warning for _, reply in replies for warning in reply.get("warnings", ()))
    return joined | {"warnings": one_of_each_kind(warnings)}
