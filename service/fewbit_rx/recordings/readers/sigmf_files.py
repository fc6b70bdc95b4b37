"""SigMF: one multi-channel recording, a collection with a recording an antenna, or an archive.

The sigmf library finds and checks the data. Samples are read as a plain stream, because its
readers rescale integers, and take one recording out of an archive of many without a word.
"""

import glob
import json
import shutil
import tarfile
import warnings
import zipfile
import zlib
from collections.abc import Sequence
from gzip import BadGzipFile
from lzma import LZMAError
from pathlib import Path
from typing import Any

from sigmf.error import SigMFError
from sigmf.hashing import calculate_sha512
from sigmf.sigmffile import get_dataset_filename_from_metadata

from fewbit_rx.errors import FewbitError, InvalidInputError, UnreadableError, quoted
from fewbit_rx.files import naming_file
from fewbit_rx.recordings.readers.captures import Member, capture_runs, count_of, side_by_side
from fewbit_rx.recordings.readers.layout import Layout
from fewbit_rx.recordings.readers.streams import Stream, Stretch, component_type

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
# These describe a recording, and leave its samples as they are.
DESCRIPTIVE_EXTENSIONS = ("antenna", "capture_details", "signal", "spatial", "traceability")


def sigmf_stretches(
    paths: Sequence[Path], layout: Layout, scratch: Path, users: int = 1
) -> list[Stretch]:
    """The times that all the recordings cover. Archives are unpacked into `scratch`."""
    path = paths[0]
    try:
        metas = [meta for i, each in enumerate(paths) for meta in _metas(each, scratch / str(i))]
        # A lone recording that leaves its count of channels out may get it from the flag.
        channels = layout.antennas if len(metas) == 1 else None
        members = [_recording(meta, channels) for meta in metas]
    except FewbitError:
        raise
    except (KeyError, TypeError, AttributeError, IndexError) as error:
        raise UnreadableError(f"{path} is not valid SigMF: it lacks or garbles {error}") from error
    except (
        SigMFError,
        tarfile.TarError,
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        BadGzipFile,
        LZMAError,
    ) as error:
        raise UnreadableError(f"{path} is truncated or is not valid SigMF: {error}") from error
    stretches = side_by_side(members, path)
    antennas = stretches[0].antennas
    if antennas < users and len(members) == 1 and not members[0].counts_channels:
        raise InvalidInputError(
            f"{path} has no core:num_channels, so it reads as one antenna, for {users} users; give "
            "their number with --antennas"
        )
    if layout.antennas not in (None, antennas):
        raise InvalidInputError(f"--antennas is {layout.antennas}, but {path} has {antennas}")
    if layout.dtype and component_type(layout.dtype) != stretches[0].streams[0].dtype:
        raise InvalidInputError(f"--dtype is {layout.dtype}, but {path} states another type")
    return stretches


def _metas(path: Path, scratch: Path) -> list[Path]:
    """The metadata files that a path stands for, in antenna order."""
    unpacked = path.suffix.lower() not in (META, DATA, COLLECTION)
    path = _unpack(path, scratch) if unpacked else path
    if path.suffix.lower() == COLLECTION:
        return _collection(path, scratch if unpacked else None)
    return [path.with_suffix(META) if path.suffix == DATA else path]


def _unpack(path: Path, folder: Path) -> Path:
    with naming_file(f"the contents of {path} to {folder.parent}"):
        if path.suffix.lower() == ".zip":
            with zipfile.ZipFile(path) as zipped:
                zipped.extractall(folder)
        else:
            _untar(path, folder)
    # macOS adds a "._" twin of every file that it archives.
    found = list(folder.rglob(f"[!.]*{COLLECTION}")) or list(folder.rglob(f"[!.]*{META}"))
    if len(found) != 1:
        raise InvalidInputError(
            f"{path} holds {len(found)} recordings; expected one, or one collection that puts "
            "the antennas in order"
        )
    return found[0]


def _untar(path: Path, folder: Path) -> None:
    """Only the files' contents. Python before 3.11.4 has no safe `extractall`."""
    with tarfile.open(path) as archive:
        for member in archive:
            target = (folder / member.name.lstrip("/")).resolve()
            if not target.is_relative_to(folder.resolve()):
                raise UnreadableError(f"{path} has {quoted(member.name)}, which leads out of it")
            if content := archive.extractfile(member):
                target.parent.mkdir(parents=True, exist_ok=True)
                with target.open("wb") as file:
                    shutil.copyfileobj(content, file)


def _read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise UnreadableError(f"{path} is not valid UTF-8 or UTF-16 JSON: {error}") from error


def _collection(path: Path, archive: Path | None) -> list[Path]:
    """In an archive, a recording may lie in any folder; elsewhere, beside it or one below."""
    metas, collection = [], _read_json(path)["collection"]
    _check_extensions(path, collection)
    for entry in collection["core:streams"]:
        name, digest = entry if isinstance(entry, list) else (entry["name"], entry.get("hash"))
        stem = Path(name).name
        places = [path.parent / f"{n}{META}" for n in (name, stem, f"{stem}/{stem}")]
        if archive:
            places = [
                place for place in places if place.resolve().is_relative_to(archive.resolve())
            ]
        found = [place for place in places if place.is_file()][:1]
        if not found:
            pattern = glob.escape(stem + META)
            found = list(archive.rglob(pattern) if archive else path.parent.glob(f"*/{pattern}"))
        if len(found) != 1:
            state = f"is in {len(found)} folders" if found else "is missing"
            raise InvalidInputError(f"{path} lists the recording {quoted(name)}, which {state}")
        if digest and calculate_sha512(filename=found[0]) != digest.lower():
            raise UnreadableError(f"{found[0]} does not match its hash in {path.name}")
        metas += found
    if not metas:
        raise InvalidInputError(f"{path} lists no recording")
    return metas


def _recording(meta: Path, channels: int | None) -> Member:
    metadata = _read_json(meta)
    info, captures = metadata["global"], metadata.get("captures") or [{}]
    _check_extensions(meta, info)
    with warnings.catch_warnings(action="ignore"):
        data = get_dataset_filename_from_metadata(meta, metadata)
    if data is None:
        raise InvalidInputError(f"{meta} has no {DATA} file beside it")
    if (digest := info.get("core:sha512")) and calculate_sha512(filename=data) != digest.lower():
        raise UnreadableError(f"{data.name} does not match its hash: it is truncated or damaged")
    counted = info.get("core:num_channels") is not None
    antennas = count_of(meta, info, "core:num_channels", 1) if counted else channels or 1
    size = max(0, data.stat().st_size - count_of(meta, info, "core:trailing_bytes", 0))
    whole = Stream(data, component_type(info["core:datatype"]), antennas, 0, size)
    return Member(capture_runs(meta, info, captures, whole), counted)


def _check_extensions(path: Path, section: dict[str, Any]) -> None:
    """One that is not optional may change what the samples mean."""
    listed = section.get("core:extensions") or []
    if isinstance(listed, dict):  # as before SigMF 1.0
        listed = [{"name": name, "optional": v == "optional"} for name, v in listed.items()]
    for extension in listed:
        optional = str(extension.get("optional", True)).lower() not in ("false", "0")
        if not optional and extension["name"] not in DESCRIPTIVE_EXTENSIONS:
            raise InvalidInputError(
                f"{path} needs the SigMF extension {quoted(extension['name'])}, which fewbit-rx "
                "does not know. If it leaves the samples as they are, mark it optional"
            )
