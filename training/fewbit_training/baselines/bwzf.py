"""Bussgang weighted zero forcing: samples in bins with less distortion count for more."""

import numpy as np

from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.bussgang import gain
from fewbit_training.baselines.observation import PRIOR_VAR, Observation
from fewbit_training.baselines.truncated_normal import moments


def bin_distortion(seen: Observation) -> tuple[Array, Array]:
    """Each row's gain [G, M, 1], and E[(y - gain·r)² | bin] of each sample [G, M, S]."""
    variance = PRIOR_VAR * np.sum(seen.matrix**2, axis=2, keepdims=True) + seen.noise_var / 2
    gains, spread = gain(variance, seen.bits, seen.step), np.sqrt(variance)
    mean, within = moments(*(bound / spread for bound in seen.bounds))
    return gains, (seen.levels - gains * spread * mean) ** 2 + gains**2 * variance * within


def bwzf(seen: Observation) -> Array:
    gains, distortion = bin_distortion(seen)
    weights = 1 / (gains**2 * seen.noise_var / 2 + distortion)
    groups, _, size = seen.matrix.shape
    normal = ((weights * gains**2).mT @ seen.row_products()).reshape(groups, -1, size, size)
    target = (weights * gains * seen.levels).mT @ seen.matrix
    return np.linalg.solve(normal + 1e-9 * np.eye(size), target[..., None])[..., 0].mT
