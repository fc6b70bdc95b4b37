"""Between the equalised symbols and the LLRs of their bits (algorithms.md, eq. 13, 35 and 36)."""

from collections.abc import Sequence

import numpy as np

from fewbit_rx.ofdm.plan import Beliefs, GridPlan, SoftSymbols
from fewbit_rx.ofdm.state import State, Symbols
from fewbit_rx.phy.arrays import Array, average, from_pairs, to_pairs
from fewbit_rx.phy.constellations import Constellation
from fewbit_rx.phy.demap import demap
from fewbit_rx.phy.equalize import LEAST_LOG_LIKELIHOOD

MOST_SLOPE = 0.7  # of a denoiser, in eq. 36. Nearer to 1 a site's variance grows without bound


def _data(plan: GridPlan, symbols: Symbols, number: int) -> tuple[Array, Array]:
    """One layer's values [R], and their calibrated noise."""
    values, noise_var = (plan.data_of([number], each)[0] for each in symbols[:2])
    return values, noise_var * symbols.calibration[number]


def demap_layers(
    plan: GridPlan, state: State, symbols: Symbols, layers: Sequence[int], out: Array
) -> None:
    """See `GridSteps.demap`."""
    out[:] = 0
    for number, own in zip(layers, out.swapaxes(0, 1), strict=True):
        (values, noise_var), tuning = _data(plan, symbols, number), state.tuning
        constellation = plan.layers[number].constellation
        found = demap(values, noise_var / tuning.llr_scale, constellation, tuning.llr_tail)
        own[:, : constellation.bits_per_symbol] = found


def denoise_layers(
    plan: GridPlan,
    symbols: Symbols,
    layers: Sequence[int],
    llr: Array,
    pooling: float | None,
    out: Beliefs,
) -> None:
    """See `GridSteps.denoise`."""
    for number, own in zip(layers, llr.swapaxes(0, 1), strict=True):
        values, noise_var = _data(plan, symbols, number)
        posterior = prior = posterior_of(values, noise_var, own, plan.layers[number].constellation)
        if pooling is None:
            posterior = prior = posterior._replace(variance=np.zeros_like(noise_var))
        else:
            # Dividing the equalizer's own message out of the posterior leaves the next prior.
            mean, variance = posterior
            pooled = variance + pooling * (average(variance) - variance)
            slope = np.minimum(pooled / noise_var, MOST_SLOPE)
            prior = SoftSymbols((mean - slope * values) / (1 - slope), pooled / (1 - slope))
        for grid, data in zip((*out.posteriors, *out.priors), (*posterior, *prior), strict=True):
            plan.set_data([number], grid, data[None])


def posterior_of(
    values: Array, noise_var: Array, llr: Array, constellation: Constellation
) -> SoftSymbols:
    """The mean and the variance [R] of symbols whose bits have the prior LLRs [R, Q] (eq. 35)."""
    levels = constellation.levels.astype(np.float32)
    signs = np.sign(constellation.margins(levels[None, None])[0, :, 0])
    by_axis = llr.reshape(len(llr), -1, 2, 1)
    logits = -((to_pairs(values)[..., None] - levels) ** 2) / noise_var[:, None, None]
    logits -= np.maximum(-by_axis * signs[:, None], 0).sum(axis=1)
    weights = np.exp(np.maximum(logits - logits.max(axis=2, keepdims=True), LEAST_LOG_LIKELIHOOD))
    weights /= weights.sum(axis=2, keepdims=True)
    mean = weights @ levels
    variance = np.sum(weights * (levels - mean[..., None]) ** 2, axis=(1, 2))
    return SoftSymbols(from_pairs(mean), variance)
