"""What the first data show before any is decided: the gain, who sends, and the carrier offsets."""

from typing import NamedTuple

import numpy as np

from fewbit_rx.flat.tracking.piece import RUN
from fewbit_rx.flat.tracking.reference.channel_fit import ChannelFilters
from fewbit_rx.flat.tracking.reference.phase_locks import PhaseLocks
from fewbit_rx.flat.tracking.reference.state import State, times_of
from fewbit_rx.flat.tracking.reference.symbol_fit import look
from fewbit_rx.flat.tracking.tables import sinr_row
from fewbit_rx.phy.arrays import TINY, Array
from fewbit_rx.phy.statistics.harmonics import weighted_harmonics

OPENING_RUNS = 8  # at a Doppler of 0.0015 the pilot's channel serves no longer
GAIN_RUNS = 4  # over so many, that Doppler takes 6% of the power
POWER_SLACK = 0.12  # twice that; a smaller error of the gain is left to the decisions
CLEAR = 4.0  # standard deviations, which chance passes once in 30,000
POWER_SCATTER = 0.4  # the variance of a symbol's power, at most: 64-QAM has 0.38
SILENT_POWER = 0.1  # half of that of 16-QAM's inner points
SENDING_SHARE = 0.25  # of the strongest user's power; one below it says nothing of the gain
# The offsets that are tried, in cycles a symbol: six in the width of a peak, out to ±0.022 for the
# common one and ±0.002 for each user's own.
GRID, SIDE, OWN_SIDE = 3.3e-4, 68, 6
COHERENCE = 200.0  # symbols, in which phase noise of 1.4° takes a fourth harmonic down to 1/e
# The priors: no offset is as likely as all of the common ones, and a third as likely as the own.
COMMON_NATS, OWN_NATS = 5.0, 1.0


class Heard(NamedTuple):
    """What a linear filter shows of each user's symbols, [K]."""

    power: Array
    noise: Array
    times: float
    is_constant: Array  # one symbol again and again may have any power

    def deviation(self, level: float) -> Array:
        """Of `power`, if it were truly `level`."""
        variance = level * (POWER_SCATTER * level + 2 * self.noise) + self.noise**2
        return np.asarray(np.sqrt(variance / self.times))


def _hear(state: State, runs: int) -> Heard:
    times = slice(state.first_data, state.first_data + runs * RUN)
    values, count = state.value[: state.users, times], state.live[times].sum() + TINY
    noise = state.value_var[: state.users, times] @ state.live[times] / count + TINY
    power = np.sum(abs(values) ** 2, axis=1) / count - noise
    steady = abs(values.sum(axis=1) / count) ** 2 - CLEAR * noise / count
    return Heard(power, noise, count, steady > np.maximum(power, SILENT_POWER) / 2)


def measure_gain(state: State) -> tuple[float, float]:
    """The mean power of the users that send, and its standard deviation."""
    heard = _hear(state, GAIN_RUNS)
    strongest = float(np.max(heard.power - CLEAR * heard.deviation(0)))
    sending = (heard.power > SENDING_SHARE * strongest) & ~heard.is_constant
    if strongest <= 0 or not sending.any():
        return 1, 1
    weights = sending / heard.deviation(strongest) ** 2
    return np.average(heard.power, weights=weights), weights.sum() ** -0.5


def open_data(state: State, filters: ChannelFilters, locks: PhaseLocks) -> ChannelFilters:
    """Gives the filters to go on with: new ones, if the given channel had the wrong scale."""
    runs = range(state.pilot_runs, min(state.runs, state.pilot_runs + OPENING_RUNS))
    level = state.level[runs.start]

    def look_ahead(filters: ChannelFilters) -> None:
        for run in runs:
            state.level[run] = state.level[run - 1] if run > runs.start else level
            filters.predict(run)
            locks.predict(state, run, 0)
            look(state, run)

    look_ahead(filters)
    power, deviation = measure_gain(state)
    if not state.pilot_runs and abs(power - 1) > max(CLEAR * deviation, POWER_SLACK):
        state.gain *= power**0.5
        look_ahead(filters := ChannelFilters(state))
    heard = _hear(state, OPENING_RUNS)
    most = np.minimum(SILENT_POWER + CLEAR * heard.deviation(0), 1 - CLEAR * heard.deviation(1))
    state.prior_var[: state.users] = (heard.power >= np.minimum(most, 0.5)) | heard.is_constant
    locks.settle(_search_offsets(_weigh_offsets(state, runs), *locks.frequency), GRID)
    return filters


def _weigh_offsets(state: State, runs: range) -> Array:
    """[K, offsets]: the nats of each, from the fourth harmonics of the symbols (eq. 28)."""
    tables = state.tables.ring_weights[sinr_row(state.linear_var).astype(int)]
    terms = [
        np.hstack(
            [weighted_harmonics(state.value[k, times_of(run)], tables[k, run]) for run in runs]
        )
        for k in range(state.users)
    ]
    times, offsets = (
        np.arange(len(runs) * RUN),
        GRID * np.arange(-SIDE - OWN_SIDE, SIDE + OWN_SIDE + 1),
    )
    derotations = 2 * np.exp(np.outer(times, -8j * np.pi * offsets - 1 / COHERENCE))
    return np.asarray((terms @ derotations).real * state.prior_var[: state.users, None])


def _search_offsets(evidence: Array, known: Array, variance: Array) -> Array:
    """The likeliest own offsets and the common one, [K + 1], from what is `known` of them."""

    def prior(rows: slice, side: int, still_nats: float) -> tuple[Array, Array]:
        offsets = GRID * np.arange(-side, side + 1)
        misses = (offsets - known[rows, None]) ** 2 / (variance[rows, None] + GRID**2)
        return offsets, still_nats * (offsets == 0) - misses / 2

    own, own_nats = prior(np.s_[:-1], OWN_SIDE, OWN_NATS)
    common, common_nats = prior(np.s_[-1:], SIDE, COMMON_NATS)
    nats = np.lib.stride_tricks.sliding_window_view(evidence, len(own), axis=1) + own_nats[:, None]
    best = np.argmax(common_nats + nats.max(axis=2).sum(axis=0))
    return np.append(own[nats[:, best].argmax(axis=1)], common[best])
