"""The users' phase compensation (TS 38.211, 5.4), where carrier_hz was left out.

It turns each symbol by the carrier's phase at that symbol's start, so only carrier_hz modulo a
small period matters. The strongest user's DMRS show the turns between their symbols, and its
data show each turn up to a quarter. Its carrier offset turns it too, but also within a symbol,
where the cyclic prefixes show it.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from fewbit_rx.nr.carrier import Carrier
from fewbit_rx.ofdm import engine
from fewbit_rx.ofdm.diagnoses import prefix_offset
from fewbit_rx.ofdm.plan import GridPlan
from fewbit_rx.ofdm.received import Received
from fewbit_rx.ofdm.reference.phases import WIDEST_OFFSET
from fewbit_rx.ofdm.reference.sync import MOST_NATS
from fewbit_rx.ofdm.reference.tracking import fourth_harmonics
from fewbit_rx.ofdm.state import State
from fewbit_rx.ofdm.steps import GridSteps
from fewbit_rx.phy import carrier_offset
from fewbit_rx.phy.arrays import TINY, Array

STEPS = 512  # in a cycle of the turn from symbol to symbol; half a step is 27 Hz at 30 kHz
JUMP_STRIDE = 2  # at 15 kHz the slot's second long prefix adds a turn of 137 values, in such steps
TIED_NATS = 6.0  # behind the best, within which only a CRC can choose
MOST_TIED = 16  # one DMRS leaves four quarter turns open, and at 15 kHz four more for each
# The mean phasor between two sets of phases that are one and the same: an offset of 0.008
# spacings gives the first, and a quarter turn at the slot's middle less than the second.
SAME, NEAR = 0.97, 0.75
FELT_TURN = 0.06  # radians a symbol, or 0.009 spacings; a user that is locked to the cell has less
JUDGED_ANTENNAS = 16
AMBIGUOUS = (
    "phase: the users compensate their phase, and these DMRS leave its turn from symbol to symbol "
    "open; state carrier_hz"
)
Cell = TypeVar("Cell", bound=Carrier)


class Compensations(NamedTuple):
    hertz: list[float]  # values of carrier_hz that fit about equally well, the best first
    may_be_none: bool  # whether no compensation fits as well too


def all_turn(plan: GridPlan, state: State) -> bool:
    """Whether every user that is heard turns from symbol to symbol."""
    turns = abs(np.diff(state.phases)) * plan.active_symbols[:, 1:] * plan.active_symbols[:, :-1]
    is_heard = plan.sum_by_user(state.pilot_margin > 1) > 0
    return bool(is_heard.any() and np.all(turns[is_heard].max(axis=1, initial=0) > FELT_TURN))


def may_be_compensated(plan: GridPlan, state: State) -> bool:
    """Whether a frame that was received without any shows a sign of one, or of movement."""
    return len(state.h) > 1 or all_turn(plan, state)


def measure_compensation(
    steps: GridSteps,
    carrier: Cell,
    plan_of: Callable[[Cell], GridPlan],
    tried: State,
    samples: Received,
) -> Compensations:
    """`tried` is the state of an attempt without any."""

    def observed(hertz: float) -> tuple[GridPlan, State]:
        plan = plan_of(replace(carrier, carrier_hz=hertz))
        state = steps.allocate(plan, len(samples), tried.adc_bits, tried.tuning)
        engine.observe(steps, plan, state, samples, tried.advance)
        return plan, state

    plain, state = observed(0)
    hertz = _frequencies(carrier, plain)
    lags = (plain.starts - plain.starts[0]) / carrier.sample_rate
    phasors = carrier_offset.phasors(-hertz, lags)
    user, symbols, nats = _pilot_nats(plain, state, phasors)

    plan, state = observed(float(hertz[nats.argmax()]))
    fourth = plan.sum_by_user(fourth_harmonics(plan, engine.first_pass(steps, plan, state)))[user]
    turns = phasors * phasors[nats.argmax()].conj()
    anchors = np.exp(1j * np.angle(turns[:, symbols].sum(axis=1)))
    nats = nats + _bounded((np.square(np.square(turns.conj())) @ fourth * anchors**4).real)

    offset = np.clip(prefix_offset(plain, samples) or 0, -WIDEST_OFFSET, WIDEST_OFFSET)
    offset_hz = float(offset) * carrier.sample_rate / carrier.fft_size
    is_active = plain.active_symbols[user]
    phasors, tied = phasors[:, is_active], np.flatnonzero(nats > nats.max() - TIED_NATS)

    def likeness(others: Array) -> Array:
        return np.asarray(abs(phasors[tied] @ others.conj()) / len(others))

    is_none = likeness(np.exp(2j * np.pi * offset_hz * lags[is_active])) > SAME
    found, taken = list[float](), list(tied[is_none][:1])
    for each in taken:
        tied = tied[likeness(phasors[each]) < NEAR]
    while len(tied) and len(found) < MOST_TIED:
        best = tied[nats[tied].argmax()]
        found.append(float(hertz[best]) + offset_hz)
        tied = tied[likeness(phasors[best]) < NEAR]
    return Compensations(found, bool(taken))


def _frequencies(carrier: Carrier, plan: GridPlan) -> Array:
    """One for each pattern of turns that a carrier can give these symbols."""
    gaps = np.diff(plan.starts)
    usual = int(gaps.min(initial=2 * carrier.fft_size))
    cycles = usual // np.gcd.reduce(gaps, initial=usual)
    steps = np.add.outer(np.arange(0, cycles, JUMP_STRIDE), np.arange(STEPS) / STEPS)
    return np.asarray(steps.ravel() * carrier.sample_rate / usual)


def _pilot_nats(plan: GridPlan, state: State, phasors: Array) -> tuple[int, Array, Array]:
    """The strongest user, its DMRS symbols, and how well each row of phasors adds those up."""
    grid = state.grid[:: -(-len(state.grid) // JUDGED_ANTENNAS)]
    grams = np.zeros((len(plan.layers), *[len(plan.pilot_symbols)] * 2), complex)
    pilots = plan.priors.mean[:, plan.pilot_symbols] * plan.known_phases[plan.pilot_symbols, None]
    seen = grid[:, plan.pilot_symbols].swapaxes(0, 1)
    for band in plan.bands:
        for number, pilot in zip(band.layers, pilots[band.rows], strict=True):
            own = band.project(seen * pilot.conj()[:, None], state.advance).reshape(len(seen), -1)
            grams[number] += own @ own.conj().T
    user = int(plan.sum_by_user(grams.trace(axis1=1, axis2=2).real).argmax())
    gram = grams[plan.layers_of(user)].sum(axis=0)
    is_sent = gram.diagonal().real > 0
    symbols, gram = plan.pilot_symbols[is_sent], gram[is_sent][:, is_sent]
    at_pilots = phasors[:, symbols]
    added = np.vecdot(at_pilots, at_pilots @ gram.T).real / max(len(symbols), 1)
    # What the best turns leave is noise, or the user's own movement.
    dimensions = len(grid) * sum(
        len(b.basis.vectors) for b in plan.bands if user in plan.users[b.layers]
    )
    left = (gram.trace().real - added.max()) / (dimensions * max(len(symbols) - 1, 1))
    return user, symbols, _bounded(added / max(left, TINY)) * (len(symbols) > 1)


def _bounded(nats: Array) -> Array:
    """So that the roundings of the grid do not choose among peaks that are equal."""
    return np.asarray((nats - nats.max()) * MOST_NATS / max(np.ptp(nats), MOST_NATS))
