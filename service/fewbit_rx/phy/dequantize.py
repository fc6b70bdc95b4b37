"""What a code says of the ADC's input, given a Gaussian prior on it (algorithms.md, eq. 5 to 7)."""

from typing import NamedTuple

import numpy as np

from fewbit_rx.phy.adc import bin_bounds
from fewbit_rx.phy.arrays import Array, from_pairs, to_pairs
from fewbit_rx.phy.thresholds import bounds_at

FARTHEST = 3.5  # standard deviations; a bin further out is moved in, which tames outliers
WIDEST = 8  # standard deviations, which stand for infinity
LEAST_MASS = 1e-6  # of a bin: the error of the series below
LEAST_CURVATURE = 1e-3  # codes that say nothing give an error 30 dB above the prior's
FITTED_RANGE = (0.3, 5)  # of an innovation that is believed; the next round goes on from there
FITTING_STEP = 1.3  # the innovation falls more slowly than the prior's variance rises
PRIOR_VARIANCES = (1e-5, 1e3)  # from 50 dB below the ADC's input, to knowing nothing
_ERF_SCALE = 0.23164189
_ERF_SERIES = (1.061405429, -1.453152027, 1.421413741, -0.284496736, 0.254829592)


class Linearized(NamedTuple):
    """The codes as the ADC's input plus an independent Gaussian error."""

    samples: Array  # complex64 [B, N, T]
    error_var: Array  # [B, N]


def bin_scores(
    codes: Array,
    bits: int,
    step: Array,
    mean: Array,
    variance: Array,
    thresholds: Array | None = None,
) -> tuple[Array, Array]:
    """E[ξ] and 1 - Var[ξ] given each code, for the input ξ standardised by its prior.

    codes and both results are [B, N, T, 2]; step is [B]. The prior's mean is complex [B, N, T],
    and its variance, of I and Q together, broadcasts against that. Thresholds, as in
    `phy.thresholds`, replace the step.
    """
    centre, per_deviation = to_pairs(mean), np.sqrt(2 / variance, dtype=np.float32)[..., None]
    if thresholds is None:
        q_up, q_low = bin_bounds(codes, bits, step[:, None, None, None])
    else:
        q_up, q_low = bounds_at(codes, thresholds)
    return scores_between((q_up - centre) * per_deviation, (q_low - centre) * per_deviation)


def scores_between(upper: Array, lower: Array) -> tuple[Array, Array]:
    """E[ξ] and 1 - Var[ξ], for a standard normal ξ that lies in (lower, upper]."""
    shift = np.maximum(lower - FARTHEST, 0) - np.maximum(-upper - FARTHEST, 0)
    upper, lower = (upper - shift).clip(-WIDEST, WIDEST), (lower - shift).clip(-WIDEST, WIDEST)
    at_upper, at_lower = np.exp(-0.5 * upper * upper), np.exp(-0.5 * lower * lower)
    mass = _error_function(upper, at_upper) - _error_function(lower, at_lower)
    per_mass = (2 / np.pi) ** 0.5 / np.maximum(mass, LEAST_MASS)
    first = (at_lower - at_upper) * per_mass
    return first, (first * first - (lower * at_lower - upper * at_upper) * per_mass).clip(0, 1)


def _error_function(x: Array, density: Array) -> Array:
    """erf(x/√2) by formula 7.1.26 of Abramowitz and Stegun, given exp(-x²/2)."""
    t = 1 / (1 + _ERF_SCALE * abs(x))
    series = np.zeros_like(t)
    for coefficient in _ERF_SERIES:
        series = (series + coefficient) * t
    return np.asarray(np.copysign(1 - series * density, x))


def dequantize(
    codes: Array,
    bits: int,
    step: Array,
    mean: Array,
    variance: Array,
    thresholds: Array | None = None,
) -> Linearized:
    """The extrinsic samples, with a prior variance for each antenna, [B, N].

    With a mean of zero this is Bussgang's model, divided by its gain.
    """
    first, curvature = bin_scores(codes, bits, step, mean, variance[:, :, None], thresholds)
    share = np.maximum(curvature.mean(axis=(2, 3)), LEAST_CURVATURE)
    samples = mean + from_pairs(first) * (np.sqrt(variance / 2) / share)[:, :, None]
    return Linearized(samples.astype(np.complex64), variance * (1 / share - 1))


def refitted(variance: Array, innovation: Array) -> Array:
    """The prior's variance, a step nearer to where the innovation is 1 (eq. 7)."""
    factor = innovation.clip(*FITTED_RANGE) ** FITTING_STEP
    return np.asarray(np.clip(variance * factor, *PRIOR_VARIANCES))


def innovation(codes: Array, bits: int, step: Array, mean: Array, variance: Array) -> Array:
    """[B, N]: the power of the normalised innovations, `dequantize` less the prior (eq. 7).

    It is 1 where the prior's variance is right. mean may go on after the codes' end.
    """
    prior = (mean[..., : codes.shape[2]], variance[:, :, None])
    first, curvature = bin_scores(codes, bits, step, *prior)
    share = np.maximum(curvature.mean(axis=(2, 3)), LEAST_CURVATURE)
    return np.asarray(np.mean(first**2, axis=(2, 3)) / share)
