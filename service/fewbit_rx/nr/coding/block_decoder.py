"""The decoding of one transmission of a transport block, which may be tried again and again."""

import numpy as np

from fewbit_rx.nr.coding.crc import CRC24B
from fewbit_rx.nr.coding.ldpc import LLR_STEPS
from fewbit_rx.nr.coding.steps import Attempts, Code, CodingSteps
from fewbit_rx.nr.coding.ulsch import Transmission
from fewbit_rx.phy.arrays import Array

ITERATIONS = 20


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
        columns = max(transmission.columns, earlier_columns)
        self._code = Code(parts.graph(columns), transmission.matching, transmission.bounds)
        self._attempts = Attempts(
            np.zeros((parts.count, columns * parts.lifting), np.int16),
            np.zeros(parts.count, bool),
            np.zeros((parts.count, parts.code_block_bits // 8), np.uint8),
        )
        self.passed_count = 0

    @property
    def crc_ok(self) -> bool:
        return self.passed_count == self._parts.count

    @property
    def is_open(self) -> bool:
        return not self.crc_ok

    @property
    def has_history(self) -> bool:
        return self._history is not None

    @property
    def bounds(self) -> Array:
        """[C, 2]: where each code block's LLRs start and stop."""
        return self._code.bounds

    def last_holds(self, llr: Array) -> bool:
        """Whether the last code block decodes by itself. The others are not tried."""
        self._attempts.passed[:-1] = True
        self._decode_open(llr, ITERATIONS)
        holds = bool(self._attempts.passed[-1])
        self.reopen()
        return holds

    def reopen(self) -> None:
        """Take back the code blocks that have passed."""
        self._attempts.passed[:], self.passed_count = False, 0

    def forget_history(self) -> None:
        self._history = None
        self.reopen()

    def history_of_sent(self) -> Array:
        """[coded_bits]: the LLRs that earlier transmissions gave the bits of this one."""
        return self._sent_of(self._earlier_words()) * np.float32(1 / LLR_STEPS)

    def is_parity(self) -> Array:
        """float32 [coded_bits]: 1 for a parity bit, and 0 for one of the block's own."""
        words = np.zeros_like(self._attempts.words)
        words[:, self._parts.filler.stop :] = 1
        return self._sent_of(words).astype(np.float32)

    def _sent_of(self, words: Array) -> Array:
        found = np.zeros(self._transmission.coded_bits, np.int16)
        self._steps.select(self._code.matching, self._code.bounds, words, found)
        return found

    @property
    def block(self) -> Array:
        """The transport block's bytes, as far as they were decoded."""
        return self._parts.join(self._attempts.data)[: self._parts.size // 8]

    def combine(self, llr: Array) -> Array:
        """The code blocks' words: their history, plus the LLRs llr [coded_bits]."""
        words = self._earlier_words()
        self._steps.recover(self._code.matching, self._code.bounds, llr, words)
        return words

    def _earlier_words(self) -> Array:
        words = np.zeros_like(self._attempts.words)
        if self._history is not None:
            words[:, : self._history.shape[1]] = self._history
        return words

    def decode(self, llr: Array, iterations: int = ITERATIONS) -> None:
        """Try the open code blocks with the LLRs llr [coded_bits], which are ln P(0)/P(1)."""
        parts, attempts = self._parts, self._attempts
        self._decode_open(llr, iterations)
        self.passed_count = attempts.passed.tolist().count(True)
        if self.crc_ok and not parts.crc.holds(self._steps, parts.join(attempts.data)):
            self.reopen()

    def _decode_open(self, llr: Array, iterations: int) -> None:
        polynomial, out = CRC24B.polynomial if self._parts.count > 1 else 0, self._attempts
        self._steps.decode_blocks(self._code, llr, self._history, iterations, polynomial, out)

    def extrinsic(self, llr: Array, trust: float) -> Array:
        """See `CodingSteps.extrinsic`."""
        return self._steps.extrinsic(self._code, llr, trust, self._attempts)


class NoBlock:
    """The decoder of a grant that has no transport block: it is never open, and knows nothing."""

    crc_ok = is_open = has_history = False
    passed_count = 0
    block = np.zeros(0, np.uint8)

    def extrinsic(self, llr: Array, trust: float) -> Array:
        return np.zeros_like(llr)
