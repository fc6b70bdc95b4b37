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
    h_error_var: float | Array  # [B] where snr_db was measured, or where it or step was [B]
    snr_db: float | Array | None = None  # [B], where it was measured
    method: str | None = None  # what ran: fbm-cenet, ep, or for different blocks "fbm-cenet,ep"


@dataclass(frozen=True, kw_only=True, eq=False)
class Detection(Result):
    """An output that was not asked for is None."""

    symbols: Array | None = None  # complex64 [B, K, T]
    bits: Array | None = None  # uint8 [B, K, T, Q]
    llr: Array | None = None  # float32 [B, K, T, Q]
    packed_bits: Array | None = None  # uint8 [B, K, ⌈TQ/8⌉]: numpy.packbits of each user's bits
    llr8: Array | None = None  # int8 [B, K, T, Q]: 4·llr, rounded and clipped to ±127
    sinr_db: Array | None = None  # float32 [B, K], after detection
    cfo: Array | None = None  # float32 [B, K], in cycles a symbol
    present: Array | None = None  # bool [B, K]: false for a user that sent no data
    method: str | None = None  # the detector that `detect` ran


@dataclass(frozen=True, kw_only=True, eq=False)
class Reception(Detection):
    h: Array  # complex64 [B, N, K]
    snr_db: float | Array  # as it was given, or estimated: [B]


@dataclass(frozen=True, kw_only=True, eq=False)
class OfdmReception(Detection):
    """The T of Detection's shapes is R here: the data elements, row by row.

    `cfo` is in cycles a sample.
    """

    h: Array | None = None  # complex64 [B, N, K, F], in the frame's middle, of mean power 1
    equalized: Array | None = None  # complex64 [B, K, R]: each symbol plus its noise
    delay: Array | None = None  # float32 [B, K], in samples: the mean of each user's paths
    snr_db: float | Array | None = None  # float32 [B], as estimated


@dataclass(frozen=True, kw_only=True, eq=False)
class UplinkReception(Result):
    """A row for each of the G grants, in the request's order. Rows are padded with zeros."""

    crc_ok: Array  # bool [G]
    tb_size: Array  # int32 [G], in bits
    transport_blocks: Array  # uint8 [G, bytes], with the first bit highest
    present: Array  # bool [G]: false for a user that did not transmit
    sinr_db: Array  # float32 [G], as are the next three: after detection, as the decoder met it
    power_db: Array  # on one antenna and one element, over that of a sample at the ADC's input
    cfo_hz: Array
    timing_us: Array  # the paths' mean delay after the slot's start
    harq_ack: Array | None = None  # uint8 [G, bits], as are the next two, if any grant has some
    csi1: Array | None = None
    csi2: Array | None = None
    uci_ok: Array | None = None  # bool [G, 3]: whether each of those three is good
    soft_buffers: Array | None = None  # int16 [G, W], to send back with a retransmission
    combined: Array | None = None  # bool [G]: whether a soft buffer was sent, and held this block
    llr: Array | None = None  # float32 [G, coded bits]: ln P(0)/P(1), descrambled
    equalized: Array | None = None  # complex64 [G, symbols], with the layers in turn
    symbols: Array | None = None  # their posterior means
    h: Array | None = None  # complex64 [G, N, layers, subcarriers]; the slot's mean power is 1
    snr_db: Array | None = None  # float32 [G]: of one layer, on one antenna and one element
    antenna_db: Array | None = None  # float32 [G, N]: its power on each antenna, over their mean

    def transport_block(self, row: int) -> bytes | None:
        """One grant's, without the padding; None unless its CRC holds."""
        block = self.transport_blocks[row, : self.tb_size[row] // 8]
        return block.tobytes() if self.crc_ok[row] else None
