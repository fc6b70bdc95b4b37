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


class Sites:
    """Real vectors [B, N, D] that a matrix [D, S] takes into bins [B, N, S].

    `samples` and `prior` hold precisions, and precisions times means.
    """

    def __init__(self, matrix: Array, q_up: Array, q_low: Array) -> None:
        self._matrix, self._bounds = matrix.astype(np.float64), (q_up, q_low)
        self.samples = np.zeros((2, *q_up.shape))
        self.prior = np.zeros((2, *q_up.shape[:2], len(matrix)))
        self.prior[0] = PRIOR_PRECISION

    def find_posterior(self) -> None:
        matrix, (precision, natural) = self._matrix, self.samples
        information = (precision[:, :, None] * matrix) @ matrix.T
        self._covariance = np.linalg.inv(
            information + self.prior[0][..., None] * np.eye(len(matrix))
        )
        self.mean = (self._covariance @ (natural @ matrix.T + self.prior[1])[..., None])[..., 0]
        self.variance = self._covariance.diagonal(axis1=2, axis2=3)

    def cavity(self) -> tuple[Array, Array]:
        """Each unknown's mean and variance without its own prior."""
        return _without(self.prior, self.mean, self.variance)

    def update(self, noise_var: Array, iteration: int) -> Array:
        """Move the samples' sites. Gives twice their log-likelihoods' slopes in the noise."""
        marginal = np.sum((self._covariance @ self._matrix) * self._matrix, axis=2)
        cavity, cavity_var = _without(self.samples, self.mean @ self._matrix, marginal)
        total = cavity_var + noise_var[:, None, None] / 2
        deviation = np.sqrt(total)
        first, shrinkage = scores_between(*((bound - cavity) / deviation for bound in self._bounds))
        slope, curvature = first / deviation, shrinkage / total
        site = curvature / np.maximum(1 - cavity_var * curvature, LEAST_SHARE)
        moved = np.array([site, slope + site * (cavity + cavity_var * slope)])
        self.samples += (DAMPING if iteration > 1 else 1) * (moved - self.samples)
        return np.asarray(slope**2 - curvature)


def full_ep(
    matrix: Array, q_up: Array, q_low: Array, noise_var: Array, learn_noise: bool
) -> ChannelPosterior:
    """matrix is the real P [2K, 2T] of `pilot_matrix`, the bounds are [B, N, 2T], and N0 is [B].

    With `learn_noise`, N0 is only the start of a Fisher scoring that runs beside EP.
    """
    sites = Sites(matrix, q_up, q_low)
    for iteration in range(NOISE_ITERATIONS if learn_noise else ITERATIONS):
        sites.find_posterior()
        scores = sites.update(noise_var, iteration)
        if learn_noise and iteration:
            noise_var = _rescore(noise_var, scores)
    sites.find_posterior()
    found = (sites.mean, 2 * sites.variance.mean(axis=(1, 2)), noise_var)
    return ChannelPosterior(*(part.astype(np.float32) for part in found))


def _without(sites: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
    kept = np.maximum(1 - sites[0] * variance, LEAST_SHARE)
    return (mean - variance * sites[1]) / kept, variance / kept


def _rescore(noise_var: Array, scores: Array) -> Array:
    """One step on ln N0 up the samples' leave-one-out likelihood."""
    scores = scores * (noise_var[:, None, None] / 4)
    move = scores.sum(axis=(1, 2)) / (np.sum(scores**2, axis=(1, 2)) + 1)
    factor = np.exp(move.clip(-LONGEST_NOISE_STEP, LONGEST_NOISE_STEP))
    return np.asarray(np.clip(noise_var * factor, *NOISE_RANGE))
