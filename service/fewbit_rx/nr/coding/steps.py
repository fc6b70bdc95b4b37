"""The heavy steps of channel coding in plain NumPy. `native` has a kernel for each.

C code blocks are worked on at once, as words int16 [C, columns · lifting].
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from fewbit_rx.nr.coding.ldpc import CORE_ROWS, LARGEST_LLR, LLR_STEPS, OFFSET, Graph
from fewbit_rx.nr.sequences import gold_sequence
from fewbit_rx.phy.arrays import Array
from fewbit_rx.runtime.slicing import check_wanted

CERTAIN = 1e9  # the LLR of a bit that is known; it outweighs any that a channel gives


class Matching(NamedTuple):
    """How a code block is read from its circular buffer (TS 38.212, 5.4.2), by places in a word."""

    first: int  # of the buffer
    stop: int
    filler_first: int  # of the filler bits, which are skipped
    filler_stop: int
    start: int  # of the redundancy version
    order: int  # bits on a symbol

    def places(self, count: int) -> Array:
        """Those of `count` bits, as they leave the buffer, before the interleaver."""
        circle = np.r_[self.start : self.stop, self.first : self.start]
        return np.resize(circle[(circle < self.filler_first) | (circle >= self.filler_stop)], count)


class Code(NamedTuple):
    """How the C code blocks of one transmission are encoded and sent."""

    graph: Graph
    matching: Matching
    bounds: Array  # [C, 2]: where each one's bits start and stop


class Attempts(NamedTuple):
    """What the last attempt on each code block has left."""

    words: Array  # the posteriors
    passed: Array  # bool [C]
    data: Array  # uint8 [C, bytes]: the decisions, with each block's own CRC


class CodingSteps:
    def encode(self, graph: Graph, words: Array) -> None:
        """Fill in the parity of words of zeros and ones."""
        rows, size = check_places(graph), graph.lifting
        words[:, graph.information_columns * size :] = 0
        # In the sum of the core's rows all parity cancels, but for one shift of its first column.
        core = np.concatenate(rows[:CORE_ROWS])
        shifts = core[core[:, 0] // size == graph.information_columns]
        lone = np.bitwise_xor.reduce(shifts)  # the other two are equal
        words[:, lone] = np.bitwise_xor.reduce(words[:, core], axis=1)
        # Each other row ends on a new column. The core's last has none left to find.
        for row in rows[: CORE_ROWS - 1] + rows[CORE_ROWS:]:
            words[:, row[-1]] = np.bitwise_xor.reduce(words[:, row[:-1]], axis=1)

    def decode(self, graph: Graph, words: Array, iterations: int) -> Array:
        """Turn LLRs into posteriors by layered offset min-sum, and give bool [C]: which converged.

        A word stops once the checks of its core hold. An erased bit fails its checks: it would read
        as a zero, and zeros are a codeword.
        """
        rows = check_places(graph)
        # A row whose parity was not sent says nothing about the other bits.
        is_sent = [words[:, row[-1]].any(axis=1) | (n < CORE_ROWS) for n, row in enumerate(rows)]
        messages = [np.zeros((len(words), *row.shape), np.int16) for row in rows]
        converged = np.zeros(len(words), bool)
        for _ in range(iterations):
            check_wanted()
            for row, sent, message in zip(rows, is_sent, messages, strict=True):
                if len(active := np.flatnonzero(sent & ~converged)):
                    inputs = words[active[:, None, None], row] - message[active]
                    message[active] = _check_messages(inputs)
                    words[active[:, None, None], row] = inputs + message[active]
            core = (words[:, row] for row in rows[:CORE_ROWS])
            holds = [bits.all(axis=1) & ~np.bitwise_xor.reduce(bits < 0, axis=1) for bits in core]
            if (converged := np.all(holds, axis=(0, 2))).all():
                break
        return converged

    def recover(self, matching: Matching, bounds: Array, llr: Array, words: Array) -> None:
        """Add the LLRs llr[first:stop] to each word, where bounds [C, 2] holds those ends."""
        turn = len(np.unique(matching.places(matching.stop)))
        for word, (first, stop) in zip(words, bounds, strict=True):
            values = llr[first:stop].reshape(-1, matching.order).T.ravel() * np.float32(LLR_STEPS)
            places = matching.places(len(values))
            for start in range(0, len(values), turn):  # a place recurs with each turn of the circle
                own = slice(start, start + turn)
                sums = np.clip(word[places[own]] + values[own], -LARGEST_LLR, LARGEST_LLR)
                word[places[own]] = sums + np.copysign(np.float32(0.5), sums)

    def select(self, matching: Matching, bounds: Array, words: Array, sent: Array) -> None:
        """The inverse: read each word into its part of `sent`, which is int16."""
        for word, (first, stop) in zip(words, bounds, strict=True):
            values = word[matching.places(stop - first)]
            sent[first:stop] = values.reshape(matching.order, -1).T.ravel()

    def decode_blocks(
        self,
        code: Code,
        llr: Array,
        history: Array | None,
        iterations: int,
        polynomial: int,
        out: Attempts,
    ) -> None:
        """Try each block that has not passed, on llr [coded bits] plus its earlier words.

        A block passes if it converges and its CRC holds. A polynomial of 0 stands for no CRC.
        """
        matching, tried = code.matching, np.flatnonzero(~out.passed)
        words = np.zeros_like(out.words[tried])
        if history is not None:
            words[:, : history.shape[1]] = history[tried]
        self.recover(matching, code.bounds[tried], llr, words)
        words[:, matching.filler_first : matching.filler_stop] = LARGEST_LLR
        converged = self.decode(code.graph, words, iterations)
        out.words[tried] = words
        out.data[tried] = np.packbits(words[:, : matching.filler_first] < 0, axis=1)
        for block in tried[converged]:
            out.passed[block] = not polynomial or not self.remainder(out.data[block], polynomial)

    def extrinsic(self, code: Code, llr: Array, trust: float, attempts: Attempts) -> Array:
        """[coded bits]: what the attempts on `llr` say of each bit, beyond its own LLR.

        The bits of a block that has passed are certain. The others' are scaled by `trust`.
        """
        words, passed, sent = attempts.words.copy(), attempts.passed, np.zeros(len(llr), np.int16)
        bits = (words[passed] < 0).astype(np.int16)
        bits[:, code.matching.filler_first :] = 0
        self.encode(code.graph, bits)
        words[passed] = bits
        self.select(code.matching, code.bounds, words, sent)
        own = np.clip(llr * np.float32(LLR_STEPS), -LARGEST_LLR, LARGEST_LLR)
        found = (sent - own) * np.float32(trust / LLR_STEPS)
        for first, stop in code.bounds[passed]:
            found[first:stop] = np.where(sent[first:stop], -CERTAIN, CERTAIN)
        return np.asarray(found)

    def remainder(self, data: Array, polynomial: int) -> int:
        """The CRC of bytes. The polynomial's coefficients are the number's bits, all of them."""
        degree, table, state = polynomial.bit_length() - 1, _crc_table(polynomial), 0
        for byte in data.tobytes():
            high, low = divmod(state << 8, 1 << degree)
            state = low ^ table[high ^ byte]
        return state

    def gold_sequence(self, seed: int, length: int) -> Array:
        return gold_sequence(np.array(seed), length)


def check_places(graph: Graph) -> list[Array]:
    """For each row, [edges, lifting]: the places in a word of the bits that its checks meet."""
    row, column, shift = graph.edges.T[:, :, None]
    places = column * graph.lifting + (np.arange(graph.lifting) + shift) % graph.lifting
    return np.split(places, np.flatnonzero(np.diff(row[:, 0])) + 1)


def _check_messages(inputs: Array) -> Array:
    """[C, edges, lifting]: to each bit, the other bits' parity and their least size less OFFSET."""
    sizes, is_one = np.minimum(abs(inputs), LARGEST_LLR + OFFSET), inputs < 0
    smallest = np.partition(sizes, 1, axis=1)
    least, second = smallest[:, :1], smallest[:, 1:2]
    found = np.maximum(np.where(sizes == least, second, least) - OFFSET, 0)
    others_are_odd = is_one ^ np.bitwise_xor.reduce(is_one, axis=1, keepdims=True)
    return np.asarray(np.where(others_are_odd, -found, found))


@cache
def _crc_table(polynomial: int) -> list[int]:
    """The CRC of each single byte, by long division."""
    degree, table = polynomial.bit_length() - 1, []
    for byte in range(256):
        rest = byte << degree
        while rest.bit_length() > degree:
            rest ^= polynomial << (rest.bit_length() - 1 - degree)
        table.append(rest)
    return table
