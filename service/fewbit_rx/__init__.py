"""Uplink receiver for massive MIMO with few-bit ADCs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fewbit_rx.errors import FewbitError

if TYPE_CHECKING:
    from fewbit_rx.client.calls import Client
    from fewbit_rx.flat.receiver import Receiver
    from fewbit_rx.phy.packing import pack_codes
    from fewbit_rx.runtime.results import (
        Detection,
        Estimate,
        OfdmReception,
        Pilot,
        Reception,
        UplinkReception,
    )
    from fewbit_rx.uplink.harq import HarqBuffers
    from fewbit_rx.uplink.receiver import OfdmReceiver

__all__ = [
    "Client",
    "Detection",
    "Estimate",
    "FewbitError",
    "HarqBuffers",
    "OfdmReceiver",
    "OfdmReception",
    "Pilot",
    "Receiver",
    "Reception",
    "UplinkReception",
    "pack_codes",
]
_MODULES = {
    "Client": "client.calls",
    "HarqBuffers": "uplink.harq",
    "OfdmReceiver": "uplink.receiver",
    "Receiver": "flat.receiver",
    "pack_codes": "phy.packing",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that the command can set NumPy's threads before NumPy loads."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES.get(name, 'runtime.results')}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
