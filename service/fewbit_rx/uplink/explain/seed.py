"""The RNTI and the scrambling identity of a clean codeword, solved for from its parity checks.

The scrambling sequence is linear in its seed over GF(2), and so is each check. A check on the
received bits therefore gives the parity of some of the seed's bits. A Walsh-Hadamard transform
weighs all values of some bits against all checks at once.
"""

import numpy as np

from fewbit_rx.nr.coding.codeword import Codeword
from fewbit_rx.nr.coding.steps import CodingSteps, check_places
from fewbit_rx.nr.sequences import REGISTER
from fewbit_rx.phy.arrays import Array

KNOWN = 1e3  # the size of a filler bit's LLR


def seed_checks(steps: CodingSteps, codeword: Codeword, llr: Array) -> tuple[Array, Array]:
    """The first code block's checks, from the LLRs [R, L, Q] that the stated seed descrambles.

    Each is a mask of bits, and the LLR that an even number of those bits is wrong in the seed.
    """
    multiplex = codeword.multiplex
    assert multiplex.transmission is not None
    sent, parts = multiplex.transmission, multiplex.transmission.segmentation
    count, symbol_bits = int(sent.bounds[0, 1]), sent.layers * sent.order
    elements = np.arange(codeword.elements)[multiplex.data_places][: count // symbol_bits]
    places = (symbol_bits * elements[:, None] + np.arange(symbol_bits)).ravel()
    length = int(places.max(initial=0)) + 1
    masks, none = np.zeros(count, np.int64), steps.gold_sequence(0, length)
    for bit in range(REGISTER):
        masks |= (steps.gold_sequence(1 << bit, length) ^ none)[places].astype(np.int64) << bit
    # The top bit holds the decision, so that sums of bits carry it along with their masks.
    masks |= (llr.ravel()[places] < 0).astype(np.int64) << REGISTER
    sizes = abs(llr.ravel()[places]) * ~np.isin(elements, multiplex.punctured).repeat(symbol_bits)
    word, sure = np.zeros(size := sent.columns * parts.lifting, np.int64), np.zeros(size)
    in_word = sent.matching.places(count).reshape(sent.order, -1).T.ravel()
    word[in_word], sure[in_word], sure[parts.filler] = masks, sizes, KNOWN

    # A check with one bit that was not sent gives that bit. Light checks are the surest.
    rows = sorted(check_places(parts.graph(sent.columns)), key=len)
    is_spent = [np.zeros(parts.lifting, bool) for _ in rows]
    for row, spent in [*zip(rows, is_spent, strict=True)] * 2:
        is_open = sure[row] == 0
        spent |= (solves := is_open.sum(axis=0) == 1)
        missing = row[is_open.argmax(axis=0), np.arange(parts.lifting)][solves]
        word[missing] ^= np.bitwise_xor.reduce(word[row])[solves]
        sure[missing] = np.where(is_open, KNOWN, sure[row]).min(axis=0)[solves]
    sums = np.concatenate([np.bitwise_xor.reduce(word[row]) for row in rows])
    weights = np.concatenate([sure[row].min(axis=0) for row in rows]) * ~np.concatenate(is_spent)
    return sums & (1 << REGISTER) - 1, np.tanh(weights / 2) * (1 - 2 * (sums >> REGISTER))


def likeliest_change(masks: Array, llr: Array, first_bit: int, bits: int) -> int:
    """Which of so many bits of the seed are wrong, if its others are right."""
    scores = np.bincount(masks >> first_bit & (1 << bits) - 1, llr, 1 << bits)
    for _ in range(bits):
        even, odd = scores[0::2], scores[1::2]
        scores = np.concatenate([even + odd, even - odd])
    return int(scores.argmax())
