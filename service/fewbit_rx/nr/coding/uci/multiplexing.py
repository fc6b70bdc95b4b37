"""Which of a PUSCH's elements carry control information (TS 38.212, 6.3.2.4 and 6.2.7).

The elements that the DMRS leaves are counted along the subcarriers, and then along the symbols.
"""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from fewbit_rx.nr.coding.uci import polar, small_block
from fewbit_rx.nr.coding.ulsch import Segmentation
from fewbit_rx.nr.grant import Grant
from fewbit_rx.phy.arrays import Array

CONTROLS = ("harq_ack", "csi1", "csi2")
PUNCTURING_BITS = 2  # up to so many HARQ-ACK bits overwrite others, on elements reserved for them


@dataclass(frozen=True)
class Places:
    """Each holds the numbers of elements, ascending."""

    data: Array
    controls: tuple[Array, Array, Array]  # in the order of CONTROLS
    punctured: Array  # those of the HARQ-ACK, where it overwrites the data or CSI part 2


def sent_bits(grant: Grant) -> tuple[int, int, int]:
    """The bits that are coded. Beside CSI part 1 alone, zeros fill the HARQ-ACK up (6.3.2.1.1)."""
    ack, csi1, csi2 = grant.control_bits
    is_padded = grant.uci_only and csi1 and not csi2
    return max(ack, PUNCTURING_BITS) if is_padded else ack, csi1, csi2


def place_controls(grant: Grant, segmentation: Segmentation | None) -> Places:
    """`segmentation` is None where there is no transport block."""
    mask, positions = grant.data_mask(), grant.dmrs_positions
    is_free = mask.copy()
    is_free[positions] = False
    after_dmrs = int(positions[0, -1]) + 1
    rooms = int(is_free[after_dmrs:].sum()), int(is_free.sum())
    reserved_count, ack_count, csi1_count, csi2_count = _element_counts(grant, segmentation, *rooms)

    reserved = _spread(is_free, after_dmrs, reserved_count)
    ack = _spread(reserved if reserved_count else is_free, after_dmrs, ack_count)
    punctured = ack & reserved
    taken = ack & ~reserved
    csi1 = _spread(is_free & ~taken & ~reserved, 0, csi1_count)
    csi2 = _spread(is_free & ~taken & ~csi1, 0, csi2_count)
    data = ~(taken | csi1 | csi2)
    found = [np.flatnonzero(each[mask]) for each in (data, ack, csi1, csi2, punctured)]
    return Places(found[0], (found[1], found[2], found[3]), found[4])


def _element_counts(
    grant: Grant, segmentation: Segmentation | None, room_after_dmrs: int, room: int
) -> tuple[int, int, int, int]:
    """Q' of 6.3.2.4.1: those reserved for a short HARQ-ACK, and then those of each of CONTROLS."""
    if segmentation:
        elements_a_bit = Fraction(room, segmentation.count * segmentation.filler.stop)
    else:
        order, rate = grant.scheme
        assert rate is not None
        elements_a_bit = 1 / Fraction(order * rate)

    def wanted(bits: int, beta: float) -> int:
        crc = polar.crc_of(bits).length if bits > small_block.MOST_BITS else 0
        return math.ceil((bits + crc) * _decimal(beta) * elements_a_bit)

    ack_bits, csi1_bits, csi2_bits = sent_bits(grant)
    most_ack = math.ceil(_decimal(grant.uci_scaling) * room_after_dmrs)
    most = math.ceil(_decimal(grant.uci_scaling) * room) if segmentation else room
    ack = min(wanted(ack_bits, grant.beta_harq_ack), most_ack)
    if ack_bits <= PUNCTURING_BITS:
        reserved, taken = min(wanted(PUNCTURING_BITS, grant.beta_harq_ack), most_ack), 0
    else:
        reserved, taken = 0, ack
    # Without a transport block, the last part that there is takes all the rest.
    csi1_wanted = wanted(csi1_bits, grant.beta_csi1) if segmentation or csi2_bits else room
    csi2_wanted = wanted(csi2_bits, grant.beta_csi2) if segmentation else room
    csi1 = min(csi1_wanted, most - taken - reserved) if csi1_bits else 0
    csi2 = min(csi2_wanted, most - taken - csi1) if csi2_bits else 0
    return reserved, ack, csi1, csi2


def _decimal(value: float) -> Fraction:
    """As it was written: 0.65 in binary is a little more, which would round 13 up to 14."""
    most_digits = 4
    return Fraction(value).limit_denominator(10**most_digits)


def _spread(is_free: Array, first_symbol: int, count: int) -> Array:
    """Choose `count` of the free elements [symbols, subcarriers]: whole symbols, then a comb."""
    chosen = np.zeros_like(is_free)
    for symbol in range(first_symbol, len(is_free)):
        if count > 0:
            free = np.flatnonzero(is_free[symbol])
            chosen[symbol, free[:: max(len(free) // count, 1)][:count]] = True
            count -= len(free)
    return chosen
