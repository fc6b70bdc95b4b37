"""The PUSCH's demodulation reference signal (TS 38.211, 6.4.1.1), without frequency hopping."""

from functools import cache
from typing import TypeVar

import numpy as np

from fewbit_rx.nr.numerology import SYMBOLS
from fewbit_rx.nr.sequences import GROUPS, gold_sequence, low_papr_sequence
from fewbit_rx.phy.arrays import Array

CDM_GROUPS = {1: 2, 2: 3}  # by configuration type
COVER_REPEAT = {1: 4, 2: 6}  # likewise: the subcarriers after which every port's cover repeats
HOPPING = ("neither", "group", "sequence")
SHORTEST_WITH_TWO_SEQUENCES = 72  # in a group (5.2.2.1)
# Tables 6.4.1.1.3-3 and -4, by mapping type and DMRS length. For each duration from a key on, the
# positions that follow the first, with dmrs-AdditionalPosition 1, 2 and 3.
FURTHER_POSITIONS: dict[tuple[str, int], dict[int, list[tuple[int, ...]]]] = {
    ("A", 1): {
        4: [(), (), ()],
        8: [(7,), (7,), (7,)],
        10: [(9,), (6, 9), (6, 9)],
        12: [(9,), (6, 9), (5, 8, 11)],
        13: [(11,), (7, 11), (5, 8, 11)],
    },
    ("B", 1): {
        1: [(), (), ()],
        5: [(4,), (4,), (4,)],
        8: [(6,), (3, 6), (3, 6)],
        10: [(8,), (4, 8), (3, 6, 9)],
        12: [(10,), (5, 10), (3, 6, 9)],
    },
    ("A", 2): {4: [()], 10: [(8,)], 13: [(10,)]},
    ("B", 2): {5: [()], 8: [(5,)], 10: [(7,)], 12: [(9,)]},
}


Ports = TypeVar("Ports", int, Array)


@cache
def positions(mapping_type: str, length: int, first: int, additional: int, duration: int) -> Array:
    """The DMRS's symbols [positions, length], counted from the allocation's first.

    >>> positions("A", 2, first=2, additional=1, duration=14).tolist()
    [[2, 3], [10, 11]]
    """
    table = FURTHER_POSITIONS[mapping_type, length]
    row = table[max(least for least in table if least <= duration)]
    found = np.add.outer([first, *(row[additional - 1] if additional else ())], np.arange(length))
    found.flags.writeable = False
    return found


def further_counts(length: int) -> range:
    """The values of dmrs-AdditionalPosition beyond 0."""
    return range(1, 4 if length == 1 else 2)


def port_count(dmrs_type: int, length: int) -> int:
    return 2 * CDM_GROUPS[dmrs_type] * length


def cdm_group(dmrs_type: int, port: Ports) -> Ports:
    group: Ports = port // 2 % CDM_GROUPS[dmrs_type]
    return group


def subcarrier_layout(dmrs_type: int, subcarrier: Array) -> tuple[Array, Array]:
    """The CDM group that each subcarrier belongs to, and its index 2n + k' in the sequence."""
    if dmrs_type == 1:
        return subcarrier % 2, subcarrier // 2
    return subcarrier % 6 // 2, subcarrier // 6 * 2 + subcarrier % 2


def covers(dmrs_type: int, length: int, ports: Array, subcarrier: Array) -> Array:
    """w_t(l')·w_f(k') of each port, [K, length, F]; 0 outside its CDM group."""
    group, index = subcarrier_layout(dmrs_type, subcarrier)
    own = group == cdm_group(dmrs_type, ports)[:, None]
    in_frequency = own * (1 - 2 * (ports[:, None] & index & 1))
    in_time = 1 - 2 * np.outer(ports >= 2 * CDM_GROUPS[dmrs_type], np.arange(length))
    return np.asarray(in_time[:, :, None] * in_frequency[:, None], np.float32)


def pseudo_random(
    slot: int,
    symbols: Array,
    identity: int | Array,
    n_scid: int,
    span: range,
    cdm_group: int | Array = 0,
) -> Array:
    """r(n) [..., the span of n] of the slot's symbols [...], for CP-OFDM.

    Before Release 16, every CDM group has the sequence of group 0.
    """
    count = SYMBOLS * slot + symbols.astype(np.int64) + 1
    high = count * (2 * identity + 1) + cdm_group // 2
    seeds = (2**17 * high + 2 * identity + (n_scid ^ cdm_group % 2)) % 2**31
    signs = 1 - 2 * gold_sequence(seeds, 2 * span.stop, 2 * span.start).astype(np.float32)
    return np.asarray((signs * np.float32(0.5**0.5)).view(np.complex64))


def low_papr(slot: int, symbols: Array, identity: int, hopping: str, length: int) -> Array:
    """r(n) [positions, dmrs_length, length], for transform precoding (6.4.1.1.1.2).

    The two symbols of a position hop together.
    """
    times = SYMBOLS * slot + symbols[:, 0]
    hops, numbers = np.zeros((2, len(times)), int)
    if hopping == "group":
        bits = gold_sequence(np.array(identity // GROUPS), 8 * (times.max() + 1))
        hops += np.packbits(bits, bitorder="little")[times]
    elif hopping == "sequence" and length >= SHORTEST_WITH_TWO_SEQUENCES:
        numbers += gold_sequence(np.array(identity), times.max() + 1)[times]
    pairs = zip(((hops + identity) % GROUPS).tolist(), numbers.tolist(), strict=True)
    found = np.stack([low_papr_sequence(group, length, number) for group, number in pairs])
    return found[:, None].repeat(symbols.shape[1], axis=1)
