"""One user's channel coding (TS 38.212, 6.2), around Sionna's CRCs, LDPC encoder and decoder.

Sionna's own TBEncoder will not do: it cannot repeat bits, as low rates need, and it picks the base
graph by a code block's size and rate, where the standard goes by the transport block's.
"""

import math

import numpy as np

from fewbit_rx.phy.arrays import Array

SHORT_BLOCK = 3824  # bits, up to which a transport block has the 16-bit CRC
CRC_BITS = 24
LONGEST_CODE_BLOCK = {1: 8448, 2: 3840}  # by base graph
LOWEST_RATE = {1: 3, 2: 5}  # as its inverse
PUNCTURED, CORE_PARITY = 2, 4  # columns of a base graph
REDUNDANCY_VERSIONS = [0, 1, 2, 3]
ITERATIONS = 20
CERTAIN = 20.0  # the largest LLR that the decoder takes


def base_graph(size: int, rate: float) -> int:
    return 2 if size <= 292 or (size <= SHORT_BLOCK and rate <= 0.67) or rate <= 0.25 else 1


def matched_places(buffer: Array, width: int, blocks: int, elements: int, order: int) -> Array:
    """Where each bit that is sent lies in `blocks` codewords of `width`, laid end to end (5.4.2).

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
        from sionna.phy.fec import crc, ldpc

        graph, short = base_graph(size, rate), size <= SHORT_BLOCK
        checked, longest = size + (16 if short else CRC_BITS), LONGEST_CODE_BLOCK[graph]
        self._count = 1 if checked <= longest else math.ceil(checked / (longest - CRC_BITS))
        self._payload = checked // self._count
        self._length = self._payload + CRC_BITS * (self._count > 1)
        self._crc = crc.CRCEncoder("CRC16" if short else "CRC24A", k=size, device="cpu")
        self._block_crc = crc.CRCEncoder("CRC24B", k=self._payload, device="cpu")
        self._check = crc.CRCDecoder(self._crc, device="cpu")
        code = self._encoder = ldpc.LDPC5GEncoder(
            self._length, LOWEST_RATE[graph] * self._length, bg=f"bg{graph}", device="cpu"
        )
        self._buffer = np.r_[PUNCTURED * code.z : self._length, code.k_ldpc : code.n_ldpc]
        # Parity bits beyond the core that are never sent tell the decoder nothing.
        last = self._buffer[: order * math.ceil(elements / self._count)][-1]
        self._width = max(int(last) + 1, code.k_ldpc + CORE_PARITY * code.z)
        self._places = matched_places(self._buffer, self._width, self._count, elements, order)
        checks = code.pcm[: self._width - code.k_ldpc, : self._width]
        self._decoder = ldpc.LDPCBPDecoder(
            checks, num_iter=ITERATIONS, llr_max=CERTAIN, device="cpu"
        )

    def encode(self, block: Array) -> Array:
        """Bits [size] to those of the first transmission, uint8 [elements · order]."""
        import torch

        code = self._encoder
        parts = self._crc(torch.from_numpy(block.astype(np.float32))[None]).reshape(self._count, -1)
        parts = self._block_crc(parts) if self._count > 1 else parts
        # The encoder gives less than the whole buffer at once, but the versions cover it.
        starts = np.array(code.get_start_positions_comp(REDUNDANCY_VERSIONS))
        places = self._buffer.take(starts[:, None] + np.arange(code.n), mode="wrap")
        words = np.zeros((self._count, code.n_ldpc), np.uint8)
        words[:, places] = code(parts, rv=REDUNDANCY_VERSIONS).numpy()
        return np.asarray(words[:, : self._width].ravel()[self._places])

    def decode(self, llr: Array) -> tuple[Array, Array]:
        """ln P(0)/P(1), [B, elements · order], to bits [B, size] and whether each CRC holds."""
        import torch

        summed = [np.bincount(self._places, own, self._count * self._width) for own in llr]
        words = np.array(summed, np.float32).reshape(-1, self._width)
        words[:, self._length : self._encoder.k_ldpc] = CERTAIN  # filler bits are zeros
        with torch.no_grad():
            found = self._decoder(torch.from_numpy(-words))  # Sionna has the other sign
            bits, passed = self._check(found[:, : self._payload].reshape(len(llr), -1))
        return bits.numpy(), passed.numpy().ravel()
