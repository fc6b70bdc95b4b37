"""One slot of `uplink`, from its samples to a result for each grant."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fewbit_rx.nr.carrier import Carrier
from fewbit_rx.nr.coding import soft_buffer
from fewbit_rx.nr.coding.steps import CodingSteps
from fewbit_rx.nr.schedule import Booking
from fewbit_rx.ofdm import engine
from fewbit_rx.ofdm.steps import GridSteps
from fewbit_rx.ofdm.tuning import DecoderTuning
from fewbit_rx.phy.arrays import Array
from fewbit_rx.runtime.inputs.checks import numeric_array, refuse
from fewbit_rx.runtime.slicing import ALONE, Runner
from fewbit_rx.uplink.diagnoses import diagnose_slot
from fewbit_rx.uplink.feedback import DecoderFeedback
from fewbit_rx.uplink.grant_decoder import GrantDecoder
from fewbit_rx.uplink.grant_results import GrantResult, slot_results
from fewbit_rx.uplink.slots import schedule_plan


@dataclass(frozen=True)
class SlotDecoder:
    steps: GridSteps
    coding: CodingSteps
    tuning: DecoderTuning
    adc_bits: int | None
    rounds: int | None
    outputs: Collection[str] = ()
    runner: Runner = ALONE  # its threads share the one slot

    def decode(
        self,
        carrier: Carrier,
        bookings: Sequence[Booking],
        histories: Mapping[int, Array],
        samples: Array,
        examine: bool = True,
    ) -> tuple[list[GrantResult], list[str]]:
        """Of samples [N, S, 2], with `histories` by row. It gives the warnings too."""
        plan = schedule_plan(carrier, bookings)
        decoders = [
            GrantDecoder(
                self.coding, codeword, codeword.scrambling(self.coding), histories.get(row)
            )
            for row, codeword in bookings
        ]
        feedback = DecoderFeedback(decoders, self.tuning, self.runner)
        state = engine.acquire(
            plan, samples, self.adc_bits, self.steps, self.tuning, self.runner.threads
        )
        symbols = engine.receive(plan, state, self.rounds, feedback)
        results = slot_results(carrier, plan, state, feedback, decoders, self.outputs)

        warnings = [
            f"harq: the soft buffer of rnti {decoder.codeword.grant.rnti} is that of another "
            "block, and was left out; send zeros for new data"
            for decoder in decoders
            if decoder.dropped_history
        ]
        if examine and not any(decoder.decoded_parts for decoder in decoders):
            grants = [booking.codeword.grant for booking in bookings]
            warnings += diagnose_slot(plan, state, symbols, samples, carrier, grants)
        return results, warnings


def read_histories(
    soft_buffers: object, schedule: Mapping[int, Sequence[Booking]]
) -> dict[int, Array]:
    """The words in each row of soft_buffers [G, W] that is not zeros."""
    if soft_buffers is None:
        return {}
    bookings = sorted(booking for slot in schedule.values() for booking in slot)
    rows = numeric_array("soft_buffers", soft_buffers)
    if rows.ndim != 2 or len(rows) != len(bookings):
        raise refuse(
            "soft_buffers",
            f"has shape {list(rows.shape)}; expected a row for each grant, [{len(bookings)}, W]",
        )
    if rows.dtype.kind not in "iu" and (rows.dtype.kind != "f" or (rows != np.rint(rows)).any()):
        raise refuse("soft_buffers", "holds other values than the whole numbers of a reply")
    found = {}
    for (row, codeword), values in zip(bookings, rows, strict=True):
        if not values.any():
            continue
        if codeword.transmission is None:
            raise refuse(f"soft_buffers[{row}]", "is not zeros, but its grant is uci_only")
        try:
            parts = codeword.transmission.segmentation
            found[row] = soft_buffer.unpack(values, codeword.grant.rnti, parts)
        except ValueError as error:
            raise refuse(f"soft_buffers[{row}]", str(error)) from None
    return found
