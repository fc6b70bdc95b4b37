"""What the Receiver and the Client return. Attributes have the names of the reply's fields.

Shapes are given for a batch. One block passed without the B axis is answered without it.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fewbit_rx.phy.arrays import Array

METHOD_HEADER = "Fewbit-Method"


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    model: str
    version: str
    warnings: list[str] = field(default_factory=list)  # why the result is probably wrong

    def fields(self) -> dict[str, Any]:
        """The fields that are present, by name. `warnings` is, only if there are some."""
        present = {name: value for name, value in vars(self).items() if value is not None}
        if not self.warnings:
            del present["warnings"]
        return present


@dataclass(frozen=True, kw_only=True, eq=False)
class Pilot(Result):
    """NumPy functions take it as its array, so `h @ receiver.pilot()` works."""

    pilot: Array  # complex64 [K, T]; T is 5K in the shipped models

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.pilot, dtype=dtype, copy=copy)


@dataclass(frozen=True, kw_only=True, eq=False)
class Estimate(Result):
    h: Array  # complex64 [B, N, K]
    h_error_var: float | Array  # [B] where snr_db or step was [B]
    method: str | None = None  # what ran: fbm-cenet, ep, or for different blocks "fbm-cenet,ep"


@dataclass(frozen=True, kw_only=True, eq=False)
class Detection(Result):
    """An output that was not asked for is None."""

    symbols: Array | None = None  # complex64 [B, K, T]
    bits: Array | None = None  # uint8 [B, K, T, Q]
    llr: Array | None = None  # float32 [B, K, T, Q]
    packed_bits: Array | None = None  # uint8 [B, K, ⌈TQ/8⌉]: numpy.packbits of each user's bits
    llr8: Array | None = None  # int8 [B, K, T, Q]: 4·llr, rounded and clipped to ±127
    method: str | None = None  # the detector that `detect` ran


@dataclass(frozen=True, kw_only=True, eq=False)
class Reception(Detection):
    h: Array  # complex64 [B, N, K]
    snr_db: float | Array  # as it was given, or estimated: [B]
    sinr_db: Array | None = None  # float32 [B, K], after detection
    cfo: Array | None = None  # float32 [B, K], in cycles a symbol


@dataclass(frozen=True, kw_only=True, eq=False)
class OfdmReception(Detection):
    """The T of Detection's shapes is R here: the data elements, row by row."""

    h: Array | None = None  # complex64 [B, N, K, F], in the frame's middle, of mean power 1
    equalized: Array | None = None  # complex64 [B, K, R]: each symbol plus its noise
    sinr_db: Array | None = None  # float32 [B, K], after detection
    cfo: Array | None = None  # float32 [B, K], in cycles a sample
    delay: Array | None = None  # float32 [B, K], in samples: the mean of each user's paths
    snr_db: float | Array | None = None  # float32 [B], as estimated
