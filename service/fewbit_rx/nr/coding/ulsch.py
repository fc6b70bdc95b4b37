"""A transport block's way to coded bits: CRCs, code blocks, LDPC and rate matching.

This is the uplink shared channel of TS 38.212, 6.2.1 to 6.2.6.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import accumulate, pairwise

import numpy as np

from fewbit_rx.nr import mcs
from fewbit_rx.nr.coding import ldpc
from fewbit_rx.nr.coding.crc import CRC16, CRC24A, CRC24B, Crc
from fewbit_rx.nr.coding.steps import Code, CodingSteps, Matching
from fewbit_rx.phy.arrays import Array

# Table 5.4.2.1-2: the column of a whole buffer at which each redundancy version starts.
START_COLUMNS = {1: (0, 17, 33, 56), 2: (0, 13, 25, 43)}
KEPT_SIZES = 2048  # of a few kB each
LBRM_RATE = 2 / 3  # at which a limited buffer holds the largest transport block


@dataclass(frozen=True)
class Segmentation:
    """How a transport block is cut into code blocks. All its transmissions share this."""

    size: int  # bits, without the CRC
    base_graph: int

    @cached_property
    def crc(self) -> Crc:
        return CRC16 if self.size <= mcs.SHORT_BLOCK else CRC24A

    @cached_property
    def checked_bits(self) -> int:
        return self.size + self.crc.length

    @cached_property
    def count(self) -> int:
        return mcs.code_block_count(self.checked_bits, self.base_graph)

    @cached_property
    def is_even(self) -> bool:
        """Whether it falls into equal code blocks of whole bytes, as the standard's sizes do."""
        return self.checked_bits % (8 * self.count) == 0

    @cached_property
    def code_block_bits(self) -> int:
        """K', with the code block's own CRC and without filler."""
        return self.checked_bits // self.count + (CRC24B.length if self.count > 1 else 0)

    @cached_property
    def lifting(self) -> int:
        return ldpc.lifting_size(self.base_graph, self.checked_bits, self.code_block_bits)

    @property
    def filler(self) -> slice:
        """The places in a word that are known zeros, and are never sent."""
        return slice(self.code_block_bits, ldpc.INFORMATION_COLUMNS[self.base_graph] * self.lifting)

    def graph(self, columns: int) -> ldpc.Graph:
        return ldpc.lifted_graph(self.base_graph, self.lifting, columns)

    def split(self, steps: CodingSteps, block: Array) -> Array:
        """Bits [size] to those of the code blocks, [count, code_block_bits]."""
        parts = self.crc.attach(steps, block).reshape(self.count, -1)
        return parts if self.count == 1 else np.stack([CRC24B.attach(steps, p) for p in parts])

    def join(self, code_blocks: Array) -> Array:
        """The code blocks' bytes to those of the transport block, followed by its CRC."""
        return code_blocks[:, : self.checked_bits // (8 * self.count)].ravel()

    def encode(self, steps: CodingSteps, code_blocks: Array, columns: int) -> Array:
        """Bits [C, code_block_bits] to the first columns of their words."""
        words = np.zeros((len(code_blocks), columns * self.lifting), np.int16)
        words[:, : self.code_block_bits] = code_blocks
        steps.encode(self.graph(columns), words)
        return words


@dataclass(frozen=True)
class Transmission:
    """The part of its code blocks that one PUSCH carries."""

    segmentation: Segmentation
    elements: int  # that carry it, on each layer
    layers: int
    order: int  # bits on a symbol
    rv: int = 0
    tb_size_lbrm: int | None = None

    @property
    def coded_bits(self) -> int:
        return self.elements * self.layers * self.order

    @cached_property
    def bounds(self) -> Array:
        """[C, 2]: where each code block's bits start and stop. The last blocks may have more."""
        count = self.segmentation.count
        shares = ((self.elements + n) // count * self.layers * self.order for n in range(count))
        return np.array([*pairwise(accumulate(shares, initial=0))], np.int64)

    @cached_property
    def matching(self) -> Matching:
        parts = self.segmentation
        graph, lifting, filler = parts.base_graph, parts.lifting, parts.filler
        whole = buffer = (ldpc.COLUMNS[graph] - ldpc.PUNCTURED_COLUMNS) * lifting
        if self.tb_size_lbrm:
            buffer = min(whole, math.floor(self.tb_size_lbrm / LBRM_RATE) // parts.count)
        first = ldpc.PUNCTURED_COLUMNS * lifting
        start = first + START_COLUMNS[graph][self.rv] * buffer // whole * lifting
        # A buffer that ends later than any code block reads is the same as one that ends there.
        longest = -(-self.elements // parts.count) * self.layers * self.order
        reach = start + max(longest, 1) + max(filler.stop - max(filler.start, start), 0)
        stop = min(first + buffer, reach)
        return Matching(first, stop, filler.start, filler.stop, start, self.order)

    @cached_property
    def columns(self) -> int:
        """Of the graph, that the decoder needs for this transmission."""
        core = ldpc.INFORMATION_COLUMNS[self.segmentation.base_graph] + ldpc.CORE_ROWS
        return max(core, math.ceil(self.matching.stop / self.segmentation.lifting))

    @cached_property
    def code(self) -> Code:
        return Code(self.segmentation.graph(self.columns), self.matching, self.bounds)

    def encode(self, steps: CodingSteps, block: Array) -> Array:
        """Bits [size] to uint8 [coded_bits]."""
        parts = self.segmentation
        words = parts.encode(steps, parts.split(steps, block), self.columns)
        sent = np.empty(self.coded_bits, np.int16)
        steps.select(self.matching, self.bounds, words, sent)
        return sent.astype(np.uint8)


# These depend on a width and an MCS, and not on the user, so they recur in any schedule.
kept_segmentation = lru_cache(KEPT_SIZES)(Segmentation)
kept_transmission = lru_cache(KEPT_SIZES)(Transmission)
