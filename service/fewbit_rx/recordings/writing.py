"""Writing results, sample recordings and pilots. Every file appears whole or not at all."""

import shutil
import tempfile
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from fewbit_rx.errors import InvalidInputError
from fewbit_rx.files import atomic_file
from fewbit_rx.phy.arrays import Array, to_pairs
from fewbit_rx.recordings.reading import holds_arrays, is_sigmf

MAT_VARIABLE_BYTES = 2**31


class ResultFile:
    """Collects replies on disk, so that a long stream's results never sit in memory."""

    def __init__(self, path: Path, blocks: int, batched: bool) -> None:
        if not holds_arrays(path):
            raise InvalidInputError(f"--out is {path}; expected a name that ends in .npz or .mat")
        path.parent.mkdir(parents=True, exist_ok=True)
        self._path, self._blocks, self._batched = path, blocks, batched
        self._matlab = path.suffix.lower() == ".mat"
        self._spool = tempfile.TemporaryDirectory(dir=path.parent, prefix=".fewbit-")
        self._folder = Path(self._spool.name)

    def append(self, fields: Mapping[str, Any]) -> None:
        """Arrays grow along their first axis; single values are kept from the first reply."""
        for name, value in fields.items():
            spooled, array = self._folder / f"{name}.npy", np.asarray(value, order="C")
            if spooled.exists() and not array.ndim:
                continue
            if self._matlab and array.ndim and array[0].nbytes * self._blocks >= MAT_VARIABLE_BYTES:
                raise InvalidInputError(f"{name} would pass a .mat file's 2 GiB; write .npz")
            with spooled.open("ab") as file:
                if not file.tell():
                    grown = self._batched and array.ndim
                    shape = (self._blocks, *array.shape[1:]) if grown else array.shape[1:]
                    header = npy.header_data_from_array_1_0(array)
                    npy.write_array_header_1_0(file, {**header, "shape": shape})
                file.write(array.tobytes())

    def add(self, name: str, array: Array) -> None:
        """A whole array that is not one entry a block."""
        np.save(self._folder / f"{name}.npy", array)

    def commit(self) -> None:
        members = sorted(self._folder.iterdir())
        if self._matlab:
            write_named(self._path, {m.stem: np.load(m, mmap_mode="r") for m in members})
            return
        with atomic_file(self._path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
            for member in members:
                with member.open("rb") as a, archive.open(member.name, "w", force_zip64=True) as b:
                    shutil.copyfileobj(a, b)

    def close(self) -> None:
        self._spool.cleanup()


def write_named(path: Path, fields: Mapping[str, Any]) -> None:
    """An .npz, or a MATLAB v5 file."""
    with atomic_file(path) as temporary, temporary.open("wb") as file:
        if path.suffix.lower() == ".mat":
            from scipy.io import savemat

            savemat(file, fields, oned_as="column")
        else:
            np.savez(file, **fields)


def write_stream(path: Path, values: Array, datatype: str, description: str) -> None:
    """Pairs [times, channels, 2] of the SigMF type `datatype`, as SigMF or else as raw IQ."""
    if not is_sigmf(path):
        with atomic_file(path) as temporary:
            values.tofile(temporary)
        return
    from sigmf import SigMFFile

    if path.suffix not in (".sigmf", ".sigmf-meta", ".sigmf-data"):
        raise InvalidInputError(f"--out is {path}; SigMF is written as .sigmf or .sigmf-meta")
    info = {"datatype": datatype, "num_channels": values.shape[1], "description": description}
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".fewbit-") as folder:
        data = (Path(folder) / path.name).with_suffix(".sigmf-data")
        values.tofile(data)
        recording = SigMFFile(data_file=data, global_info={f"core:{k}": v for k, v in info.items()})
        recording.add_capture(0)
        suffixes = [".sigmf"] if path.suffix == ".sigmf" else [".sigmf-data", ".sigmf-meta"]
        recording.tofile(data.with_suffix(suffixes[-1]))
        for suffix in suffixes:
            data.with_suffix(suffix).replace(path.with_suffix(suffix))


def write_pilot(path: Path, pilot: Array, model: str, version: str) -> None:
    """A complex [K, T] pilot, in the format that the name implies."""
    suffix = path.suffix.lower()
    if holds_arrays(path):
        write_named(path, {"pilot": pilot, "model": model, "version": version})
    elif is_sigmf(path):
        description = f"fewbit-rx pilot of {model} at version {version}; one channel a user"
        write_stream(path, to_pairs(pilot.T).astype("<f4"), "cf32_le", description)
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
