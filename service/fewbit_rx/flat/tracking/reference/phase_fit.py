"""Each time's phases from all the other times: a walk that the users share, and one for each."""

from typing import NamedTuple

import numpy as np

from fewbit_rx.flat.tracking.piece import RUN
from fewbit_rx.flat.tracking.reference.phase_locks import (
    OWN_OFFSET,
    START_RADIANS,
    phase_efficiency,
)
from fewbit_rx.flat.tracking.reference.state import State
from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.walk import Sighting, Walk, Wander, smooth

# The settings of the phase noise, in degrees rms a symbol. Each has a carrier offset too. One more
# setting holds still. The common walk's are close, since the chance of a slip is steep in them.
COMMON_STEPS = (0, 0.1, 0.2, 0.4, 0.7, 1.1, 1.7, 2.5, 3.6, 5, 8, 12, 18, 27)
OWN_STEPS = (0, 0.3, 1, 3, 9)
STILL_NATS = 3.0  # the prior: holding still is 20 times as likely as each other setting
RULED_OUT_NATS = 6.0  # behind the best setting, where its weight is 0.2%


class Mixed(NamedTuple):
    """Over the settings, by their chances. The arrays are [phases, T]."""

    level: Array
    held_out: Array
    held_out_var: Array
    wander: float  # the variance of a step
    turning: float  # the chance of any setting that moves


def _mix_settings(
    state: State, seen: Sighting, steps: tuple[float, ...], frequency: float
) -> Mixed:
    """The sightings are [phases, T], and all phases have the same setting."""
    moves, wander = np.append(0, np.ones(len(steps))), np.radians([0, *steps]) ** 2
    slope, slope_var = 2 * np.pi * frequency * moves, (2 * np.pi * OWN_OFFSET * moves) ** 2
    sightings = Sighting(*(part[:, state.lead : state.stop].T[..., None] for part in seen))
    found, nats = smooth(
        Walk.of(0, slope, START_RADIANS**2, 0, slope_var), Wander(wander), sightings
    )
    nats = nats.sum(axis=0) + STILL_NATS * (1 - moves)
    chances = np.exp(nats - nats.max()) * (nats > nats.max() - RULED_OUT_NATS)
    chances /= chances.sum()
    held_out = found.held_out @ chances
    variance = (found.held_out_var + (found.held_out - held_out[..., None]) ** 2) @ chances
    padding = ((0, 0), (state.lead, len(state.live) - state.stop))
    level, held_out, variance = (
        np.pad(a.T, padding) for a in (found.level @ chances, held_out, variance)
    )
    return Mixed(level, held_out, variance, wander @ chances, 1 - chances[0])


def smooth_phases(state: State, frequency: float) -> None:
    """One step of eq. 29 from the phases as they are. The common offset lies near `frequency`."""
    users = slice(state.users)
    efficiency = np.transpose([phase_efficiency(state, run) for run in range(state.runs)])
    precision, mean = 2 / state.value_var[users], state.mean[users]
    score = precision * (state.value[users] * mean.conj()).imag
    information = (
        precision * efficiency.repeat(RUN, axis=1) * (abs(mean) ** 2 + state.mean_var[users])
    )
    centre = (state.phase - state.own_phase)[:1]
    pulls = score - information * (centre + state.own_phase - state.phase)
    together = Sighting(centre, pulls.sum(axis=0)[None], information.sum(axis=0)[None])
    common = _mix_settings(state, together, COMMON_STEPS, frequency)
    own = _mix_settings(
        state, Sighting(state.phase - common.held_out, score, information), OWN_STEPS, 0
    )
    state.common_phase, state.own_phase = common.level[0], own.level
    before, kept = (
        state.phasors(slice(None)),
        1 - state.own_noise[users, None] / state.value_var[users],
    )
    state.phase = common.held_out + own.held_out
    state.phase_var = common.held_out_var + own.held_out_var
    state.wander, state.turning = (common.wander, own.wander), max(common.turning, own.turning)
    state.rotated[users] += mean * (state.phasors(slice(None)) - before) * kept
