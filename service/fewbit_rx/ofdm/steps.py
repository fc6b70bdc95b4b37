"""The engine's heavy steps in plain NumPy. `native` has a kernel for each."""

from typing import NamedTuple

import numpy as np

from fewbit_rx.ofdm.bands import Band
from fewbit_rx.phy import dequantize
from fewbit_rx.phy.arrays import Array, from_pairs, to_pairs
from fewbit_rx.phy.constellations import OFDM_CONSTELLATIONS, Constellation
from fewbit_rx.phy.demap import demap
from fewbit_rx.phy.equalize import (
    LEAST_LOG_LIKELIHOOD,
    LEAST_VARIANCE,
    Equalized,
    denoise,
    propagate,
)
from fewbit_rx.runtime.inputs.codes import Codes

BY_DEPTH = {each.bits_per_axis: each for each in OFDM_CONSTELLATIONS.values()}


class Mixture(NamedTuple):
    """What the equalizer sees: matched = Gram·(phasors·x) + noise, on each element (eq. 9)."""

    grams: Array  # [P, K, K, F]
    gram_weights: Array  # [P, M]: a symbol's Gram matrix is this sum of `grams`
    matched: Array  # [K, M, F], as are the next two
    prior_mean: Array
    prior_var: Array
    phasors: Array  # complex [K, M], of any size
    depths: Array  # int32 [K]: the bits on an axis of each row's constellation; 0 for a Gaussian
    noise_scale: Array  # [K]


class GridSteps:
    """The engine has no network, so on the `onnx` back end it runs these."""

    name = "onnx"
    instruction_set: str | None = None

    def dequantize(
        self, codes: Codes, step: Array, mean: Array, variance: Array
    ) -> dequantize.Linearized:
        """See `phy.dequantize`, here and for the next. The samples may overwrite `mean`."""
        return dequantize.dequantize(codes.unpacked(), codes.bits, step, mean, variance)

    def innovation(self, codes: Codes, step: Array, mean: Array, variance: Array) -> Array:
        return dequantize.innovation(codes.unpacked(), codes.bits, step, mean, variance)

    def project(self, band: Band, values: Array) -> Array:
        """[..., all subcarriers] to the coefficients [..., D] of the band's part."""
        return np.asarray((values[..., band.span] * band.ramp.conj()) @ band.basis.vectors.T)

    def expand(self, band: Band, coefficients: Array, out: Array) -> None:
        """[..., D] into the band's part of out [..., all subcarriers], which is contiguous."""
        out[..., band.span] = coefficients @ band.basis.vectors * band.ramp

    def invert(self, matrices: Array) -> Array:
        """(I + matrices)⁻¹, of positive semidefinite [B, D, D]."""
        return np.asarray(np.linalg.inv(matrices + np.eye(matrices.shape[1], dtype=np.float32)))

    def products(
        self, left: Array, right: Array, base: Array | None = None, conjugate: bool = False
    ) -> Array:
        """[I, J, F] times [J, L, F] on each subcarrier; with `base` [I, L, F], what that leaves."""
        factors = (left.conj() if conjugate else left, right)
        left, right = (np.ascontiguousarray(np.moveaxis(each, 2, 0)) for each in factors)
        product = np.ascontiguousarray(np.moveaxis(left @ right, 0, 2))
        return product if base is None else np.asarray(base - product)

    def subtract_residual(
        self, spectrum: Array, residual: Array, bins: Array, weights: Array, gain: Array
    ) -> None:
        """spectrum [N, M, size] loses gain [N, M] times weights [size] times the unexplained.

        That is residual [N, M, F] in the bins [F], and all that there is in the others.
        """
        unexplained = spectrum.copy()
        unexplained[..., bins] = residual
        spectrum -= unexplained * (gain[:, :, None] * weights)

    def equalize(
        self, mixture: Mixture, span: slice, iterations: int, damping: float, out: Equalized
    ) -> None:
        """Expectation propagation on some subcarriers, into out [K, M, F] (eq. 10 to 12).

        A symbol with a prior variance of 0, or of a Gaussian row, has its prior for a posterior.
        """
        for symbol in range(mixture.matched.shape[1]):
            for whole, part in zip(
                out, _equalize_symbol(mixture, symbol, span, iterations, damping), strict=True
            ):
                whole[:, symbol, span] = part[0]

    def denoise_bits(
        self, values: Array, noise_var: Array, priors: Array, constellation: Constellation
    ) -> tuple[Array, Array]:
        """The posterior mean and variance [R], given the bits' LLRs priors [R, Q] (eq. 35)."""
        levels = constellation.levels.astype(np.float32)
        signs = np.sign(constellation.margins(levels[None, None])[0, :, 0])
        by_axis = priors.reshape(len(priors), -1, 2, 1)
        logits = -((to_pairs(values)[..., None] - levels) ** 2) / noise_var[:, None, None]
        logits -= np.maximum(-by_axis * signs[:, None], 0).sum(axis=1)
        weights = np.exp(
            np.maximum(logits - logits.max(axis=2, keepdims=True), LEAST_LOG_LIKELIHOOD)
        )
        weights /= weights.sum(axis=2, keepdims=True)
        mean = weights @ levels
        return from_pairs(mean), np.sum(weights * (levels - mean[..., None]) ** 2, axis=(1, 2))

    def demap(
        self, values: Array, noise_var: Array, constellation: Constellation, tail: float, out: Array
    ) -> None:
        """See `phy.demap`. out [R, Q] gets zeros beyond the constellation's own bits."""
        out[:, : constellation.bits_per_symbol] = demap(values, noise_var, constellation, tail)
        out[:, constellation.bits_per_symbol :] = 0


def _equalize_symbol(
    mixture: Mixture, symbol: int, span: slice, iterations: int, damping: float
) -> Equalized:
    grids = (mixture.matched, mixture.prior_mean, mixture.prior_var)
    matched, prior_mean, prior_var = (grid[None, :, symbol, span] for grid in grids)
    phasors, noise_scale = mixture.phasors[:, symbol, None], mixture.noise_scale[:, None]
    gram = np.tensordot(mixture.gram_weights[:, symbol], mixture.grams[..., span], 1)
    gram = np.moveaxis(gram, 2, 0) * (phasors.conj() * phasors.T)
    refined = (prior_var > 0) & (mixture.depths > 0)[:, None]

    def denoiser(values: Array, noise_var: Array) -> tuple[Array, Array]:
        mean, variance = prior_mean.copy(), prior_var.copy()
        for row in np.flatnonzero(mixture.depths):
            found = denoise(values[:, row], noise_var[:, row], BY_DEPTH[mixture.depths[row]])
            mean[:, row], variance[:, row] = found
        return np.where(refined, mean, prior_mean), np.where(refined, variance, prior_var)

    least = LEAST_VARIANCE / (gram.diagonal(axis1=1, axis2=2).real.T + LEAST_VARIANCE)
    options = (
        iterations,
        damping,
        noise_scale,
        (prior_mean, np.maximum(prior_var, least)),
        refined,
    )
    return propagate(gram, matched * phasors.conj(), np.ones(1), denoiser, *options)
