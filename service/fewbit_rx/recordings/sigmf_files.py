"""SigMF: one multi-channel recording, a collection with a recording an antenna, or an archive.

The sigmf library finds and checks the data. Samples are read as a plain stream, because its
readers rescale integers, and take one recording out of an archive of many without a word.
"""

import json
import tarfile
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any

from sigmf.error import SigMFError
from sigmf.hashing import calculate_sha512
from sigmf.sigmffile import get_dataset_filename_from_metadata

from fewbit_rx.errors import FewbitError, InvalidInputError, UnreadableError, quoted
from fewbit_rx.recordings.recording import Layout
from fewbit_rx.recordings.streams import Stream, component_type

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"


def sigmf_streams(path: Path, layout: Layout, scratch: Path) -> list[Stream]:
    """The recording's streams in antenna order. An archive is unpacked into `scratch`."""
    try:
        if path.suffix.lower() not in (META, DATA, COLLECTION):
            path = _unpack(path, scratch)
        if path.suffix.lower() == COLLECTION:
            streams = _collection(path)
        else:
            streams = [_recording(path.with_suffix(META) if path.suffix == DATA else path)]
    except FewbitError:
        raise
    except (KeyError, TypeError, AttributeError, IndexError) as error:
        raise UnreadableError(f"{path} is not valid SigMF: it lacks or garbles {error}") from error
    except (SigMFError, tarfile.TarError, zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise UnreadableError(f"{path} is truncated or is not valid SigMF: {error}") from error
    antennas = sum(stream.antennas for stream in streams)
    if layout.antennas not in (None, antennas):
        raise InvalidInputError(f"--antennas is {layout.antennas}, but {path} has {antennas}")
    if layout.dtype and component_type(layout.dtype) != streams[0].dtype:
        raise InvalidInputError(f"--dtype is {layout.dtype}, but {path} states another type")
    return streams


def _unpack(path: Path, folder: Path) -> Path:
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as zipped:
            zipped.extractall(folder)
    else:
        with tarfile.open(path) as archive:
            archive.extractall(folder, filter="data")
    # macOS adds a "._" twin of every file that it archives.
    found = list(folder.rglob(f"[!.]*{COLLECTION}")) or list(folder.rglob(f"[!.]*{META}"))
    if len(found) != 1:
        raise InvalidInputError(
            f"{path} holds {len(found)} recordings; expected one, or one collection that puts "
            "the antennas in order"
        )
    return found[0]


def _read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise UnreadableError(f"{path} is not valid UTF-8 or UTF-16 JSON: {error}") from error


def _collection(path: Path) -> list[Stream]:
    streams = []
    for entry in _read_json(path)["collection"]["core:streams"]:
        name, digest = entry if isinstance(entry, list) else (entry["name"], entry.get("hash"))
        stem = Path(name).name
        places = [path.parent / f"{n}{META}" for n in (name, stem, f"{stem}/{stem}")]
        meta = next((place for place in places if place.is_file()), None)
        if meta is None:
            raise InvalidInputError(f"{path} lists the recording {quoted(name)}, which is missing")
        if digest and calculate_sha512(filename=meta) != digest.lower():
            raise UnreadableError(f"{meta} does not match its hash in {path.name}")
        streams.append(_recording(meta))
    for stream in streams:
        if (stream.times, stream.dtype) != (streams[0].times, streams[0].dtype):
            first, other = (f"{s.path.name} {s.times} of {s.dtype}" for s in (streams[0], stream))
            raise InvalidInputError(
                f"the recordings of {path} differ in length or sample type: {first}, {other}"
            )
    if not streams:
        raise InvalidInputError(f"{path} lists no recording")
    return streams


def _recording(meta: Path) -> Stream:
    metadata = _read_json(meta)
    info, captures = metadata["global"], metadata.get("captures") or [{}]
    with warnings.catch_warnings(action="ignore"):
        data = get_dataset_filename_from_metadata(meta, metadata)
    if data is None:
        raise InvalidInputError(f"{meta} has no {DATA} file beside it")
    if (digest := info.get("core:sha512")) and calculate_sha512(filename=data) != digest.lower():
        raise UnreadableError(f"{data.name} does not match its hash: it is truncated or damaged")
    _check_continuous(meta, captures)
    antennas = _count(meta, info, "core:num_channels", 1)
    start = _count(meta, captures[0], "core:header_bytes", 0)
    size = data.stat().st_size - start - _count(meta, info, "core:trailing_bytes", 0)
    return Stream(data, component_type(info["core:datatype"]), antennas, start, max(0, size))


def _count(meta: Path, section: dict[str, Any], key: str, least: int) -> int:
    value = section.get(key, least)
    if not isinstance(value, int | float) or value % 1 or value < least:
        raise InvalidInputError(
            f"{meta} has {key} {quoted(value)}; expected a whole number from {least}"
        )
    return int(value)


def _check_continuous(meta: Path, captures: list[dict[str, Any]]) -> None:
    """A gap or a header between captures would shift every later block."""
    indexed = [capture for capture in captures if "core:global_index" in capture]
    shifts = {c["core:global_index"] - c["core:sample_start"] for c in indexed}
    if len(shifts) > 1 or any(capture.get("core:header_bytes") for capture in captures[1:]):
        raise InvalidInputError(
            f"{meta} has dropped samples or headers between its captures; expected one "
            "continuous stream"
        )
