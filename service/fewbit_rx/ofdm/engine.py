"""The wideband receiver's loop: equalize, feed back, update the channel, and dequantize again.

docs/algorithms.md has the signal model, and the equations that these modules cite.
"""

from typing import NamedTuple, Protocol

import numpy as np

from fewbit_rx.ofdm import front_end, measurements, pilots, sync, tracking
from fewbit_rx.ofdm.channel import residual_of, update_channel
from fewbit_rx.ofdm.equalizer import Symbols, equalize, next_noise_scale, onsager_terms
from fewbit_rx.ofdm.plan import GridPlan, SoftSymbols
from fewbit_rx.ofdm.state import State
from fewbit_rx.ofdm.steps import GridSteps
from fewbit_rx.ofdm.tuning import Tuning
from fewbit_rx.phy.arrays import Array, average
from fewbit_rx.runtime.outputs import MAX_ROUNDS

WORTH_A_ROUND_DB = 0.2  # of SINR, that the last round must have gained (eq. 33)
ROUGH_ROUNDS = 2  # until then the noise is still being learned, and a fall in SINR is news too
SETTLED = 1e-4  # the denoiser's mean slope, below which no round could change a bit


class Beliefs(NamedTuple):
    """What the feedback makes of a round's symbols."""

    posteriors: SoftSymbols  # to rebuild the signal with
    priors: SoftSymbols  # for the equalizer: what is known beyond the constellations


class Feedback(Protocol):
    """It meets each round's symbols in `is_done`, and then, if the loop goes on, in `beliefs`."""

    iterations: int  # of expectation propagation in the equalizer; 1 is a linear one

    def is_done(self, plan: GridPlan, state: State, symbols: Symbols) -> bool: ...

    def beliefs(self, plan: GridPlan, state: State, symbols: Symbols) -> Beliefs: ...


class ConstellationFeedback:
    """Without a decoder, the posteriors are those that the equalizer has found."""

    iterations = 2  # a third gains nothing on average

    def __init__(self, may_stop: bool) -> None:
        self._may_stop, self._sinrs = may_stop, list[Array]()

    def is_done(self, plan: GridPlan, state: State, symbols: Symbols) -> bool:
        """Once the symbols are sure, or the last round has gained too little (eq. 33)."""
        if not self._may_stop:
            return False
        if plan.data_mean(symbols.variance / symbols.noise_var).max() < SETTLED:
            return True
        self._sinrs.append(measurements.sinr(plan, symbols))
        if state.rounds < ROUGH_ROUNDS:
            return False
        gain_db = 10 * np.log10(self._sinrs[-1] / self._sinrs[-2])
        progress_db = average(abs(gain_db) if state.rounds == ROUGH_ROUNDS else gain_db)
        return bool(progress_db < WORTH_A_ROUND_DB)

    def beliefs(self, plan: GridPlan, state: State, symbols: Symbols) -> Beliefs:
        return Beliefs(SoftSymbols(symbols.mean, symbols.variance), plan.priors)


def acquire(
    plan: GridPlan, samples: Array, adc_bits: int | None, steps: GridSteps, tuning: Tuning
) -> State:
    """The FFT window, the offsets, and a first channel and noise, from samples [N, S, 2]."""
    seen = front_end.observe(plan, samples, adc_bits, plan.usual_advance)
    correlations = sync.correlate(plan, steps, seen.grid)
    if (advance := sync.best_advance(plan, correlations)) != seen.advance:
        del seen  # before its successor takes as much memory
        seen = front_end.observe(plan, samples, adc_bits, advance)
    state = pilots.first_state(plan, steps, tuning, seen, sync.pilot_offsets(plan, correlations))
    tracking.acquire_phases(plan, state)
    return state


def receive(
    plan: GridPlan, state: State, rounds: int | None, feedback: Feedback | None = None
) -> Symbols:
    """The symbols after so many rounds, or MAX_ROUNDS, unless the feedback is done before.

    The default one is the constellations', which stops early only where no rounds are stated.
    """
    feedback, priors = feedback or ConstellationFeedback(rounds is None), plan.priors
    while True:
        symbols = equalize(plan, state, priors, feedback.iterations)
        if feedback.is_done(plan, state, symbols) or state.rounds in (rounds, MAX_ROUNDS):
            return symbols
        posteriors, priors = feedback.beliefs(plan, state, symbols)
        tracking.follow_phases(plan, state, symbols, posteriors)
        sent = tracking.arriving(plan, state, symbols, posteriors)
        onsager, absorbed = onsager_terms(plan, state, symbols, posteriors)
        update_channel(plan, state, sent, onsager)
        front_end.dequantize(plan, state, residual_of(plan, state, sent), absorbed)
        state.noise_scale = next_noise_scale(state, symbols)
        state.rounds += 1
