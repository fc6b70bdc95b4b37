"""How far the symbols can be trusted (algorithms.md, eq. 40).

The residual is small on a wrong lock too, so it proves nothing. The evidence for a lock is that
the constellation shows at its own angle, with no more noise than the antennas explain.
"""

import math

import numpy as np

from fewbit_rx.flat.tracking.piece import RUN
from fewbit_rx.flat.tracking.reference.channel_fit import DOPPLERS
from fewbit_rx.flat.tracking.reference.phase_locks import nearness
from fewbit_rx.flat.tracking.reference.state import State, by_run
from fewbit_rx.phy.arrays import TINY, Array
from fewbit_rx.phy.demap import demap

# The priors on losing the lock in a run: one in 160,000 symbols, one bad start in 100, and a burden
# of proof where the channel is too fast, or the users' own signals may pass for interferers.
HAZARD, FIRST_HAZARD, SUSPECT_HAZARD = 1e-4, 1e-2, 0.5
RELOCK = 0.1  # in a run; the new lock is then at any quarter turn
# Of one run's nats. Against a lock, one bad run leaves it likely, and two do not.
MOST_NATS, MOST_AGAINST = 60.0, 8.0
ROTATIONS = (2, 4)  # in a quarter turn, that a lost QPSK and a lost QAM are taken to have
OUTLIERS = 0.05  # the share of symbols that say nothing, so that no single one decides
EVM = (0.175, 0.125, 0.08)  # what TS 38.101-1, table 6.4.2.1-1, allows each modulation
NOISE_MARGIN = 1.2  # over a linear filter's noise: the scatter of its level in one run
EXCESS_NATS = 1.5  # the price of a run with more noise than those two
# In radians, for QPSK and for QAM: the turn that takes an outer point of QPSK or 16-QAM to an edge.
PULL_IN = (0.707, 0.236)
SLIP_SPREAD = 3.0  # a Gaussian phase error would have 2, but decisions draw a slip on
# The inverse of eq. 13's tail: LLRs grow as a root from 50 on, and from 10 where cancelling the
# other users has halved the noise.
TAIL, TAIL_BY_GAIN = 0.02, 0.1
_erfc = np.vectorize(math.erfc, otypes=[float])


def final_noise(state: State) -> Array:
    """[K, T], of the equalised symbols."""
    return np.asarray(state.value_var[: state.users] + state.phase_var)


def lock_nats(state: State) -> Array:
    """[K, R]: the likelihood of a lock, over that of a constellation at any angle."""
    values, noise, constellation = (
        state.value[: state.users],
        final_noise(state),
        state.constellation,
    )
    depth, straight = constellation.bits_per_axis, nearness(values, noise, constellation)[0]

    def beside(turn: float, noise_var: Array) -> Array:
        nats = nearness(values * np.exp(1j * turn), noise_var, constellation)[0] - straight
        return np.asarray(np.exp(nats.clip(-MOST_NATS, MOST_NATS)))

    turns = np.linspace(0, np.pi / 2, ROTATIONS[depth > 1], endpoint=False)
    ratio = (1 - OUTLIERS) / np.mean([beside(turn, noise) for turn in turns], axis=0)
    allowed = np.minimum(
        NOISE_MARGIN * state.linear_var.repeat(RUN, axis=1) + EVM[depth - 1] ** 2, noise
    )
    as_measured, as_allowed = (
        by_run(state.live * np.log(OUTLIERS + ratio * factor)).sum(axis=2)
        for factor in (1, beside(0, allowed) * noise / allowed)
    )
    nats = np.maximum(as_allowed, as_measured - EXCESS_NATS)
    return np.asarray(nats * state.prior_var[: state.users, None])


def _slip_chances(state: State) -> Array:
    """[K, R]: that a phase is a quarter turn off, or has slipped there unseen."""
    variance = by_run(state.phase_var * state.live).sum(axis=2) / np.maximum(state.counts, 1) + TINY
    tries = np.minimum(sum(state.wander) / variance, 1) * state.counts
    reach = PULL_IN[state.constellation.bits_per_axis > 1]
    slips = tries * _erfc(reach / np.sqrt(SLIP_SPREAD * variance))
    return np.asarray(np.minimum(_erfc(np.pi / 4 / np.sqrt(2 * variance)) + slips, 1))


def _first_lock_holds(nats: Array, is_suspect: Array) -> Array:
    """[K, runs], in a Markov chain of two states: locked, or not."""
    stays, later = np.zeros_like(nats), np.ones(len(nats))
    # `later` is the later runs' likelihood after one that is lost, over that after a lock.
    for run in reversed(range(nats.shape[1])):
        hazard = np.where(is_suspect, SUSPECT_HAZARD, HAZARD if run else FIRST_HAZARD)
        locked = np.exp(nats[:, run].clip(-MOST_AGAINST, MOST_NATS))
        after_lock = (1 - hazard) * locked + hazard * later
        stays[:, run] = (1 - hazard) * locked / after_lock
        later = (RELOCK * locked + (1 - RELOCK) * later) / after_lock
    return np.asarray(stays.cumprod(axis=1))


def judge_lock(state: State, nats: Array) -> Array:
    """The chance that a user is there and has been followed so far. Both are [K, data runs]."""
    data = np.s_[:, state.pilot_runs :]
    is_suspect = state.is_crowded | (state.doppler == DOPPLERS[-1])
    chances = _first_lock_holds(nats, is_suspect) * np.cumprod(
        1 - _slip_chances(state)[data], axis=1
    )
    chances *= _first_lock_holds(nats.sum(axis=0)[None], np.array(False))
    return np.asarray(chances * (state.prior_var[: state.users] * state.given.locked)[:, None])


def soft_bits(state: State, locked: Array) -> tuple[Array, Array, Array]:
    """The symbols [K, T], their LLRs [K, T, Q], and each user's SINR, for the data's times."""
    data = np.s_[: state.users, state.first_data : state.stop]
    live, noise = state.live[data[1]], final_noise(state)[data]
    lock = live * locked.repeat(RUN, axis=1)[:, : len(live)]
    # Errors have heavy tails, the more so where they rest on decisions.
    gain = np.maximum(state.linear_var.repeat(RUN, axis=1)[data] / noise - 1, 0)
    tail = 1 / (TAIL + TAIL_BY_GAIN * gain)
    llr = demap(state.value[data], noise, state.constellation, tail[..., None])
    odds, held = np.exp(-abs(llr), dtype=float), lock[..., None]
    guess = (1 - held) / 2 * (1 + odds)
    llr = np.sign(llr) * np.log((held + guess) / (held * odds + guess))
    error = np.maximum(state.squared_error[data].sum(axis=1), noise @ live)
    sinr = lock.sum(axis=1) / (error + np.sum(live - lock, axis=1) + TINY)
    return state.mean[data] * lock, llr, sinr
