"""A standard normal variable within a bin (lower, upper], accurate far into the tails."""

import numpy as np
from scipy.special import log_ndtr

from fewbit_rx.phy.arrays import Array

FAR = 1e6  # stands in for infinity, which would give 0·∞


def log_mass(upper: Array, lower: Array) -> Array:
    # Mirrored into the left tail, where the distribution function keeps its digits.
    high, low = log_ndtr(np.minimum(upper, -lower)), log_ndtr(np.minimum(lower, -upper))
    return np.asarray(high + np.log(-np.expm1(low - high)))


def moments(upper: Array, lower: Array) -> tuple[Array, Array]:
    """The mean and the variance."""
    upper, lower = np.minimum(upper, FAR), np.maximum(lower, -FAR)
    normalizer = log_mass(upper, lower) + np.log(2 * np.pi) / 2
    at_upper, at_lower = (np.exp(-0.5 * edge**2 - normalizer) for edge in (upper, lower))
    mean = at_lower - at_upper
    return mean, (1 + lower * at_lower - upper * at_upper - mean**2).clip(1e-9, 1)
