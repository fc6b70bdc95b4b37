"""The codes for 1 to 11 bits of control information (TS 38.212, 5.3.3 and 5.4.3)."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from fewbit_rx.nr.coding.agreement import agreement, as_known, trusted
from fewbit_rx.nr.coding.steps import CodingSteps
from fewbit_rx.phy.arrays import Array

MOST_BITS, MOST_WITH_PLACEHOLDERS = 11, 2
SURE = 0.99  # the posterior probability from which a result is called good
# The prior odds that the elements hold something else, as when the UE has missed a grant. They
# are low enough for a code without any redundancy to be SURE.
ODDS_OF_NOT_SENT = 0.005
# Table 5.3.3.3-1: each word tells which of the 11 bits go into one of the 32 coded bits.
BASIS = """
    11000000001 11100000011 10010010111 10110000101 11110001001 11001011101 10101010111 10011001101
    11011001011 10111010011 10100111011 11100110101 10010101111 11010101011 10001101001 11001111011
    11101110010 10011100100 11011111000 10000110000 10100010001 11010000011 10001001101 11101000111
    11111011110 11000111001 10110100110 11110101110 10101110100 10111111100 11111111111 10000000000
"""
SIMPLEX = ((1, 0), (0, 1), (1, 1))  # the same for 2 bits


@dataclass(frozen=True)
class SmallBlockCode:
    """A linear code that is repeated to fill `coded_bits`.

    With 1 or 2 bits the standard has placeholders, so that only a constellation's corners are
    sent. Here an x is a 0 and a y repeats the bit before; `fix_scrambling` does the rest.
    """

    bits: int
    coded_bits: int
    order: int  # bits on a symbol

    @property
    def fewest_coded_bits(self) -> int:
        return self.bits

    def encode(self, steps: CodingSteps, message: Array) -> Array:
        return np.resize(message @ _generator(self.bits, self.order) % 2, self.coded_bits)

    def decode(self, steps: CodingSteps, llr: Array) -> tuple[Array, bool]:
        """The likeliest message, and whether it is SURE."""
        messages, signs = _codebook(self.bits, self.order)
        places = np.arange(len(llr)) % signs.shape[1]
        scores = signs @ np.bincount(places, trusted(llr), signs.shape[1]) / 2
        best = messages[scores.argmax()]
        likelihood = agreement(llr, as_known(self.encode(steps, best))) - self.bits * np.log(2)
        rivals = np.append(scores - scores.max(), np.log(ODDS_OF_NOT_SENT) - likelihood)
        return best, bool(np.logaddexp.reduce(rivals) < -np.log(SURE))

    def fix_scrambling(self, scrambling: Array) -> None:
        """For its symbols [..., order]: an x is sent as 1, and a y as the bit before (38.211)."""
        if self.bits <= MOST_WITH_PLACEHOLDERS:
            scrambling[..., 2:] = 1
        if self.bits == 1:
            scrambling[..., 1:2] = scrambling[..., :1]


@cache
def _generator(bits: int, order: int) -> Array:
    """uint8 [bits, N]."""
    if bits > MOST_WITH_PLACEHOLDERS:
        return np.array([list(word[:bits]) for word in BASIS.split()], np.uint8).T
    coded, signs_in_a_symbol = np.array(SIMPLEX if bits == 2 else [[1]], np.uint8), min(order, 2)
    symbols = np.zeros((len(coded), order, bits), np.uint8)
    symbols[:, :signs_in_a_symbol] = np.resize(coded, (len(coded), signs_in_a_symbol, bits))
    return symbols.reshape(-1, bits).T


@cache
def _codebook(bits: int, order: int) -> tuple[Array, Array]:
    """Every message, and its codeword as ±1."""
    messages = (np.arange(1 << bits)[:, None] >> np.arange(bits) & 1).astype(np.uint8)
    return messages, 1.0 - 2 * (messages @ _generator(bits, order) % 2)
