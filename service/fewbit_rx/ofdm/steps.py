"""The loop's dear steps on a grid, as plain functions. The kernels have a twin of each."""

from collections.abc import Sequence

import numpy as np

from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.constellations import Constellation
from fewbit_rx.phy.equalize import Equalized, denoise, level_logits, propagate


def products(left: Array, right: Array, base: Array | None, conjugate: bool) -> Array:
    """[I, J, F] times [J, L, F] on each subcarrier; with `base` [I, L, F], what that leaves."""
    left, right = (
        np.ascontiguousarray(np.moveaxis(factor, 2, 0))
        for factor in (left.conj() if conjugate else left, right)
    )
    product = np.ascontiguousarray(np.moveaxis(left @ right, 0, 2))
    return product if base is None else np.asarray(base - product)


def invert(matrices: Array) -> Array:
    """(I + matrices)⁻¹, of positive semidefinite [K, D, D]."""
    return np.asarray(np.linalg.inv(matrices + np.eye(matrices.shape[1], dtype=np.float32)))


def subtract_residual(
    whole: Array, residual: Array, bins: Array, weights: Array, gain: Array
) -> None:
    """whole [N, M, size] loses gain [N, M] times weights [size] times what was not explained.

    That is residual [N, M, F] in the bins [F], and all that there is in the others.
    """
    errors = whole.copy()
    errors[..., bins] = residual
    whole -= errors * (gain[:, :, None] * weights)


def denoise_each(
    values: Array, noise_var: Array, constellations: Sequence[Constellation]
) -> tuple[Array, Array]:
    """Posterior means and variances [K, ...], with a constellation for each user."""
    means, variances = zip(*map(denoise, values, noise_var, constellations), strict=True)
    return np.stack(means), np.stack(variances)


def equalize_grid(
    grams: Array,
    mix: Array,
    matched: Array,
    turns: Array,
    wanted: Array,
    constellations: Sequence[Constellation],
    noise_scale: Array,
    iterations: int,
    damping: float,
) -> Equalized:
    """Expectation propagation on matched [K, M, F]; see `phy.equalize`.

    Symbol m has the Gram matrices grams [P, K, K, F], summed with the weights mix [P, m]. turns
    is [K, M], and noise_scale [K]. Symbols not wanted [M] get means of 0 and variances of 1.
    """

    def denoiser(values: Array, noise_var: Array) -> tuple[Array, Array]:
        mean, variance = denoise_each(values[0], noise_var[0], constellations)
        return mean[None], variance[None]

    means, variances = np.zeros((2, *matched.shape), "c8"), np.ones((2, *matched.shape), "f4")
    found = Equalized(means[0], variances[0], means[1], variances[1])
    for symbol in np.flatnonzero(wanted):
        gram = np.moveaxis(np.tensordot(mix[:, symbol], grams, 1), 2, 0)
        seen = (matched[None, :, symbol], turns[:, symbol, None])
        row = propagate(gram, *seen, denoiser, iterations, damping, noise_scale[:, None])
        for whole, part in zip(found, row, strict=True):
            whole[:, symbol] = part[0]
    return found


def demap(values: Array, noise_var: Array, constellation: Constellation, tail: float) -> Array:
    """ln P(0)/P(1), [R, Q], of symbols [R] in Gaussian noise.

    Real noise has heavier tails, so an LLR beyond `tail` grows only as its square root.
    """
    logits = level_logits(values, noise_var, constellation)
    weights = np.exp(np.maximum(logits - logits.max(axis=0), -80))
    ones = constellation.margins(constellation.levels[None, None])[0, :, 0] < 0
    llr = np.stack([np.log(weights[~one].sum(0) / weights[one].sum(0)) for one in ones], axis=1)
    return np.asarray(llr / np.sqrt(1 + abs(llr) / tail)).reshape(len(values), -1)
