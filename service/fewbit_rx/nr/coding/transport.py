"""The users' transport blocks: their sizes, their scrambling, and each one's code."""

import math
from dataclasses import dataclass
from importlib.util import find_spec

import numpy as np

from fewbit_rx.errors import InvalidInputError
from fewbit_rx.nr.coding.code_blocks import CodeBlocks
from fewbit_rx.nr.pusch import Pusch
from fewbit_rx.nr.sequences import gold_sequence
from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.constellations import OFDM_CONSTELLATIONS

MOST_ELEMENTS = 156  # that a PRB counts for (TS 38.214, 6.1.4.2)
NAMES = {each.bits_per_symbol: name for name, each in OFDM_CONSTELLATIONS.items()}


@dataclass(frozen=True)
class Coding:
    """One of each for each user. Every block is a first transmission, with no control on it."""

    mcs: tuple[int, ...]
    rnti: tuple[int, ...]
    mcs_table: tuple[int, ...]
    data_scrambling_id: tuple[int, ...]
    x_overhead: int = 0


def decoder_installed() -> bool:
    return find_spec("sionna") is not None


class TransportCode:
    modulations: list[str]
    sizes: list[int]  # of each user's transport block, in bits

    def __init__(self, pusch: Pusch, coding: Coding) -> None:
        self._elements = int(pusch.frame().data_mask.sum())
        self._orders, self._codes, self.sizes = [], [], []
        for user in range(len(coding.mcs)):
            order, rate = _scheme(pusch, coding, user)
            self._orders.append(order)
            self.sizes.append(block_size(pusch, coding.x_overhead, order, rate))
            self._codes.append(CodeBlocks(self.sizes[user], rate, self._elements, order))
        self.modulations = [NAMES[order] for order in self._orders]
        seeds = (np.array(coding.rnti) << 15) + coding.data_scrambling_id  # TS 38.211, 6.3.1.1
        self._scrambling = gold_sequence(seeds, self._elements * max(self._orders))

    def encode(self, blocks: Array) -> Array:
        """Bits [K, largest size] to those that are mapped, uint8 [K, R, Q]."""
        bits = np.zeros((len(blocks), self._elements, max(self._orders)), np.uint8)
        for user, order in enumerate(self._orders):
            coded = self._codes[user].encode(blocks[user, : self.sizes[user]])
            bits[user, :, :order] = (coded ^ self._scrambling[user, : len(coded)]).reshape(
                -1, order
            )
        return bits

    def decode(self, llr: Array) -> tuple[Array, Array]:
        """ln P(0)/P(1), [B, K, R, Q], to bits [B, K, largest size] and whether each CRC holds."""
        blocks = np.zeros((*llr.shape[:2], max(self.sizes)), np.uint8)
        passed = np.zeros(llr.shape[:2], bool)
        for user, size in enumerate(self.sizes):
            blocks[:, user, :size], passed[:, user] = self.decode_user(llr, user)
        return blocks, passed

    def decode_user(self, llr: Array, user: int) -> tuple[Array, Array]:
        """The same for one of the users: [B, its size] and [B]."""
        own = llr[:, user, :, : self._orders[user]].reshape(len(llr), -1)
        flipped = self._scrambling[user, : own.shape[1]]
        return self._codes[user].decode(np.where(flipped, -own, own))


def _scheme(pusch: Pusch, coding: Coding, user: int) -> tuple[int, float]:
    """The bits of a symbol, and the target code rate."""
    from sionna.phy.nr.utils import decode_mcs_index

    mcs, table = coding.mcs[user], coding.mcs_table[user]
    # Transform precoding shares the table for 256-QAM. Sionna numbers its own two as 1 and 2.
    own_table = pusch.transform_precoding and table != 2
    try:
        order, rate = decode_mcs_index(mcs, min(table, 2) if own_table else table, True, own_table)
    except (ValueError, AssertionError, RuntimeError) as error:
        raise InvalidInputError(
            f"mcs is {mcs} for user {user}, which table {table} keeps for retransmissions", "mcs"
        ) from error
    return order.item(), rate.item()


def block_size(pusch: Pusch, x_overhead: int, order: int, rate: float) -> int:
    """TS 38.214, 6.1.4.2."""
    from sionna.phy.nr.utils import calculate_tb_size

    elements = int(pusch.frame().data_mask.sum())
    counted = min(MOST_ELEMENTS, elements // pusch.prbs - x_overhead) * pusch.prbs
    if counted <= 0:
        raise InvalidInputError(
            f"x_overhead is {x_overhead}, but a PRB has only {elements // pusch.prbs} elements "
            "for data",
            "x_overhead",
        )
    wanted = counted * order * rate
    # Sionna works in float32, which must not round a fraction to the whole number beside it.
    halfway = (math.floor(wanted) + math.ceil(wanted)) / 2
    return int(calculate_tb_size(order, rate, halfway, elements * order)[0])
