"""Each run's symbols, and the sources' waveforms (algorithms.md, eq. 9 to 14)."""

from functools import partial

import numpy as np

from fewbit_rx.flat.entanglement import NEAR
from fewbit_rx.flat.tracking.piece import RUN
from fewbit_rx.flat.tracking.reference.noise_fit import find_residual, fit_level
from fewbit_rx.flat.tracking.reference.state import State, times_of
from fewbit_rx.phy import equalize as ep
from fewbit_rx.phy.arrays import TINY, Array

# Of the equalizer. Each takes a sure symbol's variance down by 4 dB, and a user 25 dB above the
# noise is cancelled only once its variance lies below that. Going forwards, less will do.
ITERATIONS, FORWARD_ITERATIONS = 8, 2
LEAST_VARIANCE = 1e-6  # of a symbol
RIDGE = 1e-3  # of a Gram matrix's diagonal; it keeps the inverse for equal users finite
# EP grows sure of one of two like users, though they could as well be swapped. So a user is not
# cancelled if nulling costs it more than this, and leaves it a noise above NEAR squared spacings.
MOST_NULLING_LOSS = 6.0
LEAST_SCATTER = 0.3  # of eq. 14's misfits; it bounds the step where a constellation hardly shows


def equalize(state: State, run: int, iterations: int) -> None:
    """With no iterations the filter is linear, and takes the symbols for Gaussians."""
    times, users, held = times_of(run), state.users, state.held[run]
    weights = held.conj().T / state.noise_of(run)
    state.gram = weights @ held
    phasors = np.ones((state.columns, RUN), complex)
    phasors[:users] = state.phasors(times)
    mean, variance = state.prior_mean[:, None] * np.ones(RUN), state.prior_var.copy()
    if run < state.pilot_runs:
        mean[:users], variance[:users] = state.pilot[:, times], 0
    decided = (np.arange(state.columns) < users) & (variance > 0) & (iterations > 0)
    is_clear = state.linear_var[:, run] < NEAR * state.constellation.spacing**2
    learns, own_noise = decided.copy(), state.own_noise[:, None]
    learns[:users] &= (state.nulling_loss[:, run] < MOST_NULLING_LOSS) | is_clear
    least = ep.LEAST_VARIANCE / (state.gram.diagonal().real + ep.LEAST_VARIANCE)
    found = ep.propagate(
        state.gram[None, None],
        (weights @ state.samples[:, times])[None],
        phasors,
        partial(ep.denoise, constellation=state.constellation),
        max(iterations * int(decided.any()), 1),
        own_noise=own_noise,
        prior=(mean, np.maximum(variance, least - state.own_noise)[:, None]),
        refined=learns[:, None],
    )
    value, noise_var, live = found.values[0], found.noise_var[0], state.live[times]
    share = variance[:, None] / (variance[:, None] + noise_var)
    mean = np.where(decided[:, None], found.mean[0], mean + (value - mean) * share)
    state.value[:, times], state.value_var[:, times] = value * live, noise_var
    own = own_noise / noise_var
    state.mean[:, times] = mean * live
    state.rotated[:, times] = (mean + (value - mean) * own) * phasors * live
    state.mean_var[:, times] = live * np.where(
        decided[:, None], found.variance[0], noise_var * share
    )
    state.sent_var[:, times] = ((1 - own) * state.mean_var[:, times] + own_noise * live) * (1 - own)


def spread_errors(state: State, run: int) -> None:
    """The symbols' covariance, summed over the run.

    The errors of users with like channels cancel, as those of a linear filter would.
    """
    variance = state.sent_var[:, times_of(run)]
    total = variance.sum(axis=1)
    unsure = np.sum(variance**2, axis=1) / (total + TINY) + LEAST_VARIANCE
    heard = 1 / (np.maximum(state.run_mean(state.value_var, run) - state.own_noise, 0) + TINY)
    known = np.maximum(1 / unsure - heard, 1) + RIDGE * state.gram.diagonal().real
    inverse = np.linalg.inv(state.gram + np.diag(known))
    scale = np.sqrt(total / np.maximum(inverse.diagonal().real, TINY))
    state.errors[run] = inverse * np.outer(scale, scale)
    state.leaks[run] = state.gram @ state.errors[run]


def explain(state: State, run: int, iterations: int) -> None:
    equalize(state, run, iterations)
    spread_errors(state, run)
    find_residual(state, run)


def look(state: State, run: int) -> None:
    """The run through a linear filter. Its noise owes nothing to the phases or to any decision."""
    explain(state, run, 0)
    users, before = state.users, state.noise_of(run).mean()
    fit_level(state, run)
    noise_var: Array = state.run_mean(state.value_var[:users], run)
    state.nulling_loss[:, run] = noise_var * state.gram.diagonal().real[:users]
    ratio = state.noise_of(run).mean() / before
    state.value_var[:users, times_of(run)] *= ratio
    state.linear_var[:, run] = noise_var * ratio


def fit_own_noise(state: State) -> None:
    """A transmitter's own noise arrives along its channel, where only its symbols show it.

    Their radial errors are free of the phase's, so neither noise passes for the other.
    """
    users, live = slice(state.users), state.live[state.first_data :]
    data = np.s_[users, state.first_data :]
    precision, mean = live / state.value_var[data], state.mean[data]
    along = ((state.value[data] - mean) * mean.conj()).real
    radial = (2 * along**2 / (abs(mean) ** 2 + TINY) + state.mean_var[data]) * precision
    misfit = state.squared_error[data] * precision
    scatter = np.sum(misfit**2, axis=1) * live.sum() / (misfit.sum(axis=1) ** 2 + TINY) - 1
    excess = np.minimum(misfit.sum(axis=1), radial.sum(axis=1)) - live.sum()
    excess *= state.prior_var[users] / (precision.sum(axis=1) + TINY)
    move = np.maximum(excess / scatter.clip(LEAST_SCATTER, 1), -state.own_noise[users])
    state.own_noise[users] += move
    state.value_var[users] = np.maximum(state.value_var[users] + move[:, None], TINY)
