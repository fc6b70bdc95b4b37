"""Opening a recording of any format."""

import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from fewbit_rx.errors import InvalidInputError, UnreadableError
from fewbit_rx.recordings.readers.layout import Layout
from fewbit_rx.recordings.readers.streams import Stretch, raw_stretch

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf")
ARRAY_MAGICS = (b"\x89HDF", b"# Created by Octave")


def holds_arrays(path: Path) -> bool:
    """By its name, as for a file that is to be written."""
    return path.suffix.lower() in (".npz", ".mat")


def is_array_file(path: Path) -> bool:
    """Of a file that is to be read: HDF5 and Octave's text go by any name."""
    if holds_arrays(path) or not path.is_file() or is_sigmf(path):
        return holds_arrays(path)
    with path.open("rb") as file:
        start = file.read(64)
    return path.suffix.lower() in HDF5_SUFFIXES or start.startswith(ARRAY_MAGICS)


def is_sigmf(path: Path) -> bool:
    return bool(re.search(r"\.sigmf(-meta|-data|-collection|\.gz|\.xz|\.zip)?$", path.name, re.I))


@contextmanager
def open_stretches(
    paths: Sequence[Path], layout: Layout, users: int = 1
) -> Iterator[list[Stretch]]:
    """SigMF by its name, and anything else as raw IQ. Several files lie side by side."""
    paths = [_existing(path) for path in paths]
    if len({path.resolve() for path in paths}) < len(paths):
        raise InvalidInputError("a file is given twice; several files are one antenna each")
    if not any(map(is_sigmf, paths)):
        yield [raw_stretch(paths, layout)]
        return
    from fewbit_rx.recordings.readers.sigmf_files import sigmf_stretches

    with tempfile.TemporaryDirectory() as scratch:
        yield sigmf_stretches(paths, layout, Path(scratch), users)


def _existing(path: Path) -> Path:
    if not path.exists() and (meta := Path(f"{path}.sigmf-meta")).exists():
        return meta
    if not path.is_file():
        raise UnreadableError(f"{path} is not a file")
    return path
