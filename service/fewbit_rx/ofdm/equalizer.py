"""Each layer's symbols, with the other layers taken out (algorithms.md, eq. 9 to 14)."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fewbit_rx.ofdm import noise as noise_model
from fewbit_rx.ofdm.plan import GridPlan, SoftSymbols
from fewbit_rx.ofdm.state import Absorbed, State
from fewbit_rx.ofdm.steps import Mixture
from fewbit_rx.phy.arrays import TINY, Array, average, scaled
from fewbit_rx.phy.equalize import LEAST_GAIN, LEAST_VARIANCE, Equalized, denoise
from fewbit_rx.runtime.slicing import check_wanted, even_slices

WORK_AT_ONCE = 1 << 28  # elements times rows cubed, between two looks for a caller that has left
LARGEST_MISFIT = 8  # of one symbol, in the estimate of eq. 14's information; noise passes it rarely
LEAST_INFORMATION = 0.25  # of that in known symbols; with less, the scoring step overshoots
CALIBRATION_RANGE = (0.5, 2)  # of that step, beyond the misfit itself
MOST_NOISE_SCALE = 100  # beyond it, the model is simply wrong
MISCALIBRATED = 1.35  # the factor on the noise from which the posteriors are worth finding again


class Symbols(NamedTuple):
    """The first four are [K, M, F]. With transform precoding, F counts a layer's time samples."""

    values: Array  # each symbol plus its noise
    noise_var: Array
    mean: Array  # the posterior, given the constellation
    variance: Array
    calibration: Array  # [L]: the factor on noise_var that the symbols themselves ask for
    gram: Array  # [K, K, F]
    antenna_shares: Array  # [L, N]: each antenna's part in a layer's SNR


def phasors_of(plan: GridPlan, state: State) -> Array:
    """[L, M]: the factor on each layer's symbols, g of eq. 1."""
    phasors = state.gains * np.exp(1j * state.phases[plan.users]) * plan.known_phases
    return np.asarray(phasors, np.complex64)


def on_subcarriers(plan: GridPlan, symbols: SoftSymbols) -> SoftSymbols:
    """Put the data of the layers with transform precoding through their DFT."""
    if not any(layer.transform_precoding for layer in plan.layers):
        return symbols
    mean, variance = symbols.mean.copy(), symbols.variance.copy()
    for number, layer in enumerate(plan.layers):
        if layer.transform_precoding:
            data = plan.data_counts[number] > 0
            own_mean, own_var = plan.of_layer(number, mean), plan.of_layer(number, variance)
            own_mean[data] = np.fft.fft(own_mean[data], norm="ortho")
            own_var[data] = average(own_var[data], 1)[:, None]
    return SoftSymbols(mean, variance)


def equalize(plan: GridPlan, state: State, priors: SoftSymbols, iterations: int) -> Symbols:
    """MMSE with parallel cancellation on each element, refined by the constellations."""
    least = state.tuning.later_noise if state.rounds else state.tuning.first_noise
    matched = _match(plan, state)
    found = _propagate(plan, state, matched, priors, iterations)
    calibration = _calibration(plan, found)
    scale = (state.noise_scale * calibration).clip(least, MOST_NOISE_SCALE)
    if abs(np.log(scale / state.noise_scale)).max() > np.log(MISCALIBRATED):
        state.noise_scale = scale
        found = _propagate(plan, state, matched, priors, iterations)
        calibration = _calibration(plan, found)
    return Symbols(*found, calibration, matched.grams[0], matched.antenna_shares)


def next_noise_scale(state: State, symbols: Symbols) -> Array:
    """[L]: what the next round starts with."""
    scale = state.noise_scale * symbols.calibration
    return np.asarray(scale.clip(state.tuning.later_noise, MOST_NOISE_SCALE))


def null_others(plan: GridPlan, state: State) -> Equalized:
    """The LMMSE filter alone. It takes the pilots for unknown too, and so needs no phase."""
    pilot = plan.priors.mean
    unknown = SoftSymbols(np.zeros_like(pilot), plan.data_mask + abs(pilot) ** 2)
    return _propagate(plan, state, _match(plan, state), unknown, 1)


class _Matched(NamedTuple):
    """The grid in K dimensions. See `Mixture` and `Symbols`."""

    grams: Array
    gram_weights: Array
    matched: Array
    antenna_shares: Array


