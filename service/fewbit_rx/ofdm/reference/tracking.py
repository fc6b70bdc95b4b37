"""The users' phases, from their equalised symbols (algorithms.md, eq. 28 to 30)."""

import numpy as np

from fewbit_rx.ofdm.plan import GridPlan
from fewbit_rx.ofdm.reference.phases import INFORMATION_RANGE, search_phases, smooth_phases
from fewbit_rx.ofdm.state import State, Symbols
from fewbit_rx.phy.arrays import TINY, Array
from fewbit_rx.phy.equalize import Equalized
from fewbit_rx.phy.statistics.harmonics import ring_weights, weighted_harmonics

LOWEST_TABLED_DB, HIGHEST_TABLED_DB = -20, 40  # of the SINRs that have their own ring weights


def acquire_phases(plan: GridPlan, state: State, symbols: Equalized) -> None:
    """From symbols in which the other layers are nulled (eq. 28)."""
    first = plan.sum_by_layer(2 * symbols.values * plan.priors.mean.conj() / symbols.noise_var)
    first, fourth = plan.sum_by_user(first), plan.sum_by_user(fourth_harmonics(plan, symbols))
    state.phases = search_phases(first, fourth, plan.times, state.phases)


def fourth_harmonics(plan: GridPlan, symbols: Equalized) -> Array:
    """z [L, M], where the data give a further turn by θ the log-likelihood Re(z·e^(-4jθ))."""
    snr, weights = plan.data_mean(1 / symbols.noise_var), 1 / (1 + symbols.noise_var)
    # The rings are found at the symbols' own power, in case the channel's gain is off.
    power = plan.data_mean(weights * abs(symbols.values) ** 2) + TINY
    gains = np.sqrt((1 + 1 / snr) * plan.data_mean(weights) / power, dtype=np.float32)
    tabled = np.rint(10 * np.log10(snr)).clip(LOWEST_TABLED_DB, HIGHEST_TABLED_DB)
    sinrs_db = tabled.astype(int).tolist()
    found = np.empty(plan.data_counts.shape, complex)
    for number, layer in enumerate(plan.layers):
        table = ring_weights(layer.constellation.name, sinrs_db[number])
        terms = weighted_harmonics(plan.of_layer(number, symbols.values) * gains[number], table)
        found[number] = 2 * np.sum(terms, axis=1, where=layer.data_mask)
    return found


def follow_phases(plan: GridPlan, state: State, symbols: Symbols, mean: Array) -> None:
    """One scoring step on each symbol's phase, given the soft symbols, then smoothing (eq. 29)."""
    scores = (symbols.values * mean.conj()).imag * (2 / symbols.noise_var)
    information = plan.data_mean(scores * scores)[:, None] * plan.data_counts
    information += plan.sum_by_layer(2 * abs(plan.priors.mean) ** 2 / symbols.noise_var)
    score, information = (plan.sum_by_user(x) for x in (plan.sum_by_layer(scores), information))
    measured = state.phases + score / np.maximum(information, INFORMATION_RANGE[0])
    state.phases = smooth_phases(measured, information, plan.times)
