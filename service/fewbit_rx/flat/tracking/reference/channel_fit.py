"""Each entry of the channel is a walk that takes a step in each run (algorithms.md, eq. 39)."""

import numpy as np

from fewbit_rx.flat.tracking.piece import RUN
from fewbit_rx.flat.tracking.reference.state import State, by_run, power_of, times_of
from fewbit_rx.phy.arrays import TINY, Array, to_pairs
from fewbit_rx.phy.walk import Sighting, Walk, Wander, smooth

# The settings, in cycles a symbol. The last is beyond what the loop is sure to follow.
DOPPLERS = (0, 1e-4, 2.5e-4, 6e-4, 1.5e-3, 4e-3)
FAST_DOPPLER = 5e-4  # from here on a run's own symbols tell much more than the prediction
STILL_NATS = 3.0  # the prior: holding still is 20 times as likely as each other setting
JUDGING_ANTENNAS = 16  # so many tell the settings apart, and more would only cost time
LEAST_ERROR = 1e-4  # of a given channel, relative to its power
AGE_A_USER = 2.5  # symbols: a given channel is known best at the middle of a pilot of 5K


def _motion(state: State, power: float, level: Array, variance: float) -> tuple[Walk, Wander]:
    """For the real parts [N, 2] of a column under each Doppler, with the settings in front.

    Under a Jakes spectrum that turns by ω in a run, an entry's slope has the variance ω²/2, and
    changes by as much in 1/ω runs.
    """
    turn = 2 * np.pi * RUN * np.array(DOPPLERS)[:, None, None]
    slope_var = power * turn**2 / 4
    age = 0 if state.pilot_runs else 0.5 + AGE_A_USER * state.users / RUN
    start = Walk.of(
        to_pairs(level), 0, variance / 2 + age**2 * slope_var, age * slope_var, slope_var
    )
    return start, Wander(slope=slope_var * turn)


def _prior_nats() -> Array:
    return np.where(DOPPLERS, 0, STILL_NATS)


def _sight(state: State, run: int, column: int) -> Sighting:
    """Of one column's real parts [N, 2], with the other columns as they are: a step of EM."""
    symbols, channel = state.rotated[:, times_of(run)], state.channel[run]
    energies = symbols @ symbols[column].conj() + state.errors[run, :, column]
    pull = state.samples[:, times_of(run)] @ symbols[column].conj() - channel @ energies
    precision = 2 / state.noise_of(run)[:, None] * np.ones(2)
    centre = to_pairs(channel[:, column].copy())
    return Sighting(centre, precision * to_pairs(pull), precision * energies[column].real)


class ChannelFilters:
    """Each user's column under each Doppler, going forwards, and how well that has predicted."""

    def __init__(self, state: State) -> None:
        """Also starts the state from the given channel."""
        self._state, users = state, state.users
        state.fitted[:], state.prior_var[:users], state.own_noise[:] = 0, 1, 0
        state.start[:, :users] = state.given.h * state.gain
        powers = power_of(state.start[:, :users])
        state.start_var = state.given.h_error_var * state.gain**2 + LEAST_ERROR * powers + TINY
        starts = zip(powers, state.start.T, state.start_var, strict=False)
        motions = [_motion(state, *start) for start in starts]
        self._wanders = [wander for _, wander in motions]
        self._before = [(walk, _prior_nats()) for walk, _ in motions]
        self._after = self._before.copy()

    def predict(self, run: int) -> None:
        state = self._state
        state.channel[run] = state.held[run] = state.start
        for user, belief in enumerate(self._before):
            self._take(run, user, *belief)

    def observe(self, run: int) -> bool:
        """Take the run's soft symbols in place of any before. Says whether some user is fast."""
        for user, (walk, nats) in enumerate(self._before):
            level, seen = walk.level[nats.argmax()], _sight(self._state, run, user)
            score = seen.score + seen.information * (seen.centre - level)
            # A turn of the whole column is the phase's to follow.
            across = level[:, ::-1] * [-1, 1]
            angle = np.sum(score * across) / (np.sum(seen.information * level**2) + TINY)
            seen = Sighting(level, score - angle * seen.information * across, seen.information)
            after, _, more = walk.observe(seen)
            self._after[user] = (after, nats + more.sum(axis=(1, 2)))
            self._take(run, user, *self._after[user])
        return any(DOPPLERS[nats.argmax()] >= FAST_DOPPLER for _, nats in self._after)

    def advance(self) -> None:
        moving = zip(self._after, self._wanders, strict=True)
        self._before = [(walk.advance(wander), nats) for (walk, nats), wander in moving]

    def _take(self, run: int, user: int, walk: Walk, nats: Array) -> None:
        column = walk.level[nats.argmax()] @ [1, 1j]
        self._state.channel[run, :, user] = self._state.held[run, :, user] = column


def smooth_channel(state: State) -> None:
    """Each column in turn, under its likeliest Doppler.

    A run of data gets the channel that the other runs give, so that no decision confirms itself.
    A pilot is too short for that, and its share in the fit is taken out of its residual instead.
    """
    state.fitted[:] = 0
    pilot = slice(state.pilot_runs)
    for column, start in enumerate(state.start.T):
        is_user, power = column < state.users, float(power_of(start))
        error_var = state.start_var[column] if is_user else 0
        prior = (
            (start, error_var)
            if is_user and not state.pilot_runs
            else (0 * start, error_var + power)
        )
        sightings = (_sight(state, run, column) for run in range(state.runs))
        seen = Sighting(*map(np.array, zip(*sightings, strict=True)))
        every, nats = smooth(*_motion(state, power, *prior), seen)
        setting = np.argmax(nats[:, :JUDGING_ANTENNAS].sum(axis=(1, 2)) + _prior_nats())
        level, slope, held_out = (
            p[:, setting] @ [1, 1j] for p in (every.level, every.slope, every.held_out)
        )
        variance = every.variance[:, setting, :, 0]
        state.channel[..., column], state.held[..., column] = level, held_out
        state.held[pilot, :, column] = level[pilot]
        share = variance * seen.information[..., 0] / np.maximum(state.counts, 1)[:, None]
        state.fitted[pilot] += share[pilot]
        if is_user:
            lags = (
                by_run(np.arange(len(state.live)).clip(state.lead, state.stop - 1))[:, [0, -1]]
                @ [-0.5, 0.5]
            ) / RUN
            state.first[:, column] = level[0] - lags[0] * slope[0]
            state.last[:, column] = level[-1] + lags[-1] * slope[-1]
            state.doppler[column], state.last_var[column] = (
                DOPPLERS[setting],
                2 * variance[-1].mean(),
            )
