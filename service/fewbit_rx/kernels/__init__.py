"""The native kernels: one extension module for each instruction set, chosen at run time."""

from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import cast

from fewbit_rx.errors import SetupError, quoted
from fewbit_rx.kernels.interface import Kernels

__all__ = ["Kernels", "instruction_sets", "load"]


@cache
def _usable() -> tuple[str, ...]:
    try:
        runs = import_module(f"{__name__}._cpu").instruction_sets()
    except ModuleNotFoundError as error:
        raise SetupError(
            "the native kernels were not built; install a C++20 compiler (GCC or Clang) and "
            "Python's headers, then install fewbit-rx again"
        ) from error
    except ImportError as error:
        raise SetupError(f"the native kernels do not load: {error}") from error
    if built := tuple(name for name in runs if find_spec(f"{__name__}._{name}")):
        return built
    raise SetupError("the native kernels were built for another CPU; install fewbit-rx again here")


def instruction_sets() -> list[str]:
    """Those that were built and that this CPU runs, fastest first. Raises SetupError for none."""
    return list(_usable())


def load(instruction_set: str | None = None) -> Kernels:
    """The kernels for one instruction set; by default, the fastest."""
    names = _usable()
    name = instruction_set or names[0]
    if name not in names:
        raise SetupError(f"this CPU runs the kernels for {', '.join(names)}, not {quoted(name)}")
    try:
        return cast(Kernels, import_module(f"{__name__}._{name}"))
    except ImportError as error:
        raise SetupError(f"the native kernels do not load: {error}") from error
