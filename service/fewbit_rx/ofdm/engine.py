"""The wideband receiver's loop: equalize, feed back, update the channel, and dequantize again.

docs/algorithms.md has the signal model, and the equations that these modules cite.
"""

from itertools import pairwise
from typing import Protocol

import numpy as np

from fewbit_rx.ofdm import measurements
from fewbit_rx.ofdm.levels import find_levels
from fewbit_rx.ofdm.motion import pilot_modes
from fewbit_rx.ofdm.plan import Beliefs, GridPlan, SoftSymbols
from fewbit_rx.ofdm.received import Received, ResourceGrid
from fewbit_rx.ofdm.state import State, Symbols
from fewbit_rx.ofdm.steps import GridSteps
from fewbit_rx.ofdm.symbols import (
    calibrate,
    data_gains,
    equalize,
    null_others,
    set_sent,
    without_corners,
)
from fewbit_rx.ofdm.tuning import Tuning
from fewbit_rx.ofdm.twins import Twins, find_twins
from fewbit_rx.phy.arrays import Array, average
from fewbit_rx.phy.equalize import Equalized
from fewbit_rx.runtime.outputs import MAX_ROUNDS

# Of SINR: what the last round must have gained, and what the next must be expected to (eq. 33).
LEAST_GAIN_DB, LEAST_EXPECTED_DB = 0.2, 0.15
ROUGH_ROUNDS = 2  # until then the noise is still being learned, and a fall in SINR is news too
SETTLED = 1e-4  # the denoiser's mean slope, below which no round could change a bit


class Feedback(Protocol):
    """It meets each round's symbols in `is_done`, and then, if the loop goes on, in `beliefs`."""

    iterations: int  # of expectation propagation in the equalizer; 1 is a linear one

    def is_done(self, plan: GridPlan, state: State, symbols: Symbols) -> bool: ...

    def beliefs(self, plan: GridPlan, state: State, symbols: Symbols) -> Beliefs: ...

    def is_nearly_done(self, plan: GridPlan) -> bool:
        """Whether the first beliefs may be enough by themselves, without a better channel."""
        ...

    @property
    def has_proof(self) -> bool:
        """Whether CRCs vouch for every layer."""
        ...

    def conclude(self, plan: GridPlan, state: State, symbols: Symbols, twins: Twins) -> Symbols:
        """The last symbols, with the linear filter's for the twins that nothing vouches for."""
        ...


class ConstellationFeedback:
    """Without a decoder, the posteriors are those that the equalizer has found."""

    iterations = 2  # a third gains nothing on average
    has_proof = False

    def __init__(self, may_stop: bool) -> None:
        self._may_stop, self._sinrs_db = may_stop, list[Array]()

    def is_done(self, plan: GridPlan, state: State, symbols: Symbols) -> bool:
        """Once the symbols are sure, or the rounds gain too little (eq. 33)."""
        if not self._may_stop:
            return False
        if symbols.slope.max() < SETTLED:
            return True
        self._sinrs_db.append(10 * np.log10(measurements.sinr(symbols)))
        if state.rounds < ROUGH_ROUNDS:
            return False
        changes = np.diff(self._sinrs_db, axis=0)
        if state.rounds == ROUGH_ROUNDS:
            return bool(average(abs(changes[-1])) < LEAST_GAIN_DB)
        gains = average(changes, 1).tolist()
        if gains[-1] < LEAST_GAIN_DB:
            return True
        # Gains that have fallen in every round go on falling, about geometrically.
        is_falling = all(later < earlier for earlier, later in pairwise(gains))
        return is_falling and gains[-1] ** 2 / gains[-2] < LEAST_EXPECTED_DB

    def beliefs(self, plan: GridPlan, state: State, symbols: Symbols) -> Beliefs:
        return Beliefs(SoftSymbols(symbols.mean, symbols.variance), plan.priors)

    def is_nearly_done(self, plan: GridPlan) -> bool:
        return False

    def conclude(self, plan: GridPlan, state: State, symbols: Symbols, twins: Twins) -> Symbols:
        return twins.restore(plan, symbols, np.asarray(twins.pairs.any(axis=1)))


def acquire(
    steps: GridSteps,
    plan: GridPlan,
    received: Received,
    adc_bits: int | None,
    tuning: Tuning,
    threads: int = 1,
) -> State:
    """The FFT window, the offsets, and a first channel and noise."""
    state = steps.allocate(plan, len(received), adc_bits, tuning, threads)
    observe(steps, plan, state, received, plan.usual_advance)
    if (advance := steps.synchronize(plan, state)) != state.advance:
        observe(steps, plan, state, received, advance)
    steps.acquire_phases(plan, state, first_pass(steps, plan, state))
    return state


def observe(
    steps: GridSteps, plan: GridPlan, state: State, received: Received, advance: int
) -> None:
    """A grid's windows cannot move, but the delays that its channel may have move alike."""
    if isinstance(received, ResourceGrid):
        steps.observe_grid(plan, state, received, advance)
    else:
        steps.observe(plan, state, received, advance)


def first_pass(steps: GridSteps, plan: GridPlan, state: State) -> Equalized:
    """Fit the channel and the noise to the pilots, and give the symbols behind a linear filter."""
    if levels := find_levels(plan, state):
        state.gains[:] = levels.gains
        steps.fit_pilots(plan, state, pilot_modes(plan, levels.gains, levels.heeded_pilots(plan)))
        levels.shape_noise(state)
    else:
        steps.fit_pilots(plan, state, plan.derived(pilot_modes))
    state.channel_error = state.noise_scale / state.tuning.first_noise - 1
    steps.match(plan, state)
    symbols = null_others(steps, plan, state)
    if plan.scaled_preamble:
        state.gains *= data_gains(plan, symbols)
    return without_corners(plan, symbols)


def receive(
    steps: GridSteps,
    plan: GridPlan,
    state: State,
    rounds: int | None,
    feedback: Feedback | None = None,
) -> Symbols:
    """The symbols after so many rounds, or MAX_ROUNDS, unless the feedback is done before.

    The default one is the constellations', which stops early only where no rounds are stated.
    """
    feedback = feedback or ConstellationFeedback(rounds is None)
    priors, is_first_pass = plan.priors, True
    twins = None
    while True:
        symbols = equalize(steps, plan, state, priors, feedback.iterations)
        is_done = feedback.is_done(plan, state, symbols) or state.rounds in (rounds, MAX_ROUNDS)
        if is_first_pass and not feedback.has_proof:
            twins = find_twins(steps, plan, state, symbols)
        if is_done:
            return feedback.conclude(plan, state, symbols, twins) if twins else symbols
        posteriors, priors = feedback.beliefs(plan, state, symbols)
        only_cancel = is_first_pass and feedback.is_nearly_done(plan)
        is_first_pass = False
        if only_cancel:  # that takes a fraction of a round's time
            continue
        steps.follow_phases(plan, state, symbols, posteriors.mean)
        set_sent(steps, plan, state, posteriors)
        steps.update_channel(plan, state, symbols, posteriors.variance)
        steps.dequantize(plan, state)
        steps.match(plan, state)
        calibrate(state, symbols)
        state.rounds += 1
