"""Successive-cancellation list decoding of a polar code.

It is the min-sum form of Balatsoukas-Stimming, Bastani Parizi and Burg, "LLR-based successive
cancellation list decoding of polar codes" (2015), with all paths in the rows of one array.
"""

from enum import IntEnum

import numpy as np

from fewbit_rx.phy.arrays import Array
from fewbit_rx.runtime.slicing import check_wanted

LIST_SIZE = 8  # which NR's CRC lengths were chosen for
PARITY_PERIOD = 5  # a check bit is the sum of the information bits at multiples of this before it


class Role(IntEnum):
    FROZEN = 0
    INFORMATION = 1
    PARITY_CHECK = 2


def polar_transform(bits: Array) -> Array:
    """[..., N] times G_N of TS 38.212, 5.3.1.2. It is its own inverse."""
    found = bits.copy()
    for level in range(bits.shape[-1].bit_length() - 1):
        pairs = found.reshape(-1, 2, 1 << level)
        pairs[:, 0] ^= pairs[:, 1]
    return found


def list_decode(llr: Array, roles: Array) -> Array:
    """A codeword's LLRs [N] to uint8 [paths, N]: the surviving codewords, the likeliest first."""
    check_wanted()
    paths = _Paths(roles)
    words, _ = paths.descend(llr[None], 0)
    return np.asarray(words[np.argsort(paths.penalties, kind="stable")])


class _Paths:
    def __init__(self, roles: Array) -> None:
        self._roles = roles
        self._parities = np.zeros((1, PARITY_PERIOD), np.uint8)
        self.penalties = np.zeros(1)

    def descend(self, llr: Array, first: int) -> tuple[Array, Array]:
        """Decode the n inputs from `first` on, whose transform has the LLRs llr [paths, n].

        Gives that transform for each surviving path, and the path that it has grown from.
        """
        count, size = llr.shape
        if not self._roles[first : first + size].any():
            self.penalties += np.maximum(-llr, 0).sum(axis=1)
            return np.zeros(llr.shape, np.uint8), np.arange(count)
        if size == 1:
            return self._decide(llr[:, 0], first)
        upper, lower = llr[:, : size // 2], llr[:, size // 2 :]
        of_sums = np.copysign(np.minimum(abs(upper), abs(lower)), upper * lower)
        sums, parents = self.descend(of_sums, first)
        upper, lower = upper[parents], lower[parents]
        seconds, later = self.descend(lower + np.where(sums, -upper, upper), first + size // 2)
        return np.concatenate([sums[later] ^ seconds, seconds], axis=1), parents[later]

    def _decide(self, llr: Array, place: int) -> tuple[Array, Array]:
        phase = place % PARITY_PERIOD
        if self._roles[place] == Role.PARITY_CHECK:
            bits = self._parities[:, phase].copy()
            self.penalties += np.maximum(np.where(bits, llr, -llr), 0)
            return bits[:, None], np.arange(len(llr))
        penalties = (self.penalties + np.maximum([-llr, llr], 0)).ravel()
        kept = np.argsort(penalties, kind="stable")[:LIST_SIZE]
        bits, parents = (kept >= len(llr)).astype(np.uint8), kept % len(llr)
        self.penalties, self._parities = penalties[kept], self._parities[parents]
        self._parities[:, phase] ^= bits
        return bits[:, None], parents
