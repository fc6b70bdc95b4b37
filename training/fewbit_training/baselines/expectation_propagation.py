"""Expectation propagation with the exact likelihood: close to Bayes-optimal for both tasks."""

import numpy as np

from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.constellations import Constellation
from fewbit_training.baselines.observation import PRIOR_VAR, Observation
from fewbit_training.baselines.truncated_normal import moments

ITERATIONS = 12
SAMPLE_DAMPING = 0.7
SYMBOL_DAMPING = 0.3
Sites = tuple[Array, Array]  # precisions, and precisions times means


def expectation_propagation(seen: Observation, constellation: Constellation | None = None) -> Array:
    """The posterior mean, under a Gaussian prior or a uniform one on `constellation`.

    Every sample and every symbol has its own Gaussian site, and every column a full covariance.
    """
    matrix, products = seen.matrix, seen.row_products()
    upper, lower = (bound.mT for bound in seen.bounds)
    shape = (*upper.shape[:2], matrix.shape[2])
    samples: Sites = (np.zeros_like(upper), np.zeros_like(upper))
    prior: Sites = (np.full(shape, 1 / PRIOR_VAR), np.zeros(shape))
    mean, covariance = np.zeros(shape), PRIOR_VAR * np.eye(shape[2]) * np.ones((*shape, 1))
    estimate = mean
    for iteration in range(ITERATIONS):
        spread = covariance.reshape(*shape[:2], -1) @ products.mT
        cavity = _cavity(mean @ matrix.mT, spread, samples)
        update = _sample_sites(*cavity, upper, lower, seen.noise_var / 2)
        samples = _blend(samples, update, SAMPLE_DAMPING if iteration else 1.0)
        precision = (samples[0] @ products).reshape(covariance.shape)
        np.einsum("gsdd->gsd", precision)[...] += prior[0]
        covariance = np.linalg.inv(precision)
        estimate = mean = (covariance @ (samples[1] @ matrix + prior[1])[..., None])[..., 0]
        if constellation and iteration:
            cavity = _cavity(mean, np.einsum("gsdd->gsd", covariance), prior)
            estimate, update = _symbol_sites(*cavity, constellation.levels, prior)
            prior = _blend(prior, update, SYMBOL_DAMPING)
    return estimate.mT


def _cavity(mean: Array, variance: Array, sites: Sites) -> tuple[Array, Array]:
    """The mean and variance without each value's own site."""
    kept = np.maximum(1 - sites[0] * variance, 1e-9)
    return (mean - variance * sites[1]) / kept, np.maximum(variance / kept, 1e-12)


def _sample_sites(mean: Array, variance: Array, upper: Array, lower: Array, noise: float) -> Sites:
    total = variance + noise
    spread = np.sqrt(total)
    shift, within = moments((upper - mean) / spread, (lower - mean) / spread)
    slope, curvature = shift / spread, (1 - within) / total
    precision = curvature / (1 - variance * curvature)
    return precision, slope + precision * (mean + variance * slope)


def _symbol_sites(mean: Array, variance: Array, levels: Array, old: Sites) -> tuple[Array, Sites]:
    """Also gives the posterior means. A site that would turn negative stays as it is."""
    logits = -((levels[:, None, None, None] - mean) ** 2) / (2 * variance)
    weights = np.exp(logits - logits.max(axis=0))
    weights /= weights.sum(axis=0)
    posterior = np.tensordot(levels, weights, 1)
    doubt = np.maximum(np.tensordot(levels**2, weights, 1) - posterior**2, 0.1 * variance)
    precision, natural = 1 / doubt - 1 / variance, posterior / doubt - mean / variance
    valid = precision > 0
    return posterior, (np.where(valid, precision, old[0]), np.where(valid, natural, old[1]))


def _blend(old: Sites, new: Sites, share: float) -> Sites:
    return old[0] + share * (new[0] - old[0]), old[1] + share * (new[1] - old[1])
