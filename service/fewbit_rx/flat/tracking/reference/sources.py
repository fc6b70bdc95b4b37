"""Interferers and DC offsets. Each becomes a further column of the channel.

Its waveform is a Gaussian with a mean, so the equalizer nulls it and the dequantizer rebuilds it.
Sources are looked for outside the columns' span, where no wrong decision can pass for one.
"""

import numpy as np

from fewbit_rx.flat.tracking.piece import RUN
from fewbit_rx.flat.tracking.reference.noise_fit import fit_noise
from fewbit_rx.flat.tracking.reference.state import State, power_of, times_of
from fewbit_rx.flat.tracking.reference.symbol_fit import LEAST_VARIANCE, explain
from fewbit_rx.phy.arrays import TINY, Array

MOST_SOURCES = 16
FEWEST_SPARE = 4  # symbol times beyond the columns, from which an interferer is looked for
POWER_STEPS = 4  # they find a direction that stands clear of the rest to within -25 dB
NOISE_STEPS = 2  # after each new source, since one step takes the noise down by 10 dB at most
# Over the edge of eq. 26: a constant, and a multiple of 1/√T for the edge's own scatter.
EDGE_MARGIN = (1.03, 1.7)
STRONG = 3.0  # times that edge, before the first dequantization: distortion reaches no further
OFFSET_LIMIT = (1.5, 6)  # over the power that chance gives the mean; the second is over √N
STEADY_VAR = 0.01  # a source with less is a DC offset


def listen(state: State, iterations: int) -> bool:
    """Add every source that shows, and say whether any did.

    With no iterations no decision is trusted, and only strong interferers are taken.
    """
    before = state.columns
    while state.columns < state.users + min(MOST_SOURCES, state.antennas - 1):
        is_constant = not state.has_offset and _hears_offset(state)
        waveform = state.live if is_constant else _interferer(state, not iterations)
        if waveform is None:
            break
        seen = state.residual.copy()
        if not iterations:
            seen[:, state.first_data :] = state.samples[:, state.first_data :]
        size = np.sqrt((np.sum(abs(waveform) ** 2) + TINY) * state.counts.sum())
        state.add_column(seen @ waveform.conj() / size, float(is_constant))
        state.has_offset |= is_constant
        for _ in range(NOISE_STEPS):
            for run in range(state.runs):
                explain(state, run, iterations)
            fit_noise(state)
    return state.columns > before


def _whitened(state: State) -> Array:
    return np.asarray(state.residual / np.sqrt(state.noise).T.repeat(RUN, axis=1))


def _hears_offset(state: State) -> bool:
    whitened, limit = _whitened(state), OFFSET_LIMIT[0] + OFFSET_LIMIT[1] / state.antennas**0.5
    return bool(np.sum(abs(whitened.sum(axis=1)) ** 2) > limit * np.sum(abs(whitened) ** 2))


def _outside(columns: Array, noise: Array, values: Array) -> Array:
    """What whitened values [N, ...] have beyond the span of the columns."""
    basis = np.linalg.qr(columns / np.sqrt(noise)[:, None])[0]
    return np.asarray(values - basis @ (basis.conj().T @ values))


def _interferer(state: State, is_blind: bool) -> Array | None:
    """The strongest one's waveform [T], by the power method from a chirp."""
    spare, freedom = state.antennas - state.columns, state.counts.sum() - state.columns
    if spare < 2 or freedom < FEWEST_SPARE:
        return None
    whitened, noise, times = _whitened(state), state.noise, np.arange(len(state.live))
    runs = range(state.runs)
    left = np.hstack([_outside(state.held[r], noise[r], whitened[:, times_of(r)]) for r in runs])
    waveform = np.exp(1j * np.pi * times**2 / len(times))
    for _ in range(POWER_STEPS):
        direction = left @ waveform.conj()
        waveform = direction.conj() @ left / np.sqrt(np.sum(abs(direction) ** 2) + TINY)
    strongest = np.sum(abs(waveform) ** 2)
    bulk = (np.sum(abs(left) ** 2) - strongest) / (spare - 1)
    margin = STRONG if is_blind else EDGE_MARGIN[0] + EDGE_MARGIN[1] / freedom**0.5
    if strongest <= margin * (1 + (spare / freedom) ** 0.5) ** 2 * bulk + TINY:
        return None
    if not is_blind:
        return np.asarray(waveform * np.sqrt(state.level).repeat(RUN))
    # The followed channel has taken some of the interferer up, and would mix the users into it.
    loudest = noise[state.level.argmax()]
    direction = _outside(state.start, loudest, direction) / np.sqrt(loudest)
    return np.asarray(direction.conj() @ state.samples)


def separate_sources(state: State) -> None:
    """Move what a waveform has of a user's symbols into that user's column.

    EM alone is slow to do so. The prior is that a user has no special share of the source's
    direction.
    """
    for source in np.flatnonzero(state.prior_var[state.users :] > STEADY_VAR) + state.users:
        for user in range(state.users):
            symbols, waveform = (
                state.rotated[user],
                state.rotated[source] - state.prior_mean[source],
            )
            column, direction = state.channel[state.runs // 2][:, [user, source]].T
            weight = state.prior_var[source] / (power_of(column) + TINY)
            energy = np.sum(abs(symbols) ** 2 + state.mean_var[user]) + TINY
            share = np.vdot(symbols, waveform) - weight * np.vdot(direction, column)
            share /= energy + weight * np.sum(abs(direction) ** 2)
            state.rotated[source] -= share * symbols
            state.channel[..., user] += share * state.channel[..., source]


def fit_sources(state: State) -> None:
    """Each waveform's mean and variance, by a step of Fisher scoring."""
    sources = slice(state.users, None)
    values, noise = state.value[sources], state.value_var[sources]
    weights = state.live / (state.prior_var[sources, None] + noise)
    state.prior_mean[sources] = np.sum(weights * values, axis=1) / (weights.sum(axis=1) + TINY)
    excess = abs(values - state.prior_mean[sources, None]) ** 2 - noise
    variance = np.sum(weights**2 * excess, axis=1) / (np.sum(weights**2, axis=1) + TINY)
    state.prior_var[sources] = np.maximum(variance, LEAST_VARIANCE)
