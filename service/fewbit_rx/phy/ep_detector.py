"""Detection by expectation propagation (EP) on the exact likelihood of the ADC's bins.

Every sample and every symbol has a Gaussian site of its own, and every vector a full covariance,
as in `phy.full_ep`. The symbols' sites are those of Céspedes et al., IEEE Trans. Commun. 62, 2014.
"""

import numpy as np

from fewbit_rx.phy import full_ep
from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.constellations import Constellation
from fewbit_rx.phy.equalize import LEAST_LOG_LIKELIHOOD

ITERATIONS = 11
DAMPING = 0.3  # of the symbols' sites
LEAST_VARIANCE = 0.1  # of a symbol, relative to its equalised noise
MOST_PRODUCTS = 1 << 17  # entries of the channel times vectors at once, which stay in the cache


def ep_detect(
    matrix: Array, q_up: Array, q_low: Array, noise_var: float, constellation: Constellation
) -> tuple[Array, Array, Array]:
    """For one real channel [2N, 2K] and bounds [2N, T].

    Gives the means and the variances [2K, T], and the max-log LLRs [Q/2, 2K, T].
    """
    step = max(1, MOST_PRODUCTS // matrix.size)
    parts = [
        _extrinsic(matrix, q_up[:, t : t + step], q_low[:, t : t + step], noise_var, constellation)
        for t in range(0, q_up.shape[1] or 1, step)
    ]
    value, noise = np.concatenate(parts, axis=2)
    llr = constellation.margins(value[None])[0] * constellation.spacing / noise
    return *_denoise(value, noise, constellation), llr


def _extrinsic(
    matrix: Array, q_up: Array, q_low: Array, noise_var: float, constellation: Constellation
) -> Array:
    """[2, 2K, T]: each symbol's mean and variance without its own prior."""
    sites = full_ep.Sites(matrix.T, q_up.T[None], q_low.T[None])
    for iteration in range(ITERATIONS):
        sites.find_posterior()
        value, noise = sites.cavity()
        sites.update(np.array([noise_var]), iteration)
        if iteration > 1:
            mean, variance = _denoise(value, noise, constellation)
            variance = np.maximum(variance, LEAST_VARIANCE * noise)
            moved = [1 / variance - 1 / noise, mean / variance - value / noise]
            sites.prior += DAMPING * (moved[0] > 0) * (moved - sites.prior)
    sites.find_posterior()
    return np.array([part[0].T for part in sites.cavity()])


def _denoise(value: Array, noise: Array, constellation: Constellation) -> tuple[Array, Array]:
    """The mean and the variance of one axis's level."""
    levels = constellation.levels
    logits = -((value[..., None] - levels) ** 2) / (2 * noise[..., None])
    weights = np.exp(np.maximum(logits - logits.max(axis=-1, keepdims=True), LEAST_LOG_LIKELIHOOD))
    weights /= weights.sum(axis=-1, keepdims=True)
    mean = weights @ levels
    return mean, np.maximum(weights @ levels**2 - mean**2, 0)
