"""Writing files and folders so that a reader sees the old one or the new one, never a part."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fewbit_rx.errors import WriteError

PICTURE_DPI = 90


def _hidden_sibling(path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    return path.with_name(f".{path.stem}.{secrets.token_hex(4)}{path.suffix}")


def _flush(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


@contextmanager
def naming_file(name: object) -> Iterator[None]:
    """A failed write, as on a full disk, names no file or a temporary one. Name the user's."""
    try:
        yield
    except OSError as error:
        if error.errno is None:  # it is not the system's, and has its own words
            raise
        raise WriteError(f"cannot write {name}: {error.strerror}") from error


@contextmanager
def atomic_file(path: Path) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` if the block succeeds."""
    with naming_file(path):
        temporary = _hidden_sibling(path)
        try:
            yield temporary
            _flush(temporary)
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)


def save_figure(figure: Any, path: Path) -> None:
    """One of matplotlib, in the format that the name implies."""
    with atomic_file(path) as temporary:
        figure.savefig(temporary, dpi=PICTURE_DPI, format=path.suffix[1:].lower())


@contextmanager
def atomic_folder(path: Path) -> Iterator[Path]:
    """Yield an empty folder, which replaces `path` if the block succeeds.

    An existing folder is renamed away first, so `path` is absent for an instant.
    """
    with naming_file(path):
        temporary, previous = _hidden_sibling(path), _hidden_sibling(path)
        temporary.mkdir()
        try:
            yield temporary
            for file in temporary.iterdir():
                _flush(file)
            if path.exists():
                path.rename(previous)
            temporary.rename(path)
            shutil.rmtree(previous, ignore_errors=True)
        finally:
            shutil.rmtree(temporary, ignore_errors=True)
