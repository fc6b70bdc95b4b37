"""A user's own function or class, which the command line names as FILE.py:NAME."""

import runpy
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fewbit_rx.errors import InvalidInputError


def file_of(reference: str) -> Path:
    return Path(reference.rpartition(":")[0])


def load(reference: str) -> Callable[..., Any]:
    """The file runs as a module that is imported does, and may import its neighbours."""
    path, name = file_of(reference), reference.rpartition(":")[2]
    if not (name and path.is_file()):
        raise InvalidInputError(f"{reference} names no file; expected FILE.py:NAME")
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.append(folder)
    with blaming(reference, "a file that can be imported"):
        names = runpy.run_path(str(path), run_name=path.stem)
    if not callable(found := names.get(name)):
        raise InvalidInputError(f"{path} has no function or class {name}")
    return found  # type: ignore[no-any-return]


@contextmanager
def blaming(name: str, expected: str) -> Iterator[None]:
    """Say whose code has raised, where, and what was expected of it."""
    try:
        yield
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = [f for f in frames if Path(f.filename).resolve() == file_of(name).resolve()]
        place = f" in line {own[-1].lineno}" if own else ""
        raise InvalidInputError(
            f"{name} raised {type(error).__name__}{place}: {str(error)[:300]}; expected {expected}"
        ) from error
