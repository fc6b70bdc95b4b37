"""NR's LDPC codes: two base graphs, each lifted to 51 sizes (TS 38.212, 5.3.2).

A word is int16 [columns · lifting]. It holds bits, or their LLRs in steps of 1 / LLR_STEPS.
"""

from bisect import bisect_left
from functools import cache, lru_cache
from importlib.resources import files
from typing import NamedTuple

import numpy as np

from fewbit_rx.phy.arrays import Array

INFORMATION_COLUMNS = {1: 22, 2: 10}  # by base graph, as is the next
COLUMNS = {1: 68, 2: 52}
PUNCTURED_COLUMNS = 2  # the first ones, which are never sent
CORE_ROWS = 4  # they hold the first four parity columns, and each later row adds one
LARGEST_LIFTING = 384
# Table 5.3.2-1: each lifting size is one of these times a power of 2, and that decides its set.
SET_BASES = (2, 3, 5, 7, 9, 11, 13, 15)
LIFTING_SETS = {
    base << power: index
    for index, base in enumerate(SET_BASES)
    for power in range(LARGEST_LIFTING.bit_length())
    if base << power <= LARGEST_LIFTING
}
LIFTING_SIZES = sorted(LIFTING_SETS)

LLR_STEPS = 32
LARGEST_LLR = 1000  # in steps: a bit's 30 checks and its own LLR then add up within an int16
OFFSET = 14  # steps, by which min-sum's messages are shrunk towards belief propagation's
KEPT_GRAPHS = 256  # of at most 4 kB each


class Graph(NamedTuple):
    """Check i of a row meets bit (i + shift) mod lifting of each of its edges' columns."""

    edges: Array  # int32 [E, 3]: a row, a column and a shift, sorted
    lifting: int
    information_columns: int


def lifting_size(base_graph: int, checked_bits: int, code_block_bits: int) -> int:
    """The least that holds a code block, for a transport block of `checked_bits` (5.2.2)."""
    columns = INFORMATION_COLUMNS[base_graph]
    if base_graph == 2:
        fewer_columns = {192: 6, 560: 8, 640: 9}  # for blocks of up to so many bits
        columns = next((n for most, n in fewer_columns.items() if checked_bits <= most), columns)
    return LIFTING_SIZES[bisect_left(LIFTING_SIZES, code_block_bits / columns)]


@lru_cache(KEPT_GRAPHS)
def lifted_graph(base_graph: int, lifting: int, columns: int) -> Graph:
    """The rows that lie within the first `columns`. Parity that is never sent checks nothing."""
    table, information = _table(base_graph), INFORMATION_COLUMNS[base_graph]
    table = table[table[:, 0] < columns - information]
    shifts = table[:, 2 + LIFTING_SETS[lifting]] % lifting
    return Graph(np.column_stack([table[:, :2], shifts]), lifting, information)


@cache
def _table(base_graph: int) -> Array:
    text = (files(__package__) / "tables" / f"base_graph_{base_graph}.txt").read_text()
    return np.loadtxt(text.splitlines(), np.int32)
