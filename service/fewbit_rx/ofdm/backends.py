"""The OFDM receiver's steps on each back end. It has no network, so `onnx` means plain NumPy."""

from collections.abc import Sequence

import numpy as np

from fewbit_rx import kernels
from fewbit_rx.kernels.interface import HeldCodes
from fewbit_rx.ofdm import steps
from fewbit_rx.ofdm.delays import Band
from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.constellations import Constellation
from fewbit_rx.phy.dequantize import Linearized, dequantize, surprise
from fewbit_rx.phy.equalize import Equalized
from fewbit_rx.runtime.backends.choice import check_backend, obstacle
from fewbit_rx.runtime.inputs.codes import Codes
from fewbit_rx.runtime.sessions import CPU_PROVIDER


class GridSteps:
    """See `ofdm.steps`, `ofdm.delays.Band` and `phy.dequantize`."""

    name = "onnx"
    instruction_set: str | None = None

    def dequantize(
        self, codes: Codes, step: Array, mean: Array, variance: Array, overwrite: bool = False
    ) -> Linearized:
        """With `overwrite`, the samples may take the place of `mean`."""
        return dequantize(codes.unpacked(), codes.bits, step, mean, variance)

    def surprise(self, codes: Codes, step: Array, mean: Array, variance: Array) -> Array:
        return surprise(codes.unpacked(), codes.bits, step, mean, variance)

    def project(self, band: Band, values: Array) -> Array:
        return band.project(values)

    def expand(self, band: Band, coefficients: Array, out: Array) -> None:
        band.expand(coefficients, out)

    def invert(self, matrices: Array) -> Array:
        return steps.invert(matrices)

    def products(
        self, left: Array, right: Array, base: Array | None = None, conjugate: bool = False
    ) -> Array:
        return steps.products(left, right, base, conjugate)

    def subtract_residual(
        self, whole: Array, residual: Array, bins: Array, weights: Array, gain: Array
    ) -> None:
        steps.subtract_residual(whole, residual, bins, weights, gain)

    def equalize(
        self,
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
        return steps.equalize_grid(
            grams, mix, matched, turns, wanted, constellations, noise_scale, iterations, damping
        )

    def demap(
        self, values: Array, noise_var: Array, constellation: Constellation, tail: float, out: Array
    ) -> None:
        """out [R, Q] gets zeros beyond the constellation's own bits."""
        out[:, : constellation.bits_per_symbol] = steps.demap(
            values, noise_var, constellation, tail
        )
        out[:, constellation.bits_per_symbol :] = 0


class KernelGridSteps(GridSteps):
    name = "native"

    def __init__(self, code: kernels.Kernels) -> None:
        self._kernels, self.instruction_set = code, code.INSTRUCTION_SET

    def _held(self, codes: Codes) -> HeldCodes:
        return self._kernels.Codes(codes.rows, codes.times, codes.bits, codes.width)

    def dequantize(
        self, codes: Codes, step: Array, mean: Array, variance: Array, overwrite: bool = False
    ) -> Linearized:
        samples = mean if overwrite else np.empty(mean.shape, "c8")
        found = Linearized(samples, np.empty(variance.shape, "f4"))
        self._kernels.dequantize(self._held(codes), step, mean, variance, *found)
        return found

    def surprise(self, codes: Codes, step: Array, mean: Array, variance: Array) -> Array:
        out = np.empty(variance.shape, np.float32)
        self._kernels.surprise(self._held(codes), step, mean, variance, out)
        return out

    def project(self, band: Band, values: Array) -> Array:
        rows = values.reshape(-1, values.shape[-1])
        out = np.empty((len(rows), len(band.shapes)), np.complex64)
        self._kernels.change_basis(rows, band.shapes, band.turns, band.span.start, False, out)
        return out.reshape(*values.shape[:-1], -1)

    def expand(self, band: Band, coefficients: Array, out: Array) -> None:
        basis = (band.shapes, band.turns, band.span.start)
        self._kernels.change_basis(coefficients, *basis, True, out)

    def invert(self, matrices: Array) -> Array:
        out = np.empty(matrices.shape, np.complex64)
        self._kernels.invert(matrices, out)
        return out

    def products(
        self, left: Array, right: Array, base: Array | None = None, conjugate: bool = False
    ) -> Array:
        out = np.empty((len(left), *right.shape[1:]), np.complex64)
        self._kernels.products(left, right, base, conjugate, out)
        return out

    def subtract_residual(
        self, whole: Array, residual: Array, bins: Array, weights: Array, gain: Array
    ) -> None:
        self._kernels.subtract_residual(whole, residual, bins, weights, gain)

    def equalize(
        self,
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
        means, variances = (np.empty((2, *matched.shape), kind) for kind in ("c8", "f4"))
        depths = np.array([each.bits_per_axis for each in constellations], np.int32)
        problem = (grams, mix, matched, turns, wanted, depths, noise_scale)
        self._kernels.equalize_grid(*problem, iterations, damping, means, variances)
        return Equalized(means[0], variances[0], means[1], variances[1])

    def demap(
        self, values: Array, noise_var: Array, constellation: Constellation, tail: float, out: Array
    ) -> None:
        self._kernels.demap(values, noise_var, constellation.bits_per_axis, tail, out)


def grid_steps(backend: str | None) -> GridSteps:
    """The kernels, unless the back end is `onnx` or they cannot run."""
    if check_backend(backend, CPU_PROVIDER) == "onnx" or obstacle(CPU_PROVIDER):
        return GridSteps()
    return KernelGridSteps(kernels.load())
