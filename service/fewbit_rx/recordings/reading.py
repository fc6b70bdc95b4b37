"""Opening a recording of any format."""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fewbit_rx.errors import UnreadableError
from fewbit_rx.recordings.recording import Layout, Recording
from fewbit_rx.recordings.streams import cut_into_blocks, raw_stream


def holds_arrays(path: Path) -> bool:
    return path.suffix.lower() in (".npz", ".mat")


def is_sigmf(path: Path) -> bool:
    return bool(re.search(r"\.sigmf(-meta|-data|-collection|\.gz|\.xz|\.zip)?$", path.name, re.I))


@contextmanager
def open_stream(path: Path, layout: Layout, pilot_length: int) -> Iterator[Recording]:
    """SigMF by its name, and anything else as raw IQ."""
    if not path.exists() and (meta := Path(f"{path}.sigmf-meta")).exists():
        path = meta
    if not path.is_file():
        raise UnreadableError(f"{path} is not a file")
    if not is_sigmf(path):
        yield cut_into_blocks([raw_stream(path, layout)], layout, pilot_length)
        return
    from fewbit_rx.recordings.sigmf_files import sigmf_streams

    with tempfile.TemporaryDirectory() as scratch:
        yield cut_into_blocks(sigmf_streams(path, layout, Path(scratch)), layout, pilot_length)
