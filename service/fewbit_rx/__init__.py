"""Uplink receiver for massive MIMO with few-bit ADCs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fewbit_rx.errors import FewbitError
from fewbit_rx.moved import keep_paths

if TYPE_CHECKING:
    from fewbit_rx.client import Client
    from fewbit_rx.phy.packing import pack_codes
    from fewbit_rx.runtime.ofdm.receiver import OfdmReceiver
    from fewbit_rx.runtime.receiver import Receiver
    from fewbit_rx.runtime.results import Detection, Estimate, OfdmReception, Pilot, Reception

__all__ = [
    "Client",
    "Detection",
    "Estimate",
    "FewbitError",
    "OfdmReceiver",
    "OfdmReception",
    "Pilot",
    "Receiver",
    "Reception",
    "pack_codes",
]
_MODULES = {"Client": "client", "Receiver": "runtime.receiver", "pack_codes": "phy.packing"}
_MODULES |= {"OfdmReceiver": "runtime.ofdm.receiver"}

keep_paths("fewbit_rx.http", "fewbit_rx.client", "connection")
keep_paths(
    "fewbit_rx.http", "fewbit_rx.formats", "json_arrays json_format npz_format stored_zip tensors"
)
keep_paths(
    "fewbit_rx.http", "fewbit_rx.serving", "admission local logs metrics ray_serve server settings"
)
keep_paths("fewbit_rx.runtime", "fewbit_rx.runtime.inputs", "checks conditions matrices samples")


def __getattr__(name: str) -> Any:
    """Import on first use, so that the command can set NumPy's threads before NumPy loads."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES.get(name, 'runtime.results')}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
