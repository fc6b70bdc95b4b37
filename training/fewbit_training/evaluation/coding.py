"""Coded transmission through Sionna's 5G LDPC code: one codeword a user and block."""

import numpy as np
import torch

from fewbit_rx.phy.arrays import Array
from fewbit_training.stages.batches import tensor

RATE = 1 / 2
DECODER_ITERATIONS = 20


class Ldpc:
    def __init__(self, data_symbols: int, bits_per_symbol: int) -> None:
        from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

        self.length = data_symbols * bits_per_symbol
        self.message_length = int(self.length * RATE)
        self._encoder = LDPC5GEncoder(
            self.message_length, self.length, bits_per_symbol, device="cpu"
        )
        self._decoder = LDPC5GDecoder(self._encoder, num_iter=DECODER_ITERATIONS, device="cpu")

    def encode(self, messages: Array) -> Array:
        """[B, K, message length] to uint8 [B, K, length]."""
        return np.asarray(self._encoder(tensor(messages)).numpy(), dtype=np.uint8)

    def decode(self, llr: Array) -> Array:
        """ln P(0)/P(1), [B, K, T, Q], to messages. Sionna's LLRs have the other sign."""
        with torch.no_grad():
            return np.asarray(self._decoder(tensor(-llr).flatten(2)).numpy(), dtype=np.uint8)


def calibrated(margins: Array, bits: Array) -> Array:
    """LLRs for a detector that has none: its margins, at the best scale for each user and block.

    The scale is fitted to the true bits, which no real receiver could do.
    """
    scales = np.geomspace(1, 60, 14)[:, None, None, None, None]
    loss = np.logaddexp(0, -scales * margins * (1.0 - 2.0 * bits)).sum(axis=(3, 4))
    return np.asarray(margins * scales.ravel()[loss.argmin(axis=0)][..., None, None])
