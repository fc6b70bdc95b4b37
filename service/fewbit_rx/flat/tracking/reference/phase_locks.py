"""Phase-locked loops that run side by side, each with its own idea of the phase noise.

Each loop has a walk that all users share, and one for each user. It makes its own soft decisions,
so the likelihood of its predictions says which loop suits the block.
"""

import numpy as np

from fewbit_rx.flat.tracking.piece import RUN
from fewbit_rx.flat.tracking.reference.state import State
from fewbit_rx.flat.tracking.tables import SINRS, sinr_row
from fewbit_rx.phy.arrays import Array, to_pairs
from fewbit_rx.phy.constellations import Constellation
from fewbit_rx.phy.equalize import LEAST_LOG_LIKELIHOOD
from fewbit_rx.phy.walk import Sighting, Walk, Wander

# In degrees rms a symbol. Each pair of them is a loop. A loop bears a noise of twice its own.
COMMON_STEPS, OWN_STEPS = (0.05, 0.4, 1.2, 3), (0.05, 0.1, 0.6, 1.2)
START_RADIANS = 0.1  # the deviation of the first phase from that of the given channel
OWN_OFFSET = 1e-3  # cycles a symbol: the prior's deviation, for a range of ±0.0015
MEMORY_NATS = 20.0  # no loop falls further behind, so that each can take over within a few runs
STRAY_RADIANS = 0.3  # from the best loop; one that is further off may have slipped, and is reset


def nearness(values: Array, noise_var: Array, constellation: Constellation) -> tuple[Array, Array]:
    """ln Σ exp(-|value - point|²/noise_var) over the constellation, and the posterior's mean."""
    logits = (
        -((to_pairs(values)[..., None] - constellation.levels) ** 2) / noise_var[..., None, None]
    )
    best = logits.max(axis=-1, keepdims=True)
    weights = np.exp(np.maximum(logits - best, LEAST_LOG_LIKELIHOOD))
    total = weights.sum(axis=-1)
    return (best[..., 0] + np.log(total)).sum(axis=-1), weights @ constellation.levels / total @ [
        1,
        1j,
    ]


def phase_efficiency(state: State, run: int) -> Array:
    """[K]: the share of a known symbol's information on the phase that the run's symbols have."""
    if run < state.pilot_runs:
        return np.ones(state.users)
    rows = sinr_row(state.run_mean(state.value_var[: state.users], run))
    shares = np.interp(rows, np.arange(SINRS), state.tables.efficiency)
    return np.asarray(shares * state.prior_var[: state.users])


class PhaseLocks:
    """Its walks are [K + 1, loops], and the last row is the common one."""

    def __init__(
        self, users: int, frequency: float, deviation: float, own_deviation: float
    ) -> None:
        """The common offset, and the deviations of it and of each own one, in cycles a symbol."""
        common, own = (steps.ravel() for steps in np.meshgrid(COMMON_STEPS, OWN_STEPS))
        self._wander = Wander(np.radians([*[own] * users, common]) ** 2)
        slopes, deviations = np.array([*[(0, own_deviation)] * users, (frequency, deviation)]).T
        moments = (slopes * 2 * np.pi, (deviations * 2 * np.pi) ** 2)
        slope, slope_var = (moment[:, None] * np.ones(len(own)) for moment in moments)
        self._walk = Walk.of(0, slope, START_RADIANS**2, 0, slope_var)
        self._nats, self._chosen = np.zeros(len(own)), 0

    @property
    def frequency(self) -> tuple[Array, Array]:
        """The chosen loop's, [K + 1], and their variances."""
        slope, variance = self._walk.slope, self._walk.slope_var
        return slope[:, self._chosen] / (2 * np.pi), variance[:, self._chosen] / (2 * np.pi) ** 2

    def settle(self, frequencies: Array, deviation: float) -> None:
        """Take what the data's search has found, [K + 1], where it is finer than what is known.

        A user's own offset may be a false peak, so every other loop starts without it.
        """
        walk, variance = self._walk, (2 * np.pi * deviation) ** 2
        believed = np.ones_like(walk.slope)
        believed[:-1] = np.arange(len(self._nats)) // len(COMMON_STEPS) % 2
        coarser = walk.slope_var > variance
        walk.slope[coarser] = (2 * np.pi * frequencies[:, None] * believed)[coarser]
        walk.cross[coarser], walk.slope_var[coarser] = 0, variance

    def predict(self, state: State, run: int, slope_share: float) -> None:
        """The run's phases, if nothing more is seen."""
        level, slope = (part[:, self._chosen] for part in self._walk[:2])
        lags = np.arange(RUN) - (state.lead if run == 0 else 0)
        phases = level[:, None] + slope[:, None] * slope_share * lags
        state.phase[:, run * RUN : (run + 1) * RUN] = phases[:-1] + phases[-1]

    def lock(self, state: State, run: int) -> None:
        """Follow the run's linearly equalised symbols, and take the best loop's predictions."""
        times = slice(max(run * RUN, state.lead), min((run + 1) * RUN, state.stop))
        efficiency, predicted = phase_efficiency(state, run), []
        for time in range(times.start, times.stop):
            predicted.append(self._walk.level)
            self._advance(state, time, efficiency[:, None] * state.live[time])
        self._choose()
        levels = np.array(predicted)[:, :, self._chosen].T
        # The loops differ in what they call common, so that is told anew: it is the users' mean.
        state.phase[:, times] = levels[:-1] + levels[-1]
        state.own_phase[:, times] = levels[:-1] - levels[:-1].mean(axis=0)

    def _advance(self, state: State, time: int, efficiency: Array) -> None:
        own, common = (
            Walk(*(part[rows] for part in self._walk)) for rows in (np.s_[:-1], np.s_[-1:])
        )
        now, centre = np.s_[: state.users, time, None], own.level + common.level
        value = state.value[now] * np.exp(1j * (state.phase[now] - centre))
        noise_var, mean = state.value_var[now], state.pilot[now]
        nats = -(abs(value - mean) ** 2) / noise_var
        if time >= state.first_data:
            nats, mean = nearness(value, noise_var, state.constellation)
        self._nats += np.sum(nats * (efficiency > 0), axis=0)
        score = 2 * (value * mean.conj()).imag / noise_var * (efficiency > 0)
        information = 2 * efficiency * abs(mean) ** 2 / noise_var
        kept = 1 / (1 + information * own.level_var)
        together = (np.sum(part * kept, axis=0) for part in (score, information))
        common = common.observe(Sighting(common.level, *together))[0]
        own = own.observe(Sighting(centre - common.level, score, information))[0]
        self._walk = Walk(*map(np.vstack, zip(own, common, strict=True))).advance(self._wander)

    def _choose(self) -> None:
        if self._nats.max() > self._nats[self._chosen]:
            self._chosen = int(self._nats.argmax())
        self._nats = np.maximum(self._nats - self._nats.max(), -MEMORY_NATS)
        phases = self._walk.level[:-1] + self._walk.level[-1]
        strayed = abs(phases - phases[:, [self._chosen]]).max(axis=0) > STRAY_RADIANS
        for part in self._walk[:2]:
            part[:, strayed] = part[:, [self._chosen]]
