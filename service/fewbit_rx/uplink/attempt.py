"""One attempt on a slot: the engine and each grant's decoder, on the fields as they stand."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fewbit_rx import work
from fewbit_rx.nr.carrier import Carrier
from fewbit_rx.nr.coding.codeword import Codeword
from fewbit_rx.nr.coding.steps import CodingSteps
from fewbit_rx.nr.schedule import ScheduledGrant
from fewbit_rx.ofdm import engine
from fewbit_rx.ofdm.plan import GridPlan
from fewbit_rx.ofdm.received import Received
from fewbit_rx.ofdm.state import State, Symbols
from fewbit_rx.ofdm.steps import GridSteps
from fewbit_rx.ofdm.tuning import DecoderTuning
from fewbit_rx.phy.arrays import Array
from fewbit_rx.runtime.slicing import ALONE, Runner
from fewbit_rx.uplink.feedback import DecoderFeedback
from fewbit_rx.uplink.grant_decoder import GrantDecoder
from fewbit_rx.uplink.slots import schedule_grid, schedule_plan

# Over Shannon's limit for a grant's rate. NR's codes and QAM need 1 to 3 dB, and a channel that
# varies over the slot about 1 dB more.
STRONG_DB = 4.5
MOST_BITS = 30  # on a symbol; a small retransmission of a large block may come to any number


def ample_sinr(codeword: Codeword) -> float:
    """From which its block should decode. Without a block, no SINR is."""
    if not (parts := codeword.segmentation):
        return np.inf
    bits = parts.checked_bits / (codeword.elements * codeword.grant.layers)
    return float(10 ** (STRONG_DB / 10) * np.expm1(min(bits, MOST_BITS) * np.log(2)))


class Slot(NamedTuple):
    carrier: Carrier
    scheduled: Sequence[ScheduledGrant]
    received: Received
    histories: Mapping[int, Array]  # the soft buffers' words, by row
    snr_db: float | None = None

    @property
    def codewords(self) -> tuple[Codeword, ...]:
        return tuple(each.codeword for each in self.scheduled)

    @property
    def cost(self) -> work.Cost:
        layout = schedule_grid(self.carrier, [each.grant for each in self.codewords])
        return work.frame_cost(*layout, len(self.received), self.codewords)


class Attempt(NamedTuple):
    slot: Slot
    plan: GridPlan
    state: State
    symbols: Symbols
    feedback: DecoderFeedback
    decoders: Sequence[GrantDecoder]

    @property
    def has_crc(self) -> bool:
        """Whether any code block has decoded, which proves the carrier's fields."""
        return any(decoder.block.passed_count for decoder in self.decoders)

    @property
    def failed(self) -> list[int]:
        """The users whose block, or without one whose control information, has not decoded."""
        return [
            user
            for user, decoder in enumerate(self.decoders)
            if not (decoder.block.crc_ok or decoder.is_done)
        ]

    def is_strong(self, user: int) -> bool:
        """Whether the pilots show far more SINR than its rate needs, whatever its data do."""
        return bool(self.feedback.pilot_sinr[user] > ample_sinr(self.decoders[user].codeword))


@dataclass(frozen=True)
class Attempter:
    steps: GridSteps
    coding: CodingSteps
    tuning: DecoderTuning
    adc_bits: int | None
    rounds: int | None
    runner: Runner = ALONE  # its threads share the one slot
    early_stop: bool = True

    def attempt(self, slot: Slot) -> Attempt:
        plan, coding = schedule_plan(slot.carrier, slot.codewords), self.coding
        decoders = [
            GrantDecoder(coding, codeword, codeword.scrambling(coding), slot.histories.get(row))
            for row, codeword in slot.scheduled
        ]
        feedback = DecoderFeedback(
            self.steps, decoders, self.tuning, self.runner, slot.snr_db, self.early_stop
        )
        state = engine.acquire(
            self.steps, plan, slot.received, self.adc_bits, self.tuning, self.runner.threads
        )
        symbols = engine.receive(self.steps, plan, state, self.rounds, feedback)
        return Attempt(slot, plan, state, symbols, feedback, decoders)
