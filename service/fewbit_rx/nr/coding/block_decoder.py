"""The decoding of one transmission of a transport block, which may be tried again and again."""

import numpy as np

from fewbit_rx.nr.coding.crc import CRC24B
from fewbit_rx.nr.coding.ldpc import LARGEST_LLR, LLR_STEPS
from fewbit_rx.nr.coding.steps import CodingSteps
from fewbit_rx.nr.coding.ulsch import Transmission
from fewbit_rx.phy.arrays import Array

ITERATIONS = 20
CERTAIN = 1e9  # the LLR of a bit that is known; it outweighs any that a channel gives


class BlockDecoder:
    """A code block whose CRC has held is kept, and each new attempt decodes only the others.

    `history` holds the LLRs of earlier transmissions, as words [C, any number of columns].
    """

    def __init__(
        self, steps: CodingSteps, transmission: Transmission, history: Array | None = None
    ) -> None:
        self._steps, self._transmission, self._history = steps, transmission, history
        self._parts = parts = transmission.segmentation
        earlier_columns = 0 if history is None else history.shape[1] // parts.lifting
        self._columns = max(transmission.columns, earlier_columns)
        self._width = self._columns * parts.lifting
        self._code_blocks = np.zeros((parts.count, parts.code_block_bits // 8), np.uint8)
        self._passed = np.zeros(parts.count, bool)
        # The code blocks of the last attempt, and their posteriors.
        self._tried = np.zeros(0, int)
        self._posteriors = np.zeros((0, self._width), np.int16)

    @property
    def crc_ok(self) -> bool:
        return bool(self._passed.all())

    @property
    def passed_count(self) -> int:
        return int(self._passed.sum())

    @property
    def has_history(self) -> bool:
        return self._history is not None

    def reopen(self) -> None:
        """Take back the code blocks that have passed."""
        self._passed[:] = False

    def forget_history(self) -> None:
        self._history = None
        self.reopen()

    def history_of_sent(self) -> Array:
        """[coded_bits]: the LLRs that earlier transmissions gave the bits of this one."""
        sent, words = self._transmission, self._earlier_words(slice(None))
        found = np.zeros(sent.coded_bits, np.int16)
        self._steps.select(sent.matching, sent.bounds, words, found)
        return found * np.float32(1 / LLR_STEPS)

    @property
    def block(self) -> Array:
        """The transport block's bytes, as far as they were decoded."""
        return self._parts.join(self._code_blocks)[: self._parts.size // 8]

    def combine(self, llr: Array, blocks: Array | slice = slice(None)) -> Array:
        """The words of some code blocks: their history, plus the LLRs llr [coded_bits]."""
        words, sent = self._earlier_words(blocks), self._transmission
        self._steps.recover(sent.matching, sent.bounds[blocks], llr, words)
        return words

    def _earlier_words(self, blocks: Array | slice) -> Array:
        words = np.zeros((len(self._passed[blocks]), self._width), np.int16)
        if self._history is not None:
            words[:, : self._history.shape[1]] = self._history[blocks]
        return words

    def decode(self, llr: Array, iterations: int = ITERATIONS) -> None:
        """Try the open code blocks with the LLRs llr [coded_bits], which are ln P(0)/P(1)."""
        parts, steps, tried = self._parts, self._steps, np.flatnonzero(~self._passed)
        words = self.combine(llr, tried)
        words[:, parts.filler] = LARGEST_LLR
        converged = steps.decode(parts.graph(self._columns), words, iterations)
        self._code_blocks[tried] = np.packbits(words[:, : parts.code_block_bits] < 0, axis=1)
        for block in tried[converged]:
            self._passed[block] = parts.count == 1 or CRC24B.holds(steps, self._code_blocks[block])
        if self.crc_ok and not parts.crc.holds(steps, parts.join(self._code_blocks)):
            self.reopen()
        self._tried, self._posteriors = tried, words

    def extrinsic(self, llr: Array, trust: float) -> Array:
        """[coded_bits]: what the last attempt, on `llr`, says of each bit beyond its own LLR.

        The bits of a code block that has passed are certain. The others' are scaled by `trust`.
        """
        matching, bounds = self._transmission.matching, self._transmission.bounds
        sent = np.zeros(len(llr), np.int16)
        self._steps.select(matching, bounds[self._tried], self._posteriors, sent)
        own = llr.clip(-LARGEST_LLR / LLR_STEPS, LARGEST_LLR / LLR_STEPS)
        found = (sent * np.float32(1 / LLR_STEPS) - own) * np.float32(trust)
        for first, stop in np.delete(bounds, self._tried, axis=0):
            found[first:stop] = 0
        if self._passed.any():
            bits = np.unpackbits(self._code_blocks[self._passed], axis=1)
            words = self._parts.encode(self._steps, bits, self._transmission.columns)
            self._steps.select(matching, bounds[self._passed], words, sent)
            for first, stop in bounds[self._passed]:
                found[first:stop] = np.where(sent[first:stop], -CERTAIN, CERTAIN)
        return np.asarray(found)
