"""Keeps the import paths of earlier releases working: each gives the module in its new place."""

import sys
from collections.abc import Mapping, Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

# The old package, the new one, and the modules that moved. "old:new" is one that changed its name.
MOVES = (
    ("", "compat", "moved:paths"),
    ("http", "client", "connection"),
    ("http", "formats", "json_arrays json_format npz_format stored_zip tensors"),
    ("http", "serving", "admission local logs metrics ray_serve server settings"),
    ("phy", "sim", "uplink:flat"),
    ("phy.loop", "phy", "carrier:carrier_offset noise:covariance"),
    ("phy.loop", "phy", "dequantize equalize harmonics survey"),
    ("phy.nr", "nr", "dmrs numerology pusch sequences"),
    ("phy.nr", "uplink", "detection:dmrs_search"),
    ("phy.ofdm", "phy", "frame"),
    ("phy.ofdm", "sim", "multipath"),
    ("recordings.nr", "compat", "batches:slot_batches code_blocks slots:slot_finder"),
    ("recordings.nr", "nr.coding", "transport"),
    ("runtime", "compat", "operators"),
    ("runtime", "flat", "adaptive detection estimator gaps receiver reception work"),
    ("runtime", "runtime.inputs", "checks conditions matrices samples"),
    ("runtime", "serving", "registry"),
    ("runtime.adaptive", "flat.adaptive", "link receiver"),
    ("runtime.diagnoses", "flat.diagnoses", "channels examine pilots step"),
    ("runtime.diagnoses", "uplink", "frames:diagnoses"),
    ("runtime.inputs", "nr", "cells:rules"),
    ("runtime.inputs", "ofdm", "frames:inputs"),
    ("runtime.inputs", "uplink", "waveforms"),
    ("runtime.ofdm", "ofdm", "tuning"),
    ("runtime.ofdm", "uplink", "receiver"),
)
EMPTIED_PACKAGES = ("phy.loop", "phy.nr", "phy.ofdm", "runtime.ofdm")


class MovedModules:
    """A finder and loader for `sys.meta_path`. A place of None is a package with nothing left."""

    def __init__(self, places: Mapping[str, str | None]) -> None:
        self._places = places

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in self._places:
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if place := self._places[module.__name__]:
            sys.modules[module.__name__] = import_module(place)


def keep_paths(old: str, new: str, modules: str = "") -> None:
    """The named modules of the package `old` are now in `new`; with no names, all of it is."""
    names = [module.split(":") for module in modules.split()]
    places = {f"{old}.{name[0]}": f"{new}.{name[-1]}" for name in names}
    sys.meta_path.insert(0, MovedModules(places or {old: new}))


def keep_released_paths(root: str) -> None:
    """Make every path of MOVES importable below the package `root`."""
    places: dict[str, str | None] = {f"{root}.{package}": None for package in EMPTIED_PACKAGES}
    for old, new, modules in MOVES:
        for name in (module.split(":") for module in modules.split()):
            places[".".join(filter(None, (root, old, name[0])))] = f"{root}.{new}.{name[-1]}"
    sys.meta_path.insert(0, MovedModules(places))


def keep_functions(module: str, *names: str) -> None:
    """Let `module` go on offering functions that now live in `compat.functions`."""

    def look_up(wanted: str) -> object:
        if wanted not in names:
            raise AttributeError(f"module {module!r} has no attribute {wanted!r}")
        return getattr(import_module(f"{__package__}.functions"), wanted)

    vars(sys.modules[module])["__getattr__"] = look_up
