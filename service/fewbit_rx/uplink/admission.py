"""What `uplink` checks before it receives anything: the slots, the soft buffers and the limits."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from itertools import chain

import numpy as np

from fewbit_rx import work
from fewbit_rx.nr.carrier import Carrier
from fewbit_rx.nr.coding import soft_buffer
from fewbit_rx.nr.coding.codeword import Codeword
from fewbit_rx.nr.rules import read_carrier, read_grid_carrier
from fewbit_rx.nr.schedule import ScheduledGrant, check_schedule
from fewbit_rx.phy.arrays import Array
from fewbit_rx.runtime.inputs.checks import numeric_array, refuse
from fewbit_rx.runtime.slicing import check_wanted, supervision
from fewbit_rx.uplink.grant_results import row_bytes
from fewbit_rx.uplink.grids import Grids
from fewbit_rx.uplink.slots import check_crowding, schedule_grid
from fewbit_rx.uplink.waveforms import Waveform


def read_slots(
    y: object,
    adc_bits: object,
    encoding: object,
    grid: object,
    mantissa_bits: object,
    exponents: object,
    carrier: Mapping[str, object],
) -> tuple[Carrier, Waveform | Grids]:
    """The first slot's carrier, and the samples or the grids."""
    own, foreign = "y", {"mantissa_bits": mantissa_bits, "exponents": exponents}
    if grid is not None:
        own, foreign = "grid", {"y": y, "adc_bits": adc_bits}
    elif y is None:
        raise refuse("y", "is missing; uplink needs it, or a grid in its place")
    for name, value in foreign.items():
        if value is not None:
            raise refuse(name, f"is stated, but does not go with {own}; leave it out")
    if grid is None:
        first = read_carrier(**carrier)
        return first, Waveform.of_slots(y, adc_bits, encoding, first)
    first = read_grid_carrier(**carrier)
    return first, Grids.read(grid, mantissa_bits, exponents, first)


def read_histories(
    soft_buffers: object, schedule: Mapping[int, list[ScheduledGrant]]
) -> dict[int, Array]:
    """The words in each row of soft_buffers [G, W] that is not zeros.

    A grant whose size depends on DMRS positions that were left out takes its buffer's, in place.
    """
    if soft_buffers is None:
        return {}
    grants = [(slot, place) for slot in schedule.values() for place in range(len(slot))]
    rows = numeric_array("soft_buffers", soft_buffers)
    if rows.ndim != 2 or len(rows) != len(grants):
        raise refuse(
            "soft_buffers",
            f"has shape {list(rows.shape)}; expected a row for each grant, [{len(grants)}, W]",
        )
    if rows.dtype.kind not in "iu" and (rows.dtype.kind != "f" or (rows != np.rint(rows)).any()):
        raise refuse("soft_buffers", "holds other values than the whole numbers of a reply")
    found = {}
    for slot, place in grants:
        row, codeword = slot[place]
        if not (values := rows[row]).any():
            continue
        if codeword.segmentation is None:
            raise refuse(f"soft_buffers[{row}]", "is not zeros, but its grant is uci_only")
        try:
            codeword = codeword.sized_as(soft_buffer.read_header(values).segmentation) or codeword
            assert codeword.segmentation is not None
            found[row] = soft_buffer.unpack(values, codeword.grant.rnti, codeword.segmentation)
            slot[place] = ScheduledGrant(row, codeword)
        except ValueError as error:
            raise refuse(f"soft_buffers[{row}]", str(error)) from None
    return found


def admit_schedule(
    first: Carrier,
    schedule: Mapping[int, Sequence[ScheduledGrant]],
    antennas: int,
    rounds: int | None,
    outputs: Collection[str],
    has_bins: bool = False,
) -> None:
    """Refuse, before any slot is built, what is over a limit or cannot be received."""
    # A slot's number changes its pilots, but not its cost.
    alike: dict[tuple[Codeword, ...], list[int]] = {}
    for slot, scheduled in schedule.items():
        alike.setdefault(tuple(each.codeword for each in scheduled), []).append(slot)
    watcher, costs = supervision.get(), Counter[work.Cost]()
    for codewords, slots in alike.items():
        check_wanted()
        check_crowding(first, grants := [each.grant for each in codewords], f"slot {slots[0]}")
        if watcher:
            cost = work.frame_cost(*schedule_grid(first, grants), antennas, codewords)
            costs[work.with_bins(cost) if has_bins else cost] += len(slots)
    if watcher:
        work.admit(watcher, costs, rounds)
        rows = sum(map(len, schedule.values()))
        watcher.admit_reply(rows * row_bytes({*chain.from_iterable(alike)}, antennas, outputs))
    check_schedule(first, schedule)
