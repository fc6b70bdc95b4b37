"""Detection in K dimensions, from a Gram matrix and a matched filter (algorithms.md, eq. 9 to 12).

The method is the expectation propagation (EP) of Céspedes et al., IEEE Trans. Commun. 62, 2014.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fewbit_rx.phy.arrays import Array, from_pairs, to_pairs
from fewbit_rx.phy.constellations import Constellation

DAMPING = 0.6
# A symbol's variance is held above this share of its equalised noise. What that leaves of it
# disturbs nobody, and the extrinsic value keeps its digits in float32.
LEAST_VARIANCE = 0.02
LEAST_LOG_LIKELIHOOD = -80.0  # its exponential is still a normal float32
LEAST_GAIN = 1e-4  # of the equalizer, for a user that it cannot see at all


class Equalized(NamedTuple):
    """Four arrays of one shape, with an entry for each symbol."""

    values: Array  # complex: the symbol plus noise, with the other users taken out
    noise_var: Array
    mean: Array  # complex: the symbol's posterior
    variance: Array

    @classmethod
    def empty(cls, shape: tuple[int, ...]) -> "Equalized":
        return cls(*map(np.empty, [shape] * 4, (np.complex64, np.float32) * 2))


def level_likelihoods(values: Array, noise_var: Array, constellation: Constellation) -> Array:
    """[levels, ..., 2]: the likelihood of each axis's levels, over that of the likeliest."""
    levels = constellation.levels.astype(np.float32).reshape(-1, *[1] * (values.ndim + 1))
    logits = -((to_pairs(values) - levels) ** 2) / noise_var[..., None]
    return np.asarray(np.exp(np.maximum(logits - logits.max(axis=0), LEAST_LOG_LIKELIHOOD)))


def denoise(values: Array, noise_var: Array, constellation: Constellation) -> tuple[Array, Array]:
    """The posterior mean and variance of symbols seen in Gaussian noise (eq. 11)."""
    weights = level_likelihoods(values, noise_var, constellation)
    levels, total = constellation.levels.astype(np.float32), weights.sum(axis=0)
    mean, square = (np.tensordot(moment, weights, 1) / total for moment in (levels, levels**2))
    return from_pairs(mean), np.maximum(square - mean**2, 0).sum(axis=-1)


def propagate(
    grams: Array,
    matched: Array,
    phasors: Array,
    denoiser: Callable[[Array, Array], tuple[Array, Array]],
    iterations: int,
    damping: float = DAMPING,
    noise_scale: Array | float = 1.0,
    prior: tuple[Array | float, Array | float] = (0.0, 1.0),
    refined: Array | bool = True,
    own_noise: Array | float = 0.0,
) -> Equalized:
    """For matched [B, K, T] = grams [B, T, K, K] @ (phasors·x) + noise of covariance grams.

    The phasors have unit size, and one iteration is LMMSE. Each user's equalised noise has the
    factor `noise_scale`. Its transmitter adds `own_noise`, which no decision can cancel.
    `prior` is the mean and the variance that each symbol starts with. Only the symbols that are
    `refined` learn from the denoiser between iterations; the others keep their prior.
    """
    diagonal = np.eye(matched.shape[1])
    site_mean, site_var = prior[0] * phasors, (prior[1] + own_noise) * np.ones(matched.shape)
    for _ in range(iterations):
        covariance = np.linalg.inv(grams + diagonal / site_var.mT[..., None])
        marginal = covariance.diagonal(axis1=2, axis2=3).real.mT
        joint = (covariance @ (matched + site_mean / site_var).mT[..., None])[..., 0].mT
        gain = np.maximum(1 - marginal / site_var, LEAST_GAIN)
        extrinsic = (joint - site_mean * marginal / site_var) / gain
        values = (extrinsic * phasors.conj()).astype("c8")
        noise_var = (marginal / gain * noise_scale + own_noise).astype("f4")
        mean, variance = denoiser(values, noise_var)
        # Eq. 12. Damping the site's moments, not its natural parameters, keeps early errors soft.
        most = (1 - LEAST_VARIANCE) * noise_var
        held = np.clip(variance, LEAST_VARIANCE * noise_var, most)
        step = damping * (refined & (variance < most))
        new_mean = (mean * phasors * noise_var - extrinsic * held) / (noise_var - held)
        site_mean = site_mean + step * (new_mean - site_mean)
        site_var = site_var + step * (held * noise_var / (noise_var - held) + own_noise - site_var)
    return Equalized(values, noise_var, mean, variance)