def _propagate(
    plan: GridPlan, state: State, matched: _Matched, priors: SoftSymbols, iterations: int
) -> Equalized:
    phasors, priors = phasors_of(plan, state), on_subcarriers(plan, priors)
    # After a DFT, the data on a subcarrier are nearly Gaussian.
    depths = np.array(
        [0 if x.transform_precoding else x.constellation.bits_per_axis for x in plan.layers], "i4"
    )
    found = Equalized(*(np.empty(plan.shape, kind) for kind in ("c8", "f4", "c8", "f4")))
    widest = max(1, WORK_AT_ONCE // (plan.shape[0] ** 3 * plan.shape[1]))
    for layers, ends in zip(plan.segment_layers.T, pairwise(plan.segment_edges), strict=True):
        own = (phasors[layers], depths[layers], state.noise_scale[layers])
        mixture = Mixture(*matched[:3], *priors, *own)
        for span in even_slices(*ends, widest):
            check_wanted()
            state.steps.equalize(mixture, span, iterations, state.tuning.damping, found)
    for number, layer in enumerate(plan.layers):
        if layer.transform_precoding:
            _undo_precoding(plan, number, priors, found)
    return found


def _match(plan: GridPlan, state: State) -> _Matched:
    """Eq. 9."""
    steps, noise, terms = state.steps, state.noise, state.channel.h
    h, rows = np.concatenate(terms), plan.shape[0]
    filters = noise_model.suppress(noise, h.copy())
    filters *= 1 / np.outer(noise.by_antenna, noise.by_bin)
    matched = steps.products(filters, state.seen.grid, conjugate=True)
    grams = steps.products(filters, h.swapaxes(0, 1), conjugate=True)[None]
    weights = 1 / noise.by_symbol[None]
    if len(terms) > 1:
        (gram,), mean, drift, ramp = grams, slice(rows), slice(rows, None), plan.drift_ramp
        matched = matched[mean] + scaled(matched[drift], ramp)
        crossed = gram[mean, drift] + gram[drift, mean]
        grams = np.stack([gram[mean, mean], crossed, gram[drift, drift]])
        weights = weights * np.stack([ramp**0, ramp, ramp**2])
    matched = scaled(matched, weights[0])
    if state.ici is not None:
        for gram, weight in zip(grams, weights, strict=True):
            matched = steps.products(gram, scaled(state.ici, weight), matched)
    shares = plan.sum_by_layer((filters[:rows].conj() * h[:rows]).real)
    return _Matched(grams, weights, matched, shares / (shares.sum(axis=1, keepdims=True) + TINY))


def _undo_precoding(plan: GridPlan, number: int, priors: SoftSymbols, found: Equalized) -> None:
    """Turn one layer's subcarriers into its time samples, in place.

    The posterior goes through the inverse DFT, and its prior is then taken out again.
    """
    data = plan.data_counts[number] > 0
    parts = [plan.of_layer(number, each) for each in found]
    prior_mean, prior_var = (plan.of_layer(number, each)[data] for each in priors)
    weights = 1 / (prior_var + parts[1][data])
    precision = average(weights, 1)[:, None]
    values = prior_mean + (parts[0][data] - prior_mean) * weights / precision
    values = np.fft.ifft(values, norm="ortho")
    noise_var = np.maximum(1 / precision - prior_var, LEAST_GAIN * prior_var + TINY)
    posterior = denoise(values, noise_var, plan.layers[number].constellation)
    for part, result in zip(parts, (values, noise_var, *posterior), strict=True):
        part[data] = result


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


def onsager_terms(
    plan: GridPlan, state: State, symbols: Symbols, posteriors: SoftSymbols
) -> tuple[Array, Absorbed]:
    """How far the soft symbols follow the noise on the grid that they were detected on.

    Gives their derivatives by the matched filters [K, K, F], summed over the symbols (eq. 20), and
    the share of the noise that they absorb.
    """
    slopes = posteriors.variance / symbols.noise_var
    by_antenna = symbols.antenna_shares.T @ plan.sum_by_layer(slopes) / plan.shape[2]
    absorbed = Absorbed(by_antenna, slopes.sum(axis=(0, 1)) / by_antenna.size)
    # The variance that the equalizer's sites have on average, by eq. 12.
    rest = np.maximum(1 - plan.data_mean(slopes), LEAST_VARIANCE)
    site_var = (plan.data_mean(posteriors.variance) / rest).clip(LEAST_VARIANCE**2, 1)
    root = np.sqrt(plan.onto_rows(site_var[:, None])[:, 0].T, dtype=np.float32)
    gram = np.moveaxis(symbols.gram, 2, 0)
    inverse = state.steps.invert(gram * (root[:, :, None] * root[:, None]))
    gains = np.maximum(1 - inverse.diagonal(axis1=1, axis2=2).real, LEAST_GAIN)
    derivatives = inverse * ((root * slopes.sum(axis=1).T / gains)[:, :, None] * root[:, None])
    derivatives = np.ascontiguousarray(np.moveaxis(derivatives, 0, 2))
    return derivatives, absorbed
