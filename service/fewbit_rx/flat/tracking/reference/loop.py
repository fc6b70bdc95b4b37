"""The order of the loop's steps: forwards from where the channel is known, and then both ways."""

import numpy as np

from fewbit_rx.flat.tracking.piece import BlockFigure, Followed, Piece
from fewbit_rx.flat.tracking.reference import sources, verdict
from fewbit_rx.flat.tracking.reference.channel_fit import ChannelFilters, smooth_channel
from fewbit_rx.flat.tracking.reference.noise_fit import dequantize, fit_level, fit_noise
from fewbit_rx.flat.tracking.reference.opening import measure_gain, open_data
from fewbit_rx.flat.tracking.reference.phase_fit import smooth_phases
from fewbit_rx.flat.tracking.reference.phase_locks import PhaseLocks
from fewbit_rx.flat.tracking.reference.sources import Trust
from fewbit_rx.flat.tracking.reference.state import State, power_of
from fewbit_rx.flat.tracking.reference.symbol_fit import (
    FORWARD_ITERATIONS,
    ITERATIONS,
    explain,
    fit_own_noise,
    look,
)
from fewbit_rx.phy.arrays import TINY

PASSES = 3  # over a run whose channel moves fast; a fourth gains little
# More, by the number of sources, since each round rebuilds them only a little better.
SOURCE_ROUNDS = (0, 4, 6, 10)


def track(piece: Piece) -> Followed:
    found = Followed.empty(piece)
    for block in range(len(piece.live)):
        state = State(piece, block)
        for run in range(state.runs):
            dequantize(state, run, is_first=True)
        own = Followed(*(part[block] for part in found))
        if piece.rounds:
            _follow(state, piece.rounds)
            _write_results(state, own)
        else:
            _gauge(state)
            power, deviation = measure_gain(state)
            state.gain, own.by_block[BlockFigure.GAIN_DEVIATION] = power**0.5, deviation / power
        _write_figures(state, own)
    return found


def _gauge(state: State) -> None:
    filters = ChannelFilters(state)
    for run in range(state.runs):
        state.level[run] = state.level[run - 1] if run else 1
        filters.predict(run)
        look(state, run)
        dequantize(state, run)
        look(state, run)


def _follow(state: State, rounds: int) -> None:
    if state.stop > state.first_data:
        filters = ChannelFilters(state)
        for run in range(state.runs):
            filters.predict(run)
        sources.listen(state, Trust.START)
    frequency = _acquire(state)
    if sources.listen(state, Trust.CHANNEL):
        frequency = _acquire(state)
    fit_own_noise(state)
    state.is_crowded = state.columns >= 2 * state.users
    _refine(state, frequency)
    sources.listen(state, Trust.DECISIONS)
    more = SOURCE_ROUNDS[min(state.columns - state.users, len(SOURCE_ROUNDS) - 1)]
    for number in range(1, rounds + more):
        _refine(state, frequency)
        # Weaker sources show once the strong ones are rebuilt, but so does one bit's distortion.
        if number == rounds and state.bits > 1:
            sources.listen(state, Trust.DECISIONS)


def _acquire(state: State) -> float:
    """Run by run, each from those before it. Gives the common offset that it ends with."""
    filters, locks = ChannelFilters(state), PhaseLocks(state.users, *state.given.offset)
    for run in range(state.runs):
        state.level[run] = state.level[run - 1] if run else 1
        if run == state.pilot_runs:
            filters = open_data(state, filters, locks)
        filters.predict(run)
        locks.predict(state, run, 1)
        look(state, run)
        locks.lock(state, run)
        for _ in range(PASSES):
            explain(state, run, FORWARD_ITERATIONS)
            fit_level(state, run)
            if not filters.observe(run):
                break
        filters.advance()
    fit_noise(state)
    offsets = locks.frequency[0]
    return float(offsets[-1] + offsets[:-1].mean())


def _refine(state: State, frequency: float) -> None:
    for run in range(state.runs):
        dequantize(state, run)
    sources.separate_sources(state)
    smooth_phases(state, frequency)
    smooth_channel(state)
    for run in range(state.runs):
        explain(state, run, ITERATIONS)
    fit_own_noise(state)
    sources.fit_sources(state)
    fit_noise(state)


def _write_results(state: State, out: Followed) -> None:
    """`out` is of this block alone."""
    nats = verdict.lock_nats(state)[:, state.pilot_runs :]
    out.locked[:] = verdict.judge_lock(state, nats)
    sinr = np.zeros(state.users)
    if state.stop > state.first_data:
        out.symbols[:], out.llr[:], sinr = verdict.soft_bits(state, out.locked)
    ends = [state.lead, state.stop - 1]
    phases = (state.common_phase + state.own_phase)[:, ends]
    out.ends[:] = [state.first, state.last] * np.exp(1j * (phases + state.carrier[:, ends])).T[
        :, None
    ]
    cfo = state.given.cfo + np.diff(phases)[:, 0] / (2 * np.pi * max(ends[1] - ends[0], 1))
    error_var = state.last_var + np.minimum(state.phase_var[:, ends[1]], 1) * power_of(state.last)
    present, own_noise = state.prior_var[: state.users], state.own_noise[: state.users]
    evidence = (state.linear_var.mean(axis=1), nats.sum(axis=1) / max(nats.shape[1], 1))
    out.by_user[:] = sinr, cfo, present, error_var, own_noise, *evidence


def _write_figures(state: State, out: Followed) -> None:
    shares = state.counts / (state.counts.sum() + TINY)
    level, noise = shares @ state.level, shares @ state.noise.mean(axis=1)
    noise_var, figures = level * state.floor.mean(), out.by_block
    figures[: BlockFigure.GAIN_DEVIATION] = noise_var, noise - noise_var, state.gain
    unevenness = state.floor_spread * (level / (noise + TINY)) ** 2
    changes = (state.turning, state.doppler.max(), state.columns - state.users)
    figures[BlockFigure.UNEVENNESS :] = unevenness, *changes, *state.wander
