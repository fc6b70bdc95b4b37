"""The Bussgang linearisation y = A·x + n of a quantized Gaussian signal, in real form.

The paper prints the complex-valued constants beside real-valued covariances; these are the real
ones.
"""

import math
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from fewbit_rx.phy.adc import UNIT_STEP, levels, thresholds
from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.thresholds import bin_centroids, bin_chances

LEAST_GAIN = 1e-6  # so that an antenna without comparators still has a covariance
_erfc = np.vectorize(math.erfc, otypes=[float])


def gain(variance: Array, bits: int, step: ArrayLike) -> Array:
    """E[Q(r)·r] / E[r²] for a real Gaussian r of the given variance."""
    ratio = np.asarray(step / np.sqrt(variance))
    density = np.exp(-0.5 * (ratio[..., None] * thresholds(bits)) ** 2).sum(axis=-1)
    return np.asarray(ratio * density / math.sqrt(2 * math.pi))


def distortion_power(variance: Array, bits: int, step: ArrayLike) -> Array:
    """E[Q(r)²] - gain²·variance, exactly."""
    ratio = np.asarray(step / np.sqrt(2 * variance))
    outer = thresholds(bits)[2 ** (bits - 1) :]
    # Crossing the threshold i·Δ raises Q(r)² by 2i·Δ².
    power = np.square(step) * (0.25 + (2 * outer * _erfc(ratio[..., None] * outer)).sum(axis=-1))
    return np.asarray(power - gain(variance, bits, step) ** 2 * variance)


def mean_squares(codes: Array, bits: int) -> Array:
    """[B], in steps: that of the levels of the codes [B, ...]."""
    squares = levels(np.arange(2**bits), bits, 1) ** 2
    return np.asarray(squares[codes].reshape(len(codes), -1).mean(axis=1))


def deviation_of_codes(mean_square: Array, bits: int) -> Array:
    """In steps: that of the Gaussian input whose levels have this mean square."""
    return np.asarray(np.interp(mean_square, *_squares_by_deviation(bits)))


def input_deviation(codes: Array, bits: int) -> Array:
    """The same, [B], from the codes [B, ...]."""
    return deviation_of_codes(mean_squares(codes, bits), bits)


@cache
def _squares_by_deviation(bits: int) -> tuple[Array, Array]:
    deviations = np.geomspace(0.1, 100, 60)
    above = _erfc(thresholds(bits) / (deviations[:, None] * math.sqrt(2))) / 2
    chances = -np.diff(above, prepend=1, append=0)
    return chances @ levels(np.arange(2**bits), bits, 1) ** 2, deviations


@cache
def efficiency(bits: int) -> float:
    """The share of the output's power that follows the input linearly, under gain control.

    >>> round(efficiency(1), 4)
    0.6366
    """
    unit = np.ones(())
    linear = gain(unit, bits, UNIT_STEP[bits]) ** 2
    return float(linear / (linear + distortion_power(unit, bits, UNIT_STEP[bits])))


def linearize(
    matrix: Array, noise_var: ArrayLike, bits: int, step: ArrayLike
) -> tuple[Array, Array]:
    """Linearise y = Q(matrix·x + z), for x of covariance I/2 and z of covariance N0·I/2.

    matrix is [B, M, D]; noise_var (N0) and step are scalars or [B]. Returns A [B, M, D] and the
    covariance of n: [B, M, M] by the arcsine law at one bit, otherwise its diagonal [B, M].
    """
    matrix = matrix.astype(np.float64)
    noise, step = np.reshape(noise_var, (-1, 1)) / 2, np.reshape(step, (-1, 1))
    variance = np.einsum("bmd,bmd->bm", matrix, matrix) / 2 + noise
    gains = gain(variance, bits, step)
    effective = gains[..., None] * matrix
    if bits > 1:
        return effective, gains**2 * noise + distortion_power(variance, bits, step)
    unit = matrix / np.sqrt(2 * variance)[..., None]
    correlation = (unit @ unit.mT).clip(-1, 1)
    covariance = np.arcsin(correlation) - correlation
    # The noise makes each sample's correlation with itself 1.
    np.einsum("bmm->bm", covariance)[:] = math.pi / 2 - 1 + noise / variance
    return effective, covariance * (step[..., None] ** 2 / (2 * math.pi))


def linearize_at(matrix: Array, noise_var: Array, thresholds: Array) -> tuple[Array, Array, Array]:
    """`linearize` for a channel [B, 2N, D] behind any thresholds, with a diagonal covariance.

    Each code stands for the centroid of its bin, which makes y unbiased and its power the gain
    times the input's. The third result is that table of levels, [B, N, 2, 2^b].
    """
    noise = np.reshape(noise_var, (-1, 1)) / 2
    variance = np.einsum("bmd,bmd->bm", matrix, matrix, dtype=np.float64) / 2 + noise
    deviation = np.sqrt(variance).reshape(len(matrix), -1, 2, 1)
    centroids = bin_centroids(thresholds / deviation)
    gains = np.sum(bin_chances(thresholds / deviation) * centroids**2, axis=-1)
    gains = gains.reshape(variance.shape).clip(LEAST_GAIN, 1)
    covariance = gains**2 * noise + gains * (1 - gains) * variance
    return gains[..., None] * matrix, covariance, centroids * deviation


def matched_filter(effective: Array, covariance: Array) -> Array:
    """Aᵀ·Σ⁻¹, [B, D, M], for the two results of `linearize`."""
    if covariance.ndim == 2:
        return np.asarray((effective / covariance[..., None]).mT)
    return np.linalg.solve(covariance, effective).mT


def b_detnet_weights(
    channel: Array, noise_var: ArrayLike, bits: int, step: ArrayLike
) -> tuple[Array, Array]:
    """B-DetNet's float32 weights A [B, 2N, 2K] and Aᵀ·Σ⁻¹ [B, 2K, 2N], from a real channel.

    Σ is scaled so that Aᵀ·Σ⁻¹·A has a mean diagonal of N/(N + K). That leaves the objective's
    minimum where it is, and lets one set of steps serve every antenna count.
    """
    return scaled_weights(*linearize(channel, noise_var, bits, step))


def scaled_weights(effective: Array, covariance: Array) -> tuple[Array, Array]:
    """The same, from the two results of `linearize`."""
    matched = matched_filter(effective, covariance)
    rows, columns = effective.shape[1:]
    diagonal = np.einsum("bdm,bmd->b", matched, effective) / columns
    matched = matched * (rows / (rows + columns) / (diagonal + 1e-30))[:, None, None]
    return effective.astype(np.float32), matched.astype(np.float32, order="C")
