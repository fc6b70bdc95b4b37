"""Keeps the import paths of earlier releases working: each gives the module in its new place."""

import sys
from collections.abc import Mapping, Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType


class MovedModules:
    """A finder and loader for `sys.meta_path`."""

    def __init__(self, places: Mapping[str, str]) -> None:
        self._places = places

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in self._places else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(self._places[module.__name__])


def keep_paths(old: str, new: str, modules: str = "") -> None:
    """The named modules of the package `old` are now in `new`; with no names, all of it is."""
    places = {f"{old}.{name}": f"{new}.{name}" for name in modules.split()}
    sys.meta_path.insert(0, MovedModules(places or {old: new}))
