"""One slot of `uplink`, from its samples to a result for each grant."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from fewbit_rx import work
from fewbit_rx.nr.carrier import Carrier
from fewbit_rx.nr.coding import soft_buffer
from fewbit_rx.nr.coding.codeword import Codeword
from fewbit_rx.nr.coding.steps import CodingSteps
from fewbit_rx.nr.schedule import ScheduledGrant, check_schedule
from fewbit_rx.ofdm import engine
from fewbit_rx.ofdm.steps import GridSteps
from fewbit_rx.ofdm.tuning import DecoderTuning
from fewbit_rx.phy.arrays import Array
from fewbit_rx.runtime.inputs.checks import numeric_array, refuse
from fewbit_rx.runtime.slicing import ALONE, Runner, check_wanted, supervision
from fewbit_rx.uplink.diagnoses import diagnose_slot
from fewbit_rx.uplink.feedback import DecoderFeedback
from fewbit_rx.uplink.grant_decoder import GrantDecoder
from fewbit_rx.uplink.grant_results import GrantResult, row_bytes, slot_results
from fewbit_rx.uplink.slots import check_crowding, schedule_grid, schedule_plan


@dataclass(frozen=True)
class SlotDecoder:
    steps: GridSteps
    coding: CodingSteps
    tuning: DecoderTuning
    adc_bits: int | None
    rounds: int | None
    outputs: Collection[str] = ()
    runner: Runner = ALONE  # its threads share the one slot
    early_stop: bool = True

    def decode(
        self,
        carrier: Carrier,
        scheduled: Sequence[ScheduledGrant],
        histories: Mapping[int, Array],
        samples: Array,
        snr_db: float | None,
        examine: bool,
    ) -> tuple[list[GrantResult], list[str]]:
        """Of samples [N, S, 2], with `histories` by row. It gives the warnings too."""
        plan = schedule_plan(carrier, tuple(each.codeword for each in scheduled))
        decoders = [
            GrantDecoder(
                self.coding, codeword, codeword.scrambling(self.coding), histories.get(row)
            )
            for row, codeword in scheduled
        ]
        feedback = DecoderFeedback(
            self.steps, decoders, self.tuning, self.runner, snr_db, self.early_stop
        )
        state = engine.acquire(
            self.steps, plan, samples, self.adc_bits, self.tuning, self.runner.threads
        )
        symbols = engine.receive(self.steps, plan, state, self.rounds, feedback)
        results = slot_results(self.steps, carrier, plan, state, feedback, decoders, self.outputs)

        warnings = [
            f"harq: the soft buffer of rnti {decoder.codeword.grant.rnti} is that of another "
            "block, and was left out; send zeros for new data"
            for decoder in decoders
            if decoder.dropped_history
        ]
        if examine and not any(decoder.decoded_parts for decoder in decoders):
            grants = [each.codeword.grant for each in scheduled]
            warnings += diagnose_slot(plan, state, symbols, samples, carrier, grants)
        return results, warnings


def read_histories(
    soft_buffers: object, schedule: Mapping[int, Sequence[ScheduledGrant]]
) -> dict[int, Array]:
    """The words in each row of soft_buffers [G, W] that is not zeros."""
    if soft_buffers is None:
        return {}
    grants = sorted(each for slot in schedule.values() for each in slot)
    rows = numeric_array("soft_buffers", soft_buffers)
    if rows.ndim != 2 or len(rows) != len(grants):
        raise refuse(
            "soft_buffers",
            f"has shape {list(rows.shape)}; expected a row for each grant, [{len(grants)}, W]",
        )
    if rows.dtype.kind not in "iu" and (rows.dtype.kind != "f" or (rows != np.rint(rows)).any()):
        raise refuse("soft_buffers", "holds other values than the whole numbers of a reply")
    found = {}
    for (row, codeword), values in zip(grants, rows, strict=True):
        if not values.any():
            continue
        if codeword.segmentation is None:
            raise refuse(f"soft_buffers[{row}]", "is not zeros, but its grant is uci_only")
        try:
            found[row] = soft_buffer.unpack(values, codeword.grant.rnti, codeword.segmentation)
        except ValueError as error:
            raise refuse(f"soft_buffers[{row}]", str(error)) from None
    return found


def admit_schedule(
    first: Carrier,
    schedule: Mapping[int, Sequence[ScheduledGrant]],
    antennas: int,
    rounds: int | None,
    outputs: Collection[str],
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
            costs[work.frame_cost(*schedule_grid(first, grants), antennas, codewords)] += len(slots)
    if watcher:
        work.admit(watcher, costs, rounds)
        rows = sum(map(len, schedule.values()))
        watcher.admit_reply(rows * row_bytes({*chain.from_iterable(alike)}, antennas, outputs))
    check_schedule(first, schedule)
