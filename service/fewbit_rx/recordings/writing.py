"""Writing results, sample recordings and pilots. Every file appears whole or not at all."""

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fewbit_rx.errors import InvalidInputError
from fewbit_rx.files import atomic_file, naming_file
from fewbit_rx.phy.arrays import Array, to_pairs
from fewbit_rx.recordings.readers.opening import holds_arrays, is_sigmf

HIGHEST_HERTZ = 1e12  # that SigMF's schema allows


def write_named(path: Path, fields: Mapping[str, Any]) -> None:
    """An .npz, or a MATLAB v5 file."""
    with atomic_file(path) as temporary, temporary.open("wb") as file:
        if path.suffix.lower() == ".mat":
            from scipy.io import savemat

            savemat(file, fields, oned_as="column")
        else:
            np.savez(file, **fields)


def write_stream(
    path: Path,
    values: Array,
    datatype: str,
    description: str,
    sample_rate: float | None = None,
    frequency: float | None = None,
) -> None:
    """Pairs [times, channels, 2] of the SigMF type `datatype`, as SigMF or else as raw IQ.

    SigMF also states the samples a second and the centre frequency in hertz, if they are given.
    """
    if not is_sigmf(path):
        with atomic_file(path) as temporary:
            temporary.write_bytes(np.ascontiguousarray(values).data)
        return
    from sigmf import SigMFFile

    if path.suffix not in (".sigmf", ".sigmf-meta", ".sigmf-data"):
        raise InvalidInputError(f"--out is {path}; SigMF is written as .sigmf or .sigmf-meta")
    info = {"datatype": datatype, "num_channels": values.shape[1], "description": description}
    if not 0 < (sample_rate or 1) < HIGHEST_HERTZ or not abs(frequency or 0) < HIGHEST_HERTZ:
        raise InvalidInputError(
            "expected a positive sample rate and a frequency below 1e12, in hertz"
        )
    info |= {"sample_rate": sample_rate} if sample_rate else {}
    path.parent.mkdir(parents=True, exist_ok=True)
    with (
        naming_file(path),
        tempfile.TemporaryDirectory(dir=path.parent, prefix=".fewbit-") as folder,
    ):
        data = (Path(folder) / path.name).with_suffix(".sigmf-data")
        data.write_bytes(np.ascontiguousarray(values).data)
        recording = SigMFFile(data_file=data, global_info={f"core:{k}": v for k, v in info.items()})
        recording.add_capture(0, {} if frequency is None else {"core:frequency": frequency})
        suffixes = [".sigmf"] if path.suffix == ".sigmf" else [".sigmf-data", ".sigmf-meta"]
        recording.tofile(data.with_suffix(suffixes[-1]))
        for suffix in suffixes:
            data.with_suffix(suffix).replace(path.with_suffix(suffix))


def write_pilot(
    path: Path,
    pilot: Array,
    model: str,
    version: str,
    sample_rate: float | None = None,
    frequency: float | None = None,
) -> None:
    """A complex [K, T] pilot, in the format that the name implies."""
    suffix = path.suffix.lower()
    if holds_arrays(path):
        write_named(path, {"pilot": pilot, "model": model, "version": version})
    elif is_sigmf(path):
        description = f"fewbit-rx pilot of {model} at version {version}; one channel a user"
        write_stream(
            path, to_pairs(pilot.T).astype("<f4"), "cf32_le", description, sample_rate, frequency
        )
    elif suffix == ".npy":
        with atomic_file(path) as temporary, temporary.open("wb") as file:
            np.save(file, pilot)
    elif suffix == ".csv":
        with atomic_file(path) as temporary:
            temporary.write_text(pilot_csv(pilot))
    else:
        raise InvalidInputError(
            f"--out is {path}; expected .npy, .npz, .mat, .csv, .sigmf or .sigmf-meta"
        )


def pilot_csv(pilot: Array) -> str:
    """One row a symbol time, with I and Q columns for each user."""
    header = [f"user{user}_{part}" for user in range(len(pilot)) for part in "iq"]
    rows = [[f"{value:.9g}" for value in time.ravel()] for time in to_pairs(pilot.T)]
    return "".join(",".join(row) + "\n" for row in [header, *rows])
