"""Interferers and DC offsets. Each becomes a further column of the channel.

Its waveform is a Gaussian with a mean, so the equalizer nulls it and the dequantizer rebuilds it.
Sources are looked for outside the columns' span, where no wrong decision can pass for one.
"""

from enum import Enum

import numpy as np

from fewbit_rx.flat.tracking.piece import RUN
from fewbit_rx.flat.tracking.reference.noise_fit import fit_noise
from fewbit_rx.flat.tracking.reference.state import State, power_of, times_of
from fewbit_rx.flat.tracking.reference.symbol_fit import FORWARD_ITERATIONS, LEAST_VARIANCE, explain
from fewbit_rx.phy.arrays import TINY, Array

MOST_SOURCES = 16
FEWEST_SPARE = 4  # symbol times beyond the columns, from which an interferer is looked for
POWER_STEPS = 4  # they find a direction that stands clear of the rest to within -25 dB
NOISE_STEPS = 2  # after each new source, since one step takes the noise down by 10 dB at most
# Over the edge of eq. 26: a constant, and a multiple of 1/√T for the edge's own scatter.
EDGE_MARGIN = (1.03, 1.7)
STRONG = 3.0  # times that edge, before the first dequantization: distortion reaches no further
OFFSET_LIMIT = (1.5, 6)  # over the power that chance gives the mean; the second is over √N
MOST_TAKEN = 0.8  # the share of an error that a soft symbol follows; it bounds a step
STEADY_VAR = 0.01  # a source with less is a DC offset
# In so many runs a Doppler of 0.0015 moves a tenth of a user's power off its first channel. What
# lies there with more than this share is an interferer, and would capture that user's loop.
FIRST_RUNS, LOUD = 4, 0.3


class Trust(Enum):
    """What the search for sources may rest on."""

    START = 0  # the channel that the loop starts from
    CHANNEL = 1  # the channel as it was followed
    DECISIONS = 2


def listen(state: State, trust: Trust) -> bool:
    """Add every source that shows, and say whether any did. Weak ones show only by decisions."""
    before, iterations = state.columns, FORWARD_ITERATIONS * (trust is Trust.DECISIONS)
    while state.columns < state.users + min(MOST_SOURCES, state.antennas - 1):
        is_constant = trust is not Trust.START and not state.has_offset and _hears_offset(state)
        waveform = state.live if is_constant else _interferer(state, trust)
        if waveform is None:
            break
        if trust is Trust.START and _is_steady(state, waveform):
            # A pilot may have a mean of its own, and random data have none.
            is_constant = True
            waveform = state.live * (np.arange(len(waveform)) >= state.first_data)
        explained = (0, state.first_data, state.stop)[trust.value]
        seen = np.hstack([state.residual[:, :explained], state.samples[:, explained:]])
        energy = np.sum(abs(waveform) ** 2) + TINY
        size = energy if is_constant else np.sqrt(energy * state.counts.sum())
        state.add_column(seen @ waveform.conj() / size, float(is_constant))
        state.has_offset |= is_constant
        for _ in range(NOISE_STEPS):
            for run in range(state.runs):
                explain(state, run, iterations)
            fit_noise(state)
    return state.columns > before


def _is_steady(state: State, waveform: Array) -> bool:
    """Whether it has most of its power in its mean."""
    return bool(2 * abs(waveform.sum()) ** 2 > state.counts.sum() * np.sum(abs(waveform) ** 2))


def _whitened(state: State, values: Array) -> Array:
    return np.asarray(values / np.sqrt(state.noise).T.repeat(RUN, axis=1))


def _hears_offset(state: State) -> bool:
    whitened, limit = (
        _whitened(state, state.residual),
        OFFSET_LIMIT[0] + OFFSET_LIMIT[1] / state.antennas**0.5,
    )
    return bool(np.sum(abs(whitened.sum(axis=1)) ** 2) > limit * np.sum(abs(whitened) ** 2))


def _outside(columns: Array, noise: Array, values: Array) -> Array:
    """What whitened values [N, ...] have beyond the span of the columns."""
    basis = np.linalg.qr(columns / np.sqrt(noise)[:, None])[0]
    return np.asarray(values - basis @ (basis.conj().T @ values))


