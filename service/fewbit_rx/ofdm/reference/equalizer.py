"""Each layer's symbols, with the other layers taken out (algorithms.md, eq. 9 to 14)."""

from itertools import pairwise

import numpy as np

from fewbit_rx.ofdm.motion import time_basis
from fewbit_rx.ofdm.plan import GridPlan, SoftSymbols
from fewbit_rx.ofdm.reference import noise as noise_model
from fewbit_rx.ofdm.reference.channel import through_term
from fewbit_rx.ofdm.state import Absorbed, Matched, State, Symbols
from fewbit_rx.phy import equalize
from fewbit_rx.phy.arrays import TINY, Array, inverse_with_identity, products, scaled
from fewbit_rx.phy.equalize import LEAST_GAIN, LEAST_VARIANCE, Equalized, denoise
from fewbit_rx.runtime.slicing import check_wanted, even_slices

WORK_AT_ONCE = 1 << 24  # subcarriers times rows cubed, between two looks for a caller that has left
LARGEST_MISFIT = 8.0  # of one symbol, in the estimate of eq. 14's information; few are larger
LEAST_INFORMATION = 0.25  # of that in known symbols; with less, the scoring step overshoots
CALIBRATION_RANGE = (0.5, 2)  # of that step, beyond the misfit itself


def phasors_of(plan: GridPlan, state: State) -> Array:
    """[L, M]: the factor on each layer's symbols, g of eq. 1."""
    phasors = state.gains * np.exp(1j * state.phases[plan.users]) * plan.known_phases
    return np.asarray(phasors, np.complex64)


def match(plan: GridPlan, state: State) -> None:
    """Eq. 9."""
    noise, h, both = state.noise, np.concatenate(state.h), (len(state.h), plan.shape[0])
    filters = noise_model.suppress(noise, h.copy())
    filters = filters.conj() * (1 / np.outer(noise.by_antenna, noise.by_bin))
    grams = products(filters, h.swapaxes(0, 1)).reshape(*both, *both, -1)
    by_term = products(filters, state.grid).reshape(-1, *plan.shape)
    if state.ici is not None:
        leaked = [through_term(plan, term, state.ici) for term in range(len(state.h))]
        by_term -= np.einsum("sktjf,tjmf->skmf", grams, leaked)
    matched = sum(through_term(plan, *each) for each in enumerate(by_term))
    shares = plan.sum_by_layer((filters * h).real.reshape(*both, *h.shape[1:]).sum(axis=0))
    totals = shares.sum(axis=1)
    state.array_snr = totals / plan.widths
    state.private.matched = Matched(
        scaled(np.asarray(matched), 1 / noise.by_symbol), grams, shares / (totals[:, None] + TINY)
    )


