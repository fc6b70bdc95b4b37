"""Recordings that hold whole blocks as named arrays: NumPy's, MATLAB's, Octave's and HDF5."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fewbit_rx.errors import InvalidInputError
from fewbit_rx.phy.arrays import Array
from fewbit_rx.recordings.flat.axes import arrange
from fewbit_rx.recordings.flat.recording import Recording
from fewbit_rx.recordings.readers.arrays import BY_BLOCK, SAMPLES, by_antenna, load_named
from fewbit_rx.recordings.readers.layout import Layout
from fewbit_rx.runtime.inputs.matrices import check_same_blocks
from fewbit_rx.runtime.inputs.samples import Samples

OPTIONS = ("model", "version", "modulation", "encoding", "thresholds", "pilot", *BY_BLOCK)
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
