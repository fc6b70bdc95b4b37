"""HARQ's soft buffer: the LLRs of a transport block's transmissions so far, as a row of int16.

A header says whose block it is. The code blocks' words follow, and then zeros.
"""

from typing import NamedTuple

import numpy as np

from fewbit_rx.nr.coding import ldpc
from fewbit_rx.nr.coding.ulsch import Segmentation, kept_segmentation
from fewbit_rx.phy.arrays import Array

MAGIC = 0x4831  # "H1": this layout
RADIX = 1 << 15  # the RNTI and the size each take two digits of this base
HEADER_LENGTH = 7


class Header(NamedTuple):
    rnti: int
    segmentation: Segmentation
    columns: int  # of each word


def buffer_length(segmentation: Segmentation, columns: int) -> int:
    return HEADER_LENGTH + segmentation.count * columns * segmentation.lifting


def pack(rnti: int, segmentation: Segmentation, words: Array) -> Array:
    identity = (*divmod(rnti, RADIX), *divmod(segmentation.size, RADIX), segmentation.base_graph)
    header = (MAGIC, *identity, words.shape[1] // segmentation.lifting)
    return np.concatenate([np.array(header, np.int16), words.ravel()])


def read_header(row: Array) -> Header:
    """Raises ValueError, with the rest of a sentence about the row."""
    if len(row) < HEADER_LENGTH or row[0] != MAGIC:
        raise ValueError("is neither zeros nor a row of an earlier reply")
    rnti_high, rnti_low, size_high, size_low, graph, columns = map(
        int, row[1:HEADER_LENGTH].tolist()
    )
    segmentation = kept_segmentation(size_high * RADIX + size_low, graph)
    return Header(rnti_high * RADIX + rnti_low, segmentation, columns)


def unpack(row: Array, rnti: int, segmentation: Segmentation) -> Array:
    """The words [C, columns · lifting] in a row of whole numbers, if it is this block's."""
    found, graph = read_header(row), segmentation.base_graph
    if found.rnti != rnti:
        raise ValueError(f"is that of rnti {found.rnti}, but its grant has rnti {rnti}")
    if found.segmentation != segmentation:
        raise ValueError(
            f"holds a block with tb_size {found.segmentation.size} and base_graph "
            f"{found.segmentation.base_graph}, but its grant has {segmentation.size} and {graph}; "
            "state those of the first transmission, or send zeros for new data"
        )
    if not ldpc.INFORMATION_COLUMNS[graph] < found.columns <= ldpc.COLUMNS[graph]:
        raise ValueError("has a damaged header")
    if len(row) < (length := buffer_length(segmentation, found.columns)):
        raise ValueError(f"was cut to {len(row)} values, of the {length} that it had")
    words = row[HEADER_LENGTH:length]
    if row[length:].any() or words.min() < -ldpc.LARGEST_LLR or words.max() > ldpc.LARGEST_LLR:
        raise ValueError("has values that no reply gives; a row may be padded only with zeros")
    return words.astype(np.int16).reshape(segmentation.count, -1)
