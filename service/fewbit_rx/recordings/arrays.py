"""Recordings that hold whole blocks as named arrays: NumPy's, MATLAB's, Octave's and HDF5."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fewbit_rx.compat.paths import keep_functions
from fewbit_rx.errors import InvalidInputError, quoted
from fewbit_rx.phy.arrays import Array
from fewbit_rx.recordings.readers.axes import arrange
from fewbit_rx.recordings.readers.variables import open_variables
from fewbit_rx.recordings.recording import Layout, Recording
from fewbit_rx.runtime.inputs.matrices import check_same_blocks
from fewbit_rx.runtime.inputs.samples import Samples

SAMPLES = ("y_pilot", "y_data")
OPTIONS = ("model", "version", "modulation", "snr_db", "encoding", "step", "thresholds", "pilot")
WANTED = (*SAMPLES, *OPTIONS, "bits", "times")


def read_arrays(paths: Sequence[Path], layout: Layout) -> dict[str, Any]:
    """The samples and the options of one file, or of several that hold an antenna each."""
    if layout.offset or layout.dtype:
        raise InvalidInputError(
            f"{paths[0]} holds whole blocks; --offset and --dtype are for streams"
        )
    files = []
    for path in paths:
        fields, names = load_named(path, WANTED, layout.struct)
        if missing := [name for name in SAMPLES if name not in fields]:
            raise InvalidInputError(
                f"{path} has no {' and no '.join(missing)}; it holds {names[:12]!a}"
            )
        files.append(fields)
    if len(files) == 1:
        return files[0]
    joined = files[0] | {name: by_antenna([f[name] for f in files], name) for name in SAMPLES}
    own = [np.squeeze(fields.get("thresholds", ())) for fields in files]
    if any(not np.array_equal(each, own[0]) for each in own):
        joined["thresholds"] = _thresholds_by_antenna(own)
    return joined


def _thresholds_by_antenna(own: list[Array]) -> Array:
    """[N, 2, M], from each file's own [M], or [2, M] for its I and Q."""
    if len({each.shape for each in own}) > 1 or own[0].shape[:-1] not in ((), (2,)):
        raise InvalidInputError(
            "several files are one antenna each, so their thresholds must be the same in all of "
            "them, or else [M] or [2, M] in each"
        )
    count = own[0].size // 2 if own[0].size % 2 == 0 else own[0].size  # M is odd
    return np.stack([np.broadcast_to(each.reshape(-1, count), (2, count)) for each in own])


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


def as_recording(fields: dict[str, Any], layout: Layout, pilot: Array | None) -> Recording:
    """With the pilot [K, T] that was sent, the samples' axes may be in any order."""
    fields = dict(fields)
    training, data = (fields.pop(name) for name in SAMPLES)
    if np.iscomplexobj(data) and np.ndim(training) == 3 and np.shape(data) == training.shape[:2]:
        data = data[..., None]  # MATLAB drops a last axis of length 1
    if pilot is not None:
        training, data = arrange(training, data, pilot, layout.axes)
    y_pilot, y_data = Samples.read("y_pilot", training), Samples.read("y_data", data)
    check_same_blocks(y_pilot, y_data)
    for flag, said, found in (
        ("--data-symbols", layout.data_symbols, y_data.times),
        ("--antennas", layout.antennas, y_data.antennas),
    ):
        if said not in (None, found):
            raise InvalidInputError(f"{flag} is {said}, but y_data has shape {y_data.shape}")
    return Recording(
        y_data.blocks,
        y_pilot.values[0].size + y_data.values[0].size,
        lambda part: (y_pilot.values[part], y_data.values[part]),
        y_data.batched,
        fields,
    )


def load_named(
    path: Path, wanted: tuple[str, ...], struct: str | None = None
) -> tuple[dict[str, Any], list[str]]:
    """The wanted variables, single values as Python scalars; and the names of all variables.

    They are taken from the struct that holds the first of them, and else from around it. Empty
    ones count as absent.
    """
    with open_variables(path) as variables:
        scope, found = _scope(path, list(variables), wanted[0], struct), {}
        for name in wanted:
            places = (".".join([*scope[:depth], name]) for depth in range(len(scope), -1, -1))
            if place := next((place for place in places if place in variables), None):
                found[name] = np.asarray(variables[place]())
    fields = {name: _simplified(name, array) for name, array in found.items()}
    kept = {name for name, a in found.items() if name in SAMPLES or a.size}
    kept -= {name for name, value in fields.items() if isinstance(value, str) and not value}
    return {name: value for name, value in fields.items() if name in kept}, list(variables)


def load_variable(path: Path, name: str) -> Any:
    found, names = load_named(path, (name,))
    if name not in found:
        raise InvalidInputError(f"{path} has no {name}; it holds {names[:12]!a}")
    return found[name]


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
    return np.squeeze(array) if name in ("snr_db", "step") else array  # MATLAB has no 1-D arrays


keep_functions(__name__, "open_arrays")
