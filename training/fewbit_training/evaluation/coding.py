"""Coded flat blocks: each user sends one NR transport block, with the product's own LDPC code."""

import numpy as np

from fewbit_rx.errors import InvalidInputError
from fewbit_rx.nr import mcs
from fewbit_rx.nr.coding.block_decoder import BlockDecoder
from fewbit_rx.nr.coding.native import coding_steps
from fewbit_rx.nr.coding.ulsch import Segmentation, Transmission
from fewbit_rx.nr.rules import LEAST_RATE
from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.calibration import llr_factors

HIGHEST_RATE = 0.95  # with the CRC; TS 38.214, 5.1.3, expects no decoding beyond it


class Ldpc:
    """As in NR, the block has the standard's nearest size, and its CRC comes on top of the rate."""

    def __init__(self, data_symbols: int, order: int, rate: float) -> None:
        if not LEAST_RATE <= rate < 1:
            raise InvalidInputError(f"code_rate is {rate:g}; expected a share, such as 0.5")
        size = mcs.block_size(1, data_symbols, 1, order, rate)
        self._steps, self._parts = coding_steps(), Segmentation(size, mcs.base_graph(size, rate))
        self._sent = Transmission(self._parts, data_symbols, 1, order)
        if self._parts.checked_bits > HIGHEST_RATE * self._sent.coded_bits:
            raise InvalidInputError(
                f"code_rate {rate:g} puts {self._parts.checked_bits} bits with their CRC into "
                f"{self._sent.coded_bits}; lower it, or send more data symbols"
            )

    def messages(self, rng: np.random.Generator, *shape: int) -> Array:
        return rng.integers(2, size=(*shape, self._parts.size), dtype=np.uint8)

    def encode(self, messages: Array) -> Array:
        """[B, K, size] to uint8 [B, K, T·Q]."""
        return np.array([[self._sent.encode(self._steps, own) for own in b] for b in messages])

    def failures(self, llr: Array, messages: Array) -> Array:
        """bool [B, K], from ln P(0)/P(1), [B, K, T, Q]."""
        failed = np.zeros(llr.shape[:2], bool)
        for place in np.ndindex(failed.shape):
            decoder = BlockDecoder(self._steps, self._sent)
            decoder.decode(llr[place].astype(np.float32).ravel())
            failed[place] = (
                not decoder.crc_ok or (np.unpackbits(decoder.block) != messages[place]).any()
            )
        return failed


def calibrated(margins: Array, bits: Array) -> Array:
    """LLRs for a detector that has none: its margins, at the best scale for each user and block.

    The scale is fitted to the true bits, which no real receiver could do.
    """
    by_user = (each.reshape(*bits.shape[:2], -1) for each in (margins, 1.0 - 2.0 * bits))
    return np.asarray(margins * llr_factors(*by_user)[..., None])
