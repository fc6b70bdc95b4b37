"""Files of named arrays: NumPy's .npz, and MATLAB's v5 and v7.3."""

from pathlib import Path
from typing import Any

import numpy as np

from fewbit_rx.errors import InvalidInputError, UnreadableError
from fewbit_rx.phy.arrays import Array
from fewbit_rx.recordings.recording import Layout, Recording
from fewbit_rx.runtime.matrices import check_same_blocks
from fewbit_rx.runtime.samples import Samples

SAMPLES = ("y_pilot", "y_data")
OPTIONS = ("model", "version", "modulation", "snr_db", "encoding", "step", "pilot")
WANTED = (*SAMPLES, *OPTIONS, "bits")


def open_arrays(path: Path, layout: Layout) -> Recording:
    if layout.offset or layout.dtype:
        raise InvalidInputError(f"{path} holds whole blocks; --offset and --dtype are for streams")
    fields, names = load_named(path, WANTED)
    if missing := [name for name in SAMPLES if name not in fields]:
        raise InvalidInputError(
            f"{path} has no {' and no '.join(missing)}; it holds {names[:12]!a}"
        )
    pilot, data = (fields.pop(name) for name in SAMPLES)
    if np.iscomplexobj(data) and np.ndim(pilot) == 3 and np.shape(data) == np.shape(pilot)[:2]:
        data = data[..., None]  # MATLAB drops a last axis of length 1
    y_pilot, y_data = Samples.read("y_pilot", pilot), Samples.read("y_data", data)
    check_same_blocks(y_pilot, y_data)
    for flag, said, found in (
        ("--data-symbols", layout.data_symbols, y_data.times),
        ("--antennas", layout.antennas, y_data.antennas),
    ):
        if said not in (None, found):
            raise InvalidInputError(f"{flag} is {said}, but y_data has shape {y_data.shape}")
    for name in ("snr_db", "step"):
        if np.ndim(fields.get(name, 0)):
            fields[name] = np.squeeze(fields[name])  # MATLAB has no 1-D arrays
    return Recording(
        y_data.blocks,
        y_pilot.values[0].size + y_data.values[0].size,
        lambda part: (y_pilot.values[part], y_data.values[part]),
        y_data.batched,
        fields,
    )


def load_named(path: Path, wanted: tuple[str, ...]) -> tuple[dict[str, Any], list[str]]:
    """The wanted variables, single values as Python scalars; and the names of all variables."""
    with path.open("rb") as file:
        start = file.read(128)
    try:
        if start.startswith(b"PK"):
            with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                names, found = archive.files, {n: archive[n] for n in wanted if n in archive}
        elif start.startswith((b"MATLAB 7.3", b"\x89HDF")):
            found, names = _load_hdf5(path, wanted)
        elif start.startswith(b"MATLAB") or start[126:] in (b"IM", b"MI"):
            from scipy.io import loadmat, whosmat

            names = [entry[0] for entry in whosmat(path)]
            found = loadmat(path, variable_names=wanted)
        else:
            raise ValueError("it starts as neither an npz archive nor a MATLAB v5 or v7.3 file")
        arrays = {name: np.asarray(found[name]) for name in wanted if name in found}
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # three libraries, each with its own errors for a damaged file
        raise UnreadableError(f"{path} cannot be read; is it truncated? {error}") from error
    scalars = {name: array.item() for name, array in arrays.items() if array.size == 1}
    texts = {n: v.decode(errors="replace") for n, v in scalars.items() if isinstance(v, bytes)}
    return arrays | scalars | texts, names


def _load_hdf5(path: Path, wanted: tuple[str, ...]) -> tuple[dict[str, Array], list[str]]:
    """MATLAB stores axes in reverse, complex values as records, and text as UTF-16 codes."""
    import h5py

    found = {}
    with h5py.File(path, "r") as file:
        for name in (name for name in wanted if name in file):
            dataset = file[name]
            kind = dataset.attrs.get("MATLAB_class")
            if not isinstance(dataset, h5py.Dataset) or kind is None:
                raise ValueError(f"{name} is not a MATLAB matrix, so its axis order is unknown")
            array = np.asarray(dataset[()]).T
            if dataset.attrs.get("MATLAB_empty"):
                array = np.empty(0)
            elif kind in (b"char", "char"):
                array = np.array("".join(map(chr, array.ravel())))
            elif array.dtype.names:
                real, imag = (array[part] for part in array.dtype.names)
                array = real + imag * np.complex64(1j)
            found[name] = array
        return found, [name for name in file if not name.startswith("#")]
