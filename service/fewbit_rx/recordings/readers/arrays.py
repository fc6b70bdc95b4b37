"""The wanted arrays of a file of named ones, wherever in its structs they lie."""

from pathlib import Path
from typing import Any

import numpy as np

from fewbit_rx.errors import InvalidInputError, quoted
from fewbit_rx.phy.arrays import Array
from fewbit_rx.recordings.readers.variables import open_variables

SAMPLES = ("y_pilot", "y_data")
BY_BLOCK = ("snr_db", "step", "carrier_offset")  # each is one number, or one for each block


def load_named(
    path: Path, wanted: tuple[str, ...], struct: str | None = None
) -> tuple[dict[str, Any], list[str]]:
    """The wanted variables, single values as Python scalars; and the names of all variables.

    They are taken from the struct that holds the first of them, and else from around it. Empty
    ones count as absent, and a MATLAB string or object is None.
    """
    with open_variables(path) as variables:
        scope, found = _scope(path, list(variables), wanted[0], struct), {}
        for name in wanted:
            places = (".".join([*scope[:depth], name]) for depth in range(len(scope), -1, -1))
            if place := next((place for place in places if place in variables), None):
                found[name] = np.asarray(variables[place]())
    fields = {name: _simplified(name, array) for name, array in found.items()}
    if fields.get(wanted[0], ()) is None:
        raise InvalidInputError(f"in {path}, {wanted[0]} is a MATLAB object; save a plain array")
    kept = {name for name, a in found.items() if name in SAMPLES or a.size}
    kept -= {name for name, value in fields.items() if isinstance(value, str) and not value}
    return {name: value for name, value in fields.items() if name in kept}, list(variables)


def load_variable(path: Path, name: str, struct: str | None = None) -> Any:
    found, names = load_named(path, (name,), struct)
    if name not in found:
        raise InvalidInputError(f"{path} has no {name}; it holds {names[:12]!a}")
    return found[name]


def by_antenna(arrays: list[Array], name: str) -> Array:
    """Each is [B, T] or [T], complex or with a last axis of 2; axes of length 1 do not count."""
    rows = [np.squeeze(array) for array in arrays]
    inner = 1 if np.iscomplexobj(rows[0]) else 2
    if len({row.shape for row in rows}) > 1 or rows[0].ndim - inner not in (0, 1):
        shapes = list(dict.fromkeys(np.shape(array) for array in arrays))[:3]
        raise InvalidInputError(
            f"several files are one antenna each, so {name} must be complex [B, T] or real "
            f"[B, T, 2] in all of them; it is {' and '.join(str(list(s)) for s in shapes)}"
        )
    return np.stack(rows, axis=-1 - inner)


def _scope(path: Path, names: list[str], key: str, struct: str | None) -> list[str]:
    holders = [name.split(".")[:-1] for name in names if name.split(".")[-1] == key]
    listed = ", ".join(quoted(".".join(holder)) for holder in holders[:8] if holder)
    if struct is not None:
        if (chosen := struct.strip("/").replace("/", ".").split(".")) in holders:
            return chosen
        raise InvalidInputError(
            f"--struct is {quoted(struct)}, but in {path} the structs with {key} are "
            f"{listed or 'none'}"
        )
    if len(holders) > 1 and [] not in holders:
        raise InvalidInputError(f"{path} has {key} in {listed}; choose one with --struct")
    return min(holders, key=len, default=[])


def _simplified(name: str, array: Array) -> Any:
    if array.size == 1 and name not in SAMPLES:
        value = array.item()
        value = value.decode(errors="replace") if isinstance(value, bytes) else value
        return value.strip(" \0") if isinstance(value, str) else value
    return np.squeeze(array) if name in BY_BLOCK else array  # MATLAB has no 1-D arrays
