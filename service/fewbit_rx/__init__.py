"""Uplink receiver for massive MIMO with few-bit ADCs."""

from fewbit_rx.client import Client
from fewbit_rx.errors import FewbitError
from fewbit_rx.runtime.receiver import Receiver
from fewbit_rx.runtime.results import Detection, Estimate, Pilot, Reception

__all__ = ["Client", "Detection", "Estimate", "FewbitError", "Pilot", "Receiver", "Reception"]
