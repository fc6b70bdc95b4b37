"""Channel estimation behind any ADC, by expectation propagation with a site for every sample.

One antenna's pilot samples are r = h·P + z, and each is known only to lie between two bounds. EP
(Minka, UAI 2001) replaces each such bin by a Gaussian site. A clipped sample's site is much weaker
than the others', and clipped samples come in runs. So one precision for all of an antenna's sites,
as the EP graph has, converges slowly there and understates the error by several dB.
"""

from typing import NamedTuple

import numpy as np

from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.dequantize import scores_between

PRIOR_PRECISION = 2.0  # of one real axis of a unit-power channel entry
ITERATIONS, NOISE_ITERATIONS = 8, 16  # with the noise given, and with the noise to learn
DAMPING = 0.8  # from the third iteration on; all sites move at once, and would overshoot
LEAST_SHARE = 1e-4  # of a precision that is left when a site is taken out; float32 needs a floor
NOISE_RANGE = (1e-3, 10.0)  # N0 from 30 to -10 dB
LONGEST_NOISE_STEP = 0.9  # in ln N0


class ChannelPosterior(NamedTuple):
    h: Array  # float32 [B, N, 2K], real and imaginary parts in turn
    h_error_var: Array  # [B], of one complex entry
    noise_var: Array  # [B]


def full_ep(
    matrix: Array, q_up: Array, q_low: Array, noise_var: Array, learn_noise: bool
) -> ChannelPosterior:
    """matrix is the real P [2K, 2T] of `pilot_matrix`, the bounds are [B, N, 2T], and N0 is [B].

    With `learn_noise`, N0 is only the start of a Fisher scoring that runs beside EP.
    """
    matrix = matrix.astype(np.float64)
    precision, natural = np.zeros((2, *q_up.shape))
    for iteration in range(NOISE_ITERATIONS if learn_noise else ITERATIONS):
        mean, covariance = _posterior(matrix, precision, natural)
        marginal = np.sum((covariance @ matrix) * matrix, axis=2)
        kept = np.maximum(1 - precision * marginal, LEAST_SHARE)
        cavity_var, cavity = marginal / kept, (mean @ matrix - marginal * natural) / kept

        total = cavity_var + noise_var[:, None, None] / 2
        deviation = np.sqrt(total)
        first, shrinkage = scores_between((q_up - cavity) / deviation, (q_low - cavity) / deviation)
        slope, curvature = first / deviation, shrinkage / total
        site = curvature / np.maximum(1 - cavity_var * curvature, LEAST_SHARE)
        damping = DAMPING if iteration > 1 else 1.0
        precision += damping * (site - precision)
        natural += damping * (slope + site * (cavity + cavity_var * slope) - natural)
        if learn_noise and iteration:
            noise_var = _rescore(noise_var, slope**2 - curvature)
    mean, covariance = _posterior(matrix, precision, natural)
    error_var = 2 * covariance.diagonal(axis1=2, axis2=3).mean(axis=(1, 2))
    return ChannelPosterior(*(part.astype(np.float32) for part in (mean, error_var, noise_var)))


def _posterior(matrix: Array, precision: Array, natural: Array) -> tuple[Array, Array]:
    """Each antenna's mean [B, N, 2K] and covariance [B, N, 2K, 2K], from its sites [B, N, 2T]."""
    information = (precision[:, :, None] * matrix) @ matrix.T
    covariance = np.linalg.inv(information + PRIOR_PRECISION * np.eye(len(matrix)))
    return (covariance @ (natural @ matrix.T)[..., None])[..., 0], covariance


def _rescore(noise_var: Array, scores: Array) -> Array:
    """One step on ln N0 up the samples' leave-one-out likelihood."""
    scores = scores * (noise_var[:, None, None] / 4)
    move = scores.sum(axis=(1, 2)) / (np.sum(scores**2, axis=(1, 2)) + 1)
    factor = np.exp(move.clip(-LONGEST_NOISE_STEP, LONGEST_NOISE_STEP))
    return np.asarray(np.clip(noise_var * factor, *NOISE_RANGE))
