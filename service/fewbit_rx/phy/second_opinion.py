"""Detection by expectation propagation, on the vectors that P-DetNet is unsure of.

P-DetNet has one preconditioner for a whole block. That does not suit vectors whose samples differ
much in what they say: under heavy clipping, or where the noise is so weak that only the samples
near a threshold count. Here every sample and every symbol has a Gaussian site of its own, and every
vector a full covariance, as in `phy.full_ep`. It takes ten times as long.
"""

import numpy as np

from fewbit_rx.phy import full_ep
from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.constellations import Constellation
from fewbit_rx.phy.equalize import LEAST_LOG_LIKELIHOOD

# Where P-DetNet makes twice EP's errors: the noise's power over the ADC's, and the step over AGC's.
WEAK_NOISE, HEAVY_CLIPPING = 0.1, 0.5
UNSURE = 3.0  # a vector with no LLR below this holds under a tenth of the errors
# By how much a bit may grow surer than that, or than it was. Under clipping EP is too sure.
SURER = 2.0
ITERATIONS = 11
DAMPING = 0.3  # of the symbols' sites
LEAST_VARIANCE = 0.1  # of a symbol, relative to its equalised noise


def second_opinion(
    matrix: Array,
    q_up: Array,
    q_low: Array,
    noise_var: float,
    constellation: Constellation,
    llr: Array,
) -> tuple[Array, Array, Array]:
    """For one real channel [2N, 2K], bounds [2N, T], and P-DetNet's LLRs [Q/2, 2K, T].

    Gives new means and variances [2K, T], and new LLRs.
    """
    bounds = q_up.T[None], q_low.T[None]
    sites = full_ep.Sites(matrix.T, *bounds)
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
    value, noise = (part[0].T for part in sites.cavity())
    exact = constellation.margins(value[None])[0] * constellation.spacing / noise
    most = np.maximum(UNSURE, abs(llr) * (exact * llr > 0)) + SURER
    return *_denoise(value, noise, constellation), most * np.tanh(exact / most)


def _denoise(value: Array, noise: Array, constellation: Constellation) -> tuple[Array, Array]:
    """The mean and the variance of one axis's level."""
    levels = constellation.levels
    logits = -((value[..., None] - levels) ** 2) / (2 * noise[..., None])
    weights = np.exp(np.maximum(logits - logits.max(axis=-1, keepdims=True), LEAST_LOG_LIKELIHOOD))
    weights /= weights.sum(axis=-1, keepdims=True)
    mean = weights @ levels
    return mean, np.maximum(weights @ levels**2 - mean**2, 0)