def _interferer(state: State, trust: Trust) -> Array | None:
    """The strongest one's waveform [T], by the power method from a chirp."""
    is_first, is_blind = trust is Trust.START, trust is not Trust.DECISIONS
    runs = min(state.runs, FIRST_RUNS) if is_first else state.runs
    spare, freedom = state.antennas - state.columns, state.counts[:runs].sum() - state.columns
    if spare < 2 or freedom < FEWEST_SPARE:
        return None
    whitened, noise = _whitened(state, state.samples if is_first else state.residual), state.noise
    if is_blind:  # a source that comes late shows only until the followed channel has taken it up
        whitened *= np.sqrt(noise.mean(axis=1)).repeat(RUN)
    left = np.hstack(
        [_outside(state.held[r], noise[r], whitened[:, times_of(r)]) for r in range(runs)]
    )
    waveform = np.exp(1j * np.pi * np.arange(runs * RUN) ** 2 / len(state.live))
    for _ in range(POWER_STEPS):
        direction = left @ waveform.conj()
        waveform = direction.conj() @ left / np.sqrt(np.sum(abs(direction) ** 2) + TINY)
    strongest = np.sum(abs(waveform) ** 2)
    bulk = (np.sum(abs(left) ** 2) - strongest) / (spare - 1)
    margin = STRONG if is_blind else EDGE_MARGIN[0] + EDGE_MARGIN[1] / freedom**0.5
    if strongest <= margin * (1 + (spare / freedom) ** 0.5) ** 2 * bulk + TINY:
        return None
    user_power = power_of(state.start[:, : state.users]).mean()
    if is_first and strongest < LOUD * user_power * state.antennas * freedom:
        return None
    if not is_blind:
        return np.asarray(waveform * np.sqrt(state.level).repeat(RUN))
    # The followed channel has taken some of the interferer up, and would mix the users into it.
    loudest = noise[state.level.argmax()]
    direction = _outside(state.start, loudest, direction) / np.sqrt(loudest)
    return np.asarray(direction.conj() @ state.samples)


def separate_sources(state: State) -> None:
    """A source's waveform takes up some of each user, and each user's soft symbols some of it.

    EM alone is slow to undo either.
    """
    for source in np.flatnonzero(state.prior_var[state.users :] > STEADY_VAR) + state.users:
        for user in range(state.users):
            _return_to_source(state, source, user)
            _return_to_user(state, source, user)


def _add_to_column(
    state: State, column: int, other: int, score: complex, information: float
) -> complex:
    """A step of Newton's along another column, whose size it gives.

    The prior is that no column has a special share of another's direction.
    """
    own, along = state.channel[state.runs // 2][:, [column, other]].T
    weight = 1 / (power_of(own) + TINY)
    share = (score - weight * np.vdot(along, own)) / (
        information + weight * np.sum(abs(along) ** 2) + TINY
    )
    state.channel[..., column] += share * state.channel[..., other]
    return complex(share)


def _return_to_source(state: State, source: int, user: int) -> None:
    waveform, noise = state.rotated[source], state.value_var[user]
    taken = np.minimum((state.own_noise[user] + state.mean_var[user]) / noise, MOST_TAKEN)
    errors = (state.value[user] - state.mean[user]) * state.phasors(slice(None))[user]
    score = np.vdot(waveform, errors / noise) - state.leaks[:, user, source].sum()
    information = np.sum(abs(waveform) ** 2 * (1 - taken) / noise)
    # The leaks grow with the step too. That bounds it for a source whose waveform hardly shows.
    information += state.gram[user, user].real * state.sent_var[source].sum()
    state.rotated[user] -= (
        _add_to_column(state, source, user, score, information) * taken * waveform
    )


def _return_to_user(state: State, source: int, user: int) -> None:
    symbols, variance = state.rotated[user], state.prior_var[source]
    score = np.vdot(symbols, state.rotated[source] - state.prior_mean[source]) / variance
    information = np.sum(abs(symbols) ** 2 + state.sent_var[user]) / variance
    state.rotated[source] -= _add_to_column(state, user, source, score, information) * symbols


def fit_sources(state: State) -> None:
    """Each waveform's mean and variance, by a step of Fisher scoring."""
    sources = slice(state.users, None)
    values, noise = state.value[sources], state.value_var[sources]
    weights = state.live / (state.prior_var[sources, None] + noise)
    state.prior_mean[sources] = np.sum(weights * values, axis=1) / (weights.sum(axis=1) + TINY)
    excess = abs(values - state.prior_mean[sources, None]) ** 2 - noise
    variance = np.sum(weights**2 * excess, axis=1) / (np.sum(weights**2, axis=1) + TINY)
    state.prior_var[sources] = np.maximum(variance, LEAST_VARIANCE)
