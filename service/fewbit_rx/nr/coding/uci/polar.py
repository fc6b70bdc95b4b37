"""The polar code for 12 or more bits of control information (TS 38.212, 5.3.1, 5.4.1, 6.3.1)."""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.resources import files

import numpy as np

from fewbit_rx.nr.coding.agreement import agreement, as_known
from fewbit_rx.nr.coding.crc import CRC6, CRC11, Crc
from fewbit_rx.nr.coding.steps import CodingSteps
from fewbit_rx.nr.coding.uci.list_decoder import PARITY_PERIOD, Role, list_decode, polar_transform
from fewbit_rx.phy.arrays import Array

MOST_BITS_WITH_PARITY_CHECKS = 19  # they take the short CRC
PARITY_CHECKS = 3
LOG_LENGTHS = (5, 10)  # of the shortest and the longest code
SHORTENED = 1e4  # the LLR of a bit that is known to be 0
# A list's candidates pass a CRC of 6 bits by chance too often. The message must also be so much
# likelier than that something else was sent.
LEAST_ODDS = 10
# Table 5.4.1.1-1.
SUB_BLOCKS = (
    0, 1, 2, 4, 3, 5, 6, 7, 8, 16, 9, 17, 10, 18, 11, 19,
    12, 20, 13, 21, 14, 22, 15, 23, 24, 25, 26, 28, 27, 29, 30, 31,
)  # fmt: skip


def crc_of(bits: int) -> Crc:
    return CRC6 if bits <= MOST_BITS_WITH_PARITY_CHECKS else CRC11


@dataclass(frozen=True)
class PolarCode:
    """A long message is cut in two, after a leading zero if it is odd."""

    bits: int
    coded_bits: int

    @cached_property
    def _segments(self) -> int:
        always_from, sometimes_from, if_coded_bits_from = 1013, 360, 1088  # 6.3.1.2.1
        is_roomy = self.bits >= sometimes_from and self.coded_bits >= if_coded_bits_from
        return 2 if is_roomy or self.bits >= always_from else 1

    @cached_property
    def _segment(self) -> "_Segment":
        bits = math.ceil(self.bits / self._segments)
        return _Segment(bits, crc_of(self.bits), self.coded_bits // self._segments)

    @property
    def fewest_coded_bits(self) -> int:
        return self._segments * (self._segment.checked_bits + self._segment.parity_checks)

    def encode(self, steps: CodingSteps, message: Array) -> Array:
        padded = np.concatenate([np.zeros(-self.bits % self._segments, np.uint8), message])
        parts = [self._segment.encode(steps, part) for part in np.split(padded, self._segments)]
        return np.concatenate([*parts, np.zeros(self.coded_bits % self._segments, np.uint8)])

    def decode(self, steps: CodingSteps, llr: Array) -> tuple[Array, bool]:
        """The message, and whether its CRCs hold."""
        parts = np.split(llr[: self._segments * self._segment.coded_bits], self._segments)
        messages, passed = zip(*(self._segment.decode(steps, part) for part in parts), strict=True)
        return np.concatenate(messages)[-self.bits :], all(passed)

    def fix_scrambling(self, scrambling: Array) -> None:
        """It has no placeholders."""


@dataclass(frozen=True)
class _Segment:
    """K = checked_bits, E = coded_bits and N = length are the standard's names."""

    bits: int
    crc: Crc
    coded_bits: int

    @property
    def checked_bits(self) -> int:
        return self.bits + self.crc.length

    @property
    def parity_checks(self) -> int:
        return PARITY_CHECKS if self.crc == CRC6 else 0

    @cached_property
    def length(self) -> int:
        """5.3.1: a power of 2 near E, at a rate of at least 1/8."""
        k, e = self.checked_bits, self.coded_bits
        holding = math.ceil(math.log2(e))
        if e <= 9 / 8 * 2 ** (holding - 1) and k / e < 9 / 16:
            holding -= 1
        return 1 << max(min(holding, math.ceil(math.log2(8 * k)), LOG_LENGTHS[1]), LOG_LENGTHS[0])

    @property
    def _is_punctured(self) -> bool:
        """Otherwise a code that is too long is shortened (5.4.1.2)."""
        return self.coded_bits < self.length and self.checked_bits / self.coded_bits <= 7 / 16

    @cached_property
    def places(self) -> Array:
        """[E]: the codeword's bits in the order in which they are sent."""
        size = self.length // len(SUB_BLOCKS)
        interleaved = np.add.outer(size * np.array(SUB_BLOCKS), np.arange(size)).ravel()
        first = self.length - self.coded_bits if self._is_punctured else 0
        selected = np.resize(interleaved[first:], self.coded_bits)
        # They are written into a triangle by rows, and read out by columns (5.4.1.3).
        side = math.ceil((math.sqrt(8 * self.coded_bits + 1) - 1) / 2)
        columns = np.concatenate([np.arange(side - row) for row in range(side)])
        return np.asarray(selected[np.argsort(columns[: self.coded_bits], kind="stable")])

    @cached_property
    def _unsent(self) -> Array:
        return np.setdiff1d(np.arange(self.length), self.places)

    @cached_property
    def roles(self) -> Array:
        """[N]: what each of the transform's inputs is (5.3.1.2 and 5.4.1.1)."""
        k, e, n = self.checked_bits, self.coded_bits, self.length
        is_free = np.ones(n, bool)
        is_free[self._unsent] = False
        if self._is_punctured:
            weakened = 3 * n / 4 - e / 2 if e >= 3 * n / 4 else 9 * n / 16 - e / 4
            is_free[: math.ceil(weakened)] = False
        ranked = _reliability()[_reliability() < n]
        used = ranked[is_free[ranked]][-(k + self.parity_checks) :]
        checks, ample_redundancy = used[: self.parity_checks].copy(), 192
        if self.parity_checks and e - k + PARITY_CHECKS > ample_redundancy:
            # One check moves to the most reliable of the rows with the least weight.
            candidates = used[::-1][:k]
            checks[-1] = candidates[np.bitwise_count(candidates).argmin()]
        roles = np.full(n, Role.FROZEN)
        roles[used], roles[checks] = Role.INFORMATION, Role.PARITY_CHECK
        return roles

    def encode(self, steps: CodingSteps, message: Array) -> Array:
        information = np.zeros(self.length, np.uint8)
        information[self.roles == Role.INFORMATION] = self.crc.attach(steps, message)
        inputs = information.copy()
        for place in np.flatnonzero(self.roles == Role.PARITY_CHECK):
            inputs[place] = information[place % PARITY_PERIOD : place : PARITY_PERIOD].sum() % 2
        return np.asarray(polar_transform(inputs)[self.places])

    def decode(self, steps: CodingSteps, llr: Array) -> tuple[Array, bool]:
        combined = np.bincount(self.places, llr, self.length)
        combined[self._unsent] = 0 if self._is_punctured else SHORTENED
        words = list_decode(combined, self.roles)
        candidates = polar_transform(words)[:, self.roles == Role.INFORMATION]
        for word, candidate in zip(words, candidates, strict=True):
            if self.crc.holds_for_bits(steps, candidate):
                log_odds = agreement(llr, as_known(word[self.places])) - self.bits * math.log(2)
                return candidate[: self.bits], log_odds > math.log(LEAST_ODDS)
        return candidates[0, : self.bits], False


@cache
def _reliability() -> Array:
    text = (files(__package__) / "polar_sequence.txt").read_text()
    return np.loadtxt(text.splitlines(), int).ravel()
