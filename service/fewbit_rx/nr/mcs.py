"""The PUSCH's modulation and coding schemes, and its transport block sizes (TS 38.214, 6.1.4)."""

import math
from bisect import bisect_left
from functools import cache
from typing import NamedTuple

RATE_UNIT = 1024  # the tables give each code rate times this
# For each table, the code rates of each modulation order, in the order of the MCS index.
# Tables 5.1.3.1-1 to -3.
TABLES: dict[int, dict[int, tuple[float, ...]]] = {
    1: {
        2: (120, 157, 193, 251, 308, 379, 449, 526, 602, 679),
        4: (340, 378, 434, 490, 553, 616, 658),
        6: (438, 466, 517, 567, 616, 666, 719, 772, 822, 873, 910, 948),
    },
    2: {
        2: (120, 193, 308, 449, 602),
        4: (378, 434, 490, 553, 616, 658),
        6: (466, 517, 567, 616, 666, 719, 772, 822, 873),
        8: (682.5, 711, 754, 797, 841, 885, 916.5, 948),
    },
    3: {
        2: (30, 40, 50, 64, 78, 99, 120, 157, 193, 251, 308, 379, 449, 526, 602),
        4: (340, 378, 434, 490, 553, 616),
        6: (438, 466, 517, 567, 616, 666, 719, 772),
    },
}
# Tables 6.1.4.1-1 and -2, which replace tables 1 and 3 under transform precoding.
PRECODED_TABLES: dict[int, dict[int, tuple[float, ...]]] = {
    1: {**TABLES[1], 6: TABLES[1][6][1:]},
    3: {
        2: (*TABLES[3][2], 679),
        4: (378, 434, 490, 553, 616, 658, 699, 772),
        6: (567, 616, 666, 772),
    },
}
PI2BPSK_ROWS = {1: 2, 3: 6}  # the lowest rows of those two, which tp-pi2BPSK changes

MOST_COUNTED_ELEMENTS = 156  # of a PRB
SHORT_BLOCK = 3824  # bits, up to which a size comes from the table, and has a 16-bit CRC
LOW_RATE = 0.25  # up to which even a long block takes base graph 2
LONGEST_CODE_BLOCK = {1: 8448, 2: 3840}  # bits, by base graph
LONG_CRC = 24  # bits
# Table 5.1.3.2-1.
SHORT_SIZES = (
    *range(24, 193, 8), *range(208, 385, 16), *range(408, 577, 24), *range(608, 769, 32),
    808, 848, 888, 928, 984, 1032, 1064, *range(1128, 1353, 32), *range(1416, 1929, 64),
    *range(2024, 2281, 64), *range(2408, 2857, 64), 2976, 3104, *range(3240, 3753, 128), 3824,
)  # fmt: skip


class Scheme(NamedTuple):
    order: int  # bits on a symbol; 1 is π/2-BPSK
    # A multiple of 1 / 2048, which a float holds exactly; or None for a retransmission's row.
    rate: float | None


@cache
def scheme(table: int, mcs: int, transform_precoding: bool, pi2bpsk: bool = False) -> Scheme:
    """Row `mcs`, from 0 to 31.

    >>> scheme(1, 10, transform_precoding=False)
    Scheme(order=4, rate=0.33203125)
    """
    is_precoded = transform_precoding and table in PRECODED_TABLES
    rates = (PRECODED_TABLES if is_precoded else TABLES)[table]
    rows = [Scheme(order, rate / RATE_UNIT) for order in rates for rate in rates[order]]
    if is_precoded:
        if pi2bpsk:
            count = PI2BPSK_ROWS[table]
            rows[:count] = [Scheme(1, 2 * rate / RATE_UNIT) for rate in rates[2][:count]]
        rows.append(Scheme(rows[0].order, None))
    rows += [Scheme(order, None) for order in rates]
    return rows[mcs]


def tabled_rate(rate: float) -> float:
    """The nearest multiple of the tables' finest step, which a printed rate has lost."""
    return round(2 * RATE_UNIT * rate) / (2 * RATE_UNIT)


@cache
def rates_of(order: int, transform_precoding: bool) -> list[float]:
    """Those that any table has for a modulation."""
    rows = (scheme(t, mcs, transform_precoding, order == 1) for t in TABLES for mcs in range(32))
    return sorted({row.rate for row in rows if row.order == order and row.rate})


def block_size(elements_in_a_prb: int, prbs: int, layers: int, order: int, rate: float) -> int:
    """In bits (5.1.3.2). The elements are those that the DMRS and xOverhead leave."""
    wanted = min(elements_in_a_prb, MOST_COUNTED_ELEMENTS) * prbs * layers * order * rate
    if wanted <= SHORT_BLOCK:
        step = 1 << max(3, _floor_log2(wanted) - 6)
        return SHORT_SIZES[bisect_left(SHORT_SIZES, wanted // step * step)]
    step = 1 << _floor_log2(wanted - LONG_CRC) - 5
    rounded = math.floor((wanted - LONG_CRC) / step + 0.5) * step
    checked = max(LONGEST_CODE_BLOCK[2], rounded) + LONG_CRC
    whole_bytes = 8 * code_block_count(checked, 2 if rate <= LOW_RATE else 1)
    return math.ceil(checked / whole_bytes) * whole_bytes - LONG_CRC


def code_block_count(checked_bits: int, base_graph: int) -> int:
    """For a transport block of so many bits, its CRC included (TS 38.212, 5.2.2)."""
    longest = LONGEST_CODE_BLOCK[base_graph]
    return 1 if checked_bits <= longest else math.ceil(checked_bits / (longest - LONG_CRC))


def base_graph(size: int, rate: float) -> int:
    """The LDPC base graph of a transport block (TS 38.212, 6.2.2)."""
    tiny_block, moderate_rate = 292, 0.67
    is_short = size <= tiny_block or (size <= SHORT_BLOCK and rate <= moderate_rate)
    return 2 if is_short or rate <= LOW_RATE else 1


def _floor_log2(value: float) -> int:
    return math.floor(value).bit_length() - 1
