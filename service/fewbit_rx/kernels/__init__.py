"""The native kernels: one extension module for each instruction set, chosen at run time."""

from functools import cache
from importlib import import_module
from typing import cast

from fewbit_rx.errors import SetupError, quoted
from fewbit_rx.kernels.interface import Kernels

__all__ = ["Kernels", "instruction_sets", "load"]


@cache
def _usable() -> dict[str, str]:
    """Module names by instruction set, fastest first. Only the baseline is safe to import blind."""
    try:
        baseline = import_module(f"{__name__}._baseline")
    except ModuleNotFoundError as error:
        raise SetupError(
            "the native kernels were not built; install a C++20 compiler (GCC or Clang) and "
            "Python's headers, then install fewbit-rx again"
        ) from error
    except ImportError as error:
        raise SetupError(f"the native kernels do not load: {error}") from error
    wider = {name: f"_{name}" for name in baseline.wider_sets()}
    return {**wider, baseline.INSTRUCTION_SET: "_baseline"}


def instruction_sets() -> list[str]:
    """Those that this CPU runs, fastest first. Raises SetupError where no kernels were built."""
    return list(_usable())


def load(instruction_set: str | None = None) -> Kernels:
    """The kernels for one instruction set; by default, the fastest."""
    modules = _usable()
    name = instruction_set or next(iter(modules))
    if name not in modules:
        raise SetupError(f"this CPU runs the kernels for {', '.join(modules)}, not {quoted(name)}")
    return cast(Kernels, import_module(f"{__name__}.{modules[name]}"))
