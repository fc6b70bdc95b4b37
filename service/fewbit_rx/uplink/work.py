"""What a schedule will cost a server: the engine's work, and the decoders'."""

from collections.abc import Collection, Mapping, Sequence
from functools import partial
from itertools import chain

from fewbit_rx.errors import TooLargeError
from fewbit_rx.nr.carrier import Carrier
from fewbit_rx.nr.coding import ldpc, small_block
from fewbit_rx.nr.coding.block_decoder import ITERATIONS
from fewbit_rx.nr.coding.codeword import Codeword
from fewbit_rx.nr.schedule import Booking
from fewbit_rx.ofdm.inputs import MAX_USERS
from fewbit_rx.ofdm.plan import GridPlan
from fewbit_rx.ofdm.work import admit_memory, admit_work, frame_bytes, frame_work
from fewbit_rx.runtime.inputs.checks import refuse
from fewbit_rx.runtime.outputs import MAX_ROUNDS
from fewbit_rx.runtime.slicing import check_wanted, supervision
from fewbit_rx.uplink.grant_results import row_bytes
from fewbit_rx.uplink.slots import schedule_outline

MOST_LAYERS = 512  # in one slot
# Units of work in each round, as in `ofdm.work`. A soft buffer may hold the whole graph.
GRANT_WORK, CODED_BIT_WORK, POLAR_BIT_WORK = 1e4, 0.3, 3e3
WORD_BIT_WORK = 0.015  # in an iteration
SHORTEST_LIFTING = 64  # a shorter one fills no vector, and is no faster
BYTES_FOR_A_CODED_BIT, BYTES_FOR_A_WORD_BIT = 14, 8


def admit_schedule(
    carrier: Carrier,
    schedule: Mapping[int, Sequence[Booking]],
    antennas: int,
    rounds: int | None,
    outputs: Collection[str],
) -> None:
    """Refuse, before any slot is received, one that is too crowded or over a server's limits."""
    watcher = supervision.get()
    # A slot's number changes its pilots, but not its cost.
    alike: dict[tuple[Codeword, ...], list[int]] = {}
    for slot, bookings in schedule.items():
        alike.setdefault(tuple(booking.codeword for booking in bookings), []).append(slot)
    costs = []
    for codewords, (slot, *_) in alike.items():
        check_wanted()
        if (layers := sum(each.grant.layers for each in codewords)) > MOST_LAYERS:
            raise TooLargeError(f"slot {slot} has {layers} layers; at most {MOST_LAYERS} are taken")
        if layers > MAX_USERS or watcher:
            outline = schedule_outline(carrier, codewords)
            if (rows := outline.shape[0]) > MAX_USERS:
                raise refuse(
                    "grants", f"put {rows} layers on a PRB of slot {slot}; at most {MAX_USERS}"
                )
        if watcher:
            admit_memory(watcher, frame_bytes(outline, antennas) + sum(map(_bytes, codewords)))
            costs.append(partial(slot_work, outline, codewords, antennas))
    if watcher:
        works = [cost(rounds) for cost in costs]
        total = sum(work * len(slots) for work, slots in zip(works, alike.values(), strict=True))
        admit_work(watcher, total, max(works), costs[works.index(max(works))])
        grants = sum(map(len, schedule.values()))
        watcher.admit_reply(grants * row_bytes({*chain.from_iterable(alike)}, outputs))


def slot_work(
    outline: GridPlan, codewords: Sequence[Codeword], antennas: int, rounds: int | None
) -> float:
    # The first attempt may be repeated once, with the users that it has decoded cancelled.
    attempts = 1 + (rounds != 0) + (MAX_ROUNDS if rounds is None else rounds)
    return frame_work(outline, antennas, rounds) + attempts * sum(map(_work, codewords))


def _work(codeword: Codeword) -> float:
    polar_bits = sum(bits for bits in codeword.grant.control_bits if bits > small_block.MOST_BITS)
    return (
        GRANT_WORK * (1 + len(codeword.controls))
        + CODED_BIT_WORK * _coded_bits(codeword)
        + POLAR_BIT_WORK * polar_bits
        + WORD_BIT_WORK * ITERATIONS * _word_bits(codeword)
    )


def _bytes(codeword: Codeword) -> int:
    return BYTES_FOR_A_CODED_BIT * _coded_bits(codeword) + BYTES_FOR_A_WORD_BIT * _word_bits(
        codeword
    )


def _coded_bits(codeword: Codeword) -> int:
    return codeword.elements * codeword.grant.layers * codeword.constellation.bits_per_symbol


def _word_bits(codeword: Codeword) -> int:
    if codeword.transmission is None:
        return 0
    parts = codeword.transmission.segmentation
    return parts.count * ldpc.COLUMNS[parts.base_graph] * max(parts.lifting, SHORTEST_LIFTING)
