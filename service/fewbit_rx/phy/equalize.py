"""Detection in K dimensions, from a Gram matrix and a matched filter: expectation propagation."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from fewbit_rx.phy.arrays import Array, from_pairs, to_pairs
from fewbit_rx.phy.constellations import Constellation

DAMPING = 0.6
LEAST_VARIANCE = 0.02  # of a symbol's posterior, as a share of its equalised noise


class Equalized(NamedTuple):
    """Each is [B, K, T]."""

    values: Array  # complex: the symbol plus noise, with the other users taken out
    noise_var: Array
    mean: Array  # complex: the symbol's posterior
    variance: Array


def level_logits(values: Array, noise_var: Array, constellation: Constellation) -> Array:
    """Log-likelihoods [levels, ..., 2] of each axis's levels, for complex values [...]."""
    levels = constellation.levels.astype(np.float32).reshape(-1, *[1] * (values.ndim + 1))
    return np.asarray(-((to_pairs(values) - levels) ** 2) / noise_var[..., None])


def denoise(values: Array, noise_var: Array, constellation: Constellation) -> tuple[Array, Array]:
    """The posterior mean and variance of symbols seen in Gaussian noise."""
    logits = level_logits(values, noise_var, constellation)
    weights = np.exp(np.maximum(logits - logits.max(axis=0), -80))
    levels, total = constellation.levels.astype(np.float32), weights.sum(axis=0)
    mean, square = (np.tensordot(moment, weights, 1) / total for moment in (levels, levels**2))
    return from_pairs(mean), np.maximum(square - mean**2, 0).sum(axis=-1)


def equalize(
    gram: Array, matched: Array, turns: Array, constellation: Constellation, iterations: int
) -> Equalized:
    """For matched [B, K, T] = gram [B, K, K] @ (turns·x) + noise of covariance gram.

    turns [B, K, T] are unit phasors. One iteration is LMMSE.
    """
    denoiser = partial(denoise, constellation=constellation)
    return propagate(gram[:, None], matched, turns, denoiser, iterations)


def propagate(
    grams: Array,
    matched: Array,
    turns: Array,
    denoiser: Callable[[Array, Array], tuple[Array, Array]],
    iterations: int,
    damping: float = DAMPING,
    noise_scale: Array | float = 1.0,
) -> Equalized:
    """The same with grams [B, T, K, K], and a factor [K, 1] on each user's equalised noise."""
    diagonal = np.eye(matched.shape[1])
    precision, natural = np.ones(matched.shape), np.zeros(matched.shape, complex)
    for _ in range(iterations):
        covariance = np.linalg.inv(grams + precision.mT[..., None] * diagonal)
        marginal = covariance.diagonal(axis1=2, axis2=3).real.mT
        joint = (covariance @ (matched + natural).mT[..., None])[..., 0].mT
        noise_var = marginal / np.maximum(1 - precision * marginal, 1e-4)
        cavity = noise_var * (joint / marginal - natural)
        values = (cavity * turns.conj()).astype("c8")
        noise_var = (noise_var * noise_scale).astype("f4")
        mean, variance = denoiser(values, noise_var)
        held = np.clip(variance, LEAST_VARIANCE * noise_var, (1 - LEAST_VARIANCE) * noise_var)
        # Damping the site's mean and variance, not their natural forms, keeps early errors soft.
        site_var = held * noise_var / (noise_var - held)
        site = site_var * (mean * turns / held - cavity / noise_var)
        site, site_var = (
            np.where(variance < (1 - LEAST_VARIANCE) * noise_var, old + damping * (new - old), old)
            for old, new in ((natural / precision, site), (1 / precision, site_var))
        )
        precision, natural = 1 / site_var, site / site_var
    return Equalized(values, noise_var, mean, variance)


def bit_llr(values: Array, noise_var: Array, constellation: Constellation) -> Array:
    """Max-log ln P(0)/P(1) as real rows [B, Q/2, 2K, T], from values and noise_var [B, K, T]."""
    logits = level_logits(values, noise_var, constellation)
    ones = constellation.margins(constellation.levels[None, None])[0, :, 0] < 0
    llr = np.stack([logits[~one].max(axis=0) - logits[one].max(axis=0) for one in ones], axis=1)
    return np.asarray(llr.swapaxes(3, 4).reshape(*llr.shape[:2], -1, llr.shape[3]))