def propagate(plan: GridPlan, state: State, priors: SoftSymbols, iterations: int) -> Equalized:
    """Expectation propagation on each element (eq. 10 to 12)."""
    phasors, found = phasors_of(plan, state), Equalized.empty(plan.shape)
    widest = max(1, WORK_AT_ONCE // plan.shape[0] ** 3)
    for layers, ends in zip(plan.segment_layers.T, pairwise(plan.segment_edges), strict=True):
        for span in even_slices(*ends, widest):
            for symbol in range(plan.shape[1]):
                check_wanted()
                own = (layers, phasors[layers, symbol, None], symbol, span)
                parts = _propagate_symbol(plan, state, priors, iterations, *own)
                for whole, part in zip(found, parts, strict=True):
                    whole[:, symbol, span] = part[0]
    return found


def _propagate_symbol(
    plan: GridPlan,
    state: State,
    priors: SoftSymbols,
    iterations: int,
    layers: Array,
    phasors: Array,
    symbol: int,
    span: slice,
) -> Equalized:
    """[1, K, span], where the rows have these layers [K] and phasors [K, 1]."""
    seen = state.private.matched
    matched, prior_mean, prior_var = (
        each[None, :, symbol, span] for each in (seen.values, *priors)
    )
    factors = plan.derived(time_basis)[layers, : len(state.h), symbol]
    gram = np.einsum("ks,sktjf,jt->fkj", factors, seen.grams[..., span], factors)
    gram *= phasors.conj() * phasors.T / state.noise.by_symbol[symbol]
    # After a DFT, the data on a subcarrier are nearly Gaussian, and keep their prior.
    is_qam = np.array([iterations > 0 and not plan.layers[n].transform_precoding for n in layers])
    refined = (prior_var > 0) & is_qam[:, None]

    def denoiser(values: Array, noise_var: Array) -> tuple[Array, Array]:
        mean, variance = prior_mean.copy(), prior_var.copy()
        for row in np.flatnonzero(is_qam):
            constellation = plan.layers[layers[row]].constellation
            mean[:, row], variance[:, row] = denoise(
                values[:, row], noise_var[:, row], constellation
            )
        return np.where(refined, mean, prior_mean), np.where(refined, variance, prior_var)

    least = LEAST_VARIANCE / (gram.diagonal(axis1=1, axis2=2).real.T + LEAST_VARIANCE)
    return equalize.propagate(
        gram,
        matched * phasors.conj(),
        np.ones(1),
        denoiser,
        max(iterations, 1),
        state.tuning.damping,
        state.noise_scale[layers, None],
        (prior_mean, np.maximum(prior_var, least)),
        refined,
    )


def assess(plan: GridPlan, symbols: Equalized) -> Symbols:
    calibration = _calibration(plan, symbols)
    error = mean_square_error(plan, symbols.noise_var, calibration)
    return Symbols(
        *symbols, calibration, error, plan.data_mean(symbols.variance / symbols.noise_var)
    )


def _calibration(plan: GridPlan, symbols: Equalized) -> Array:
    """[L]: each layer's noise as its symbols show it, over their noise_var (eq. 14).

    A dense constellation hides noise, so the step is divided by the information in the misfits.
    """
    misfit = (abs(symbols.values - symbols.mean) ** 2 + symbols.variance) / symbols.noise_var
    usual = np.maximum(plan.data_mean(misfit), CALIBRATION_RANGE[0])
    information = plan.data_mean(np.minimum(misfit, LARGEST_MISFIT) ** 2) - usual**2
    step = np.log(usual) / information.clip(LEAST_INFORMATION, 1)
    least, most = np.log(CALIBRATION_RANGE)
    return np.asarray(np.exp(step.clip(least, np.maximum(np.log(usual), most))), np.float32)


def onsager_terms(plan: GridPlan, state: State, noise_var: Array, variance: Array) -> Array:
    """How far the soft symbols follow the noise on the grid that they were detected on.

    Gives their derivatives by the matched filters [K, K, F], summed over the symbols (eq. 20), and
    keeps the share of the noise that they absorb.
    """
    slopes, matched = variance / noise_var, state.private.matched
    by_antenna = matched.antenna_shares.T @ plan.sum_by_layer(slopes) / plan.shape[2]
    state.private.absorbed = Absorbed(by_antenna, slopes.sum(axis=(0, 1)) / by_antenna.size)
    # The variance that the equalizer's sites have on average, by eq. 12.
    rest = np.maximum(1 - plan.data_mean(slopes), LEAST_VARIANCE)
    site_var = (plan.data_mean(variance) / rest).clip(LEAST_VARIANCE**2, 1)
    root = np.sqrt(plan.onto_rows(site_var[:, None])[:, 0].T, dtype=np.float32)
    gram = np.einsum("tktjf->fkj", matched.grams)
    inverse = inverse_with_identity(gram * (root[:, :, None] * root[:, None]))
    gains = np.maximum(1 - inverse.diagonal(axis1=1, axis2=2).real, LEAST_GAIN)
    derivatives = inverse * ((root * slopes.sum(axis=1).T / gains)[:, :, None] * root[:, None])
    return np.ascontiguousarray(np.moveaxis(derivatives, 0, 2))


def mean_square_error(plan: GridPlan, noise_var: Array, calibration: Array) -> Array:
    """See `Symbols.error`."""
    noise_var = noise_var * plan.onto_rows(calibration[:, None])
    return plan.data_mean(noise_var / (1 + noise_var))
