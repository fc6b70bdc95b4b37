"""The second release's interface to one user's channel coding, over `nr.coding`."""

import numpy as np

from fewbit_rx.nr.coding.block_decoder import BlockDecoder
from fewbit_rx.nr.coding.native import coding_steps
from fewbit_rx.nr.coding.ulsch import Segmentation, Transmission
from fewbit_rx.nr.mcs import base_graph
from fewbit_rx.phy.arrays import Array

__all__ = ["CodeBlocks", "base_graph", "matched_places"]


def matched_places(buffer: Array, width: int, blocks: int, elements: int, order: int) -> Array:
    """Where each bit that is sent lies in `blocks` codewords of `width`, laid end to end.

    `buffer` has the places in a codeword that may be sent. It is read round in a circle.
    """
    shares = [(elements + block) // blocks for block in range(blocks)]
    return np.concatenate(
        [
            block * width + np.resize(buffer, (order, share)).T.ravel()
            for block, share in enumerate(shares)
        ]
    )


class CodeBlocks:
    """For a transport block of `size` bits at the MCS's `rate`, on symbols of `order` bits."""

    def __init__(self, size: int, rate: float, elements: int, order: int) -> None:
        segmentation = Segmentation(size, base_graph(size, rate))
        self._steps, self._sent = coding_steps(), Transmission(segmentation, elements, 1, order)

    def encode(self, block: Array) -> Array:
        """Bits [size] to those of the first transmission, uint8 [elements · order]."""
        return self._sent.encode(self._steps, block)

    def decode(self, llr: Array) -> tuple[Array, Array]:
        """ln P(0)/P(1), [B, elements · order], to bits [B, size] and whether each CRC holds."""
        decoders = [BlockDecoder(self._steps, self._sent) for _ in llr]
        for decoder, own in zip(decoders, llr, strict=True):
            decoder.decode(np.ascontiguousarray(own, np.float32))
        blocks = np.unpackbits([decoder.block for decoder in decoders], axis=1)
        return blocks, np.array([decoder.crc_ok for decoder in decoders])
