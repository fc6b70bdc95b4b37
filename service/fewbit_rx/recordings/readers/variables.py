"""The variables in an npz, MATLAB, Octave or HDF5 file. A struct's fields are named as "rx.y"."""

import gzip
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from fewbit_rx.errors import FewbitError, UnreadableError
from fewbit_rx.phy.arrays import Array
from fewbit_rx.recordings.readers.octave_text import is_octave_text, parse_octave_text

Variables = dict[str, Callable[[], Array]]  # each is read only when it is wanted
HDF5_MAGIC = b"\x89HDF"
DEEPEST = 8
OBJECT = np.array(None)  # stands for a MATLAB string or object, which only MATLAB can read


@contextmanager
def open_variables(path: Path) -> Iterator[Variables]:
    """The format follows from the content. A failure while they are read is an UnreadableError."""
    with path.open("rb") as file:
        start = file.read(1024)
    try:
        if start.startswith(b"PK"):
            with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                yield {name: partial(archive.__getitem__, name) for name in archive.files}
        elif start.startswith((b"MATLAB 7.3", HDF5_MAGIC)) or start[512:].startswith(HDF5_MAGIC):
            import h5py

            from fewbit_rx.recordings.readers.hdf5 import hdf5_variables

            with h5py.File(path, "r") as root:
                yield dict(hdf5_variables(root, "", DEEPEST))
        elif start.startswith(b"MATLAB") or start[126:128] in (b"IM", b"MI"):
            yield _matlab_variables(path)
        else:
            yield _octave_variables(path, start)
    except (ImportError, MemoryError, FewbitError):
        raise
    except Exception as error:  # several libraries, each with its own errors for a damaged file
        if "allow_pickle" in str(error):
            raise UnreadableError(
                f"{path} holds Python objects, and nothing is unpickled; save each array by name"
            ) from error
        raise UnreadableError(f"{path} cannot be read; is it truncated? {error}") from error


def _octave_variables(path: Path, start: bytes) -> Variables:
    content = gzip.decompress(path.read_bytes()) if start.startswith(b"\x1f\x8b") else None
    start = start if content is None else content[:1024]
    if start.startswith(b"Octave-1-"):
        raise UnreadableError(f"{path} is in Octave's own binary format; write it with save -v7")
    if not is_octave_text(start):
        raise UnreadableError(
            f"{path} is not an npz, MATLAB, Octave or HDF5 file, whatever its name"
        )
    return parse_octave_text(content or path.read_bytes())


def _matlab_variables(path: Path) -> Variables:
    """Each variable is taken alone, so that one that SciPy cannot read costs only itself."""
    from scipy.io import loadmat, whosmat
    from scipy.io.matlab import varmats_from_mat

    def load(content: IO[bytes], name: str) -> Any:
        return loadmat(content)[name]

    variables: Variables = {}
    with path.open("rb") as file:
        parts = varmats_from_mat(file)
    for name, content in parts:
        try:
            ((_, _, kind),) = whosmat(content)
        except TypeError:  # a string, table or other object has no shape
            # Before SciPy 1.18, its name is its first field.
            variables[load(content, name)[0][0].decode() if name == "None" else name] = OBJECT.view
            continue
        if name and kind == "struct":
            variables |= _fields(load(content, name), name, DEEPEST)
        elif name:
            variables[name] = partial(load, content, name)
    return variables


def _fields(struct: Array, name: str, depth: int) -> Iterator[tuple[str, Callable[[], Array]]]:
    """A struct array's elements become blocks."""
    for field in struct.dtype.names or () if struct.size and depth else ():
        values = list(struct[field].ravel())
        if len(values) > 1:
            yield f"{name}.{field}", partial(_stacked, values)
        elif type(values[0]).__name__ == "MatlabOpaque":
            yield f"{name}.{field}", OBJECT.view
        elif isinstance(values[0], np.ndarray) and values[0].dtype.names:
            yield from _fields(values[0], f"{name}.{field}", depth - 1)
        else:
            yield f"{name}.{field}", partial(np.asarray, values[0])


def _stacked(values: list[Array]) -> Array:
    alike = values[0].size == 1 and all(np.array_equal(value, values[0]) for value in values)
    return values[0] if alike else np.stack(values)
