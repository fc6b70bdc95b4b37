"""The engine's heavy steps on the native kernels."""

import numpy as np

from fewbit_rx import kernels
from fewbit_rx.kernels.interface import HeldCodes
from fewbit_rx.ofdm.bands import Band
from fewbit_rx.ofdm.steps import GridSteps, Mixture
from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.constellations import Constellation
from fewbit_rx.phy.dequantize import Linearized
from fewbit_rx.phy.equalize import Equalized
from fewbit_rx.runtime.backends.choice import check_backend, obstacle
from fewbit_rx.runtime.inputs.codes import Codes
from fewbit_rx.runtime.sessions import CPU_PROVIDER


class KernelGridSteps(GridSteps):
    name = "native"

    def __init__(self, code: kernels.Kernels) -> None:
        self._kernels, self.instruction_set = code, code.INSTRUCTION_SET

    def _held(self, codes: Codes) -> HeldCodes:
        return self._kernels.Codes(codes.rows, codes.times, codes.bits, codes.width)

    def dequantize(self, codes: Codes, step: Array, mean: Array, variance: Array) -> Linearized:
        found = Linearized(mean, np.empty(variance.shape, np.float32))
        self._kernels.dequantize(self._held(codes), step, mean, variance, *found)
        return found

    def innovation(self, codes: Codes, step: Array, mean: Array, variance: Array) -> Array:
        out = np.empty(variance.shape, np.float32)
        self._kernels.innovation(self._held(codes), step, mean, variance, out)
        return out

    def project(self, band: Band, values: Array) -> Array:
        rows, vectors = values.reshape(-1, values.shape[-1]), band.basis.vectors
        out = np.empty((len(rows), len(vectors)), np.complex64)
        self._kernels.change_basis(rows, vectors, band.ramp, band.span.start, False, out)
        return out.reshape(*values.shape[:-1], -1)

    def expand(self, band: Band, coefficients: Array, out: Array) -> None:
        rows, out = (each.reshape(-1, each.shape[-1]) for each in (coefficients, out))
        self._kernels.change_basis(rows, band.basis.vectors, band.ramp, band.span.start, True, out)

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
        self, spectrum: Array, residual: Array, bins: Array, weights: Array, gain: Array
    ) -> None:
        self._kernels.subtract_residual(spectrum, residual, bins, weights, gain)

    def equalize(
        self, mixture: Mixture, span: slice, iterations: int, damping: float, out: Equalized
    ) -> None:
        self._kernels.equalize_grid(*mixture, span.start, span.stop, iterations, damping, *out)

    def denoise_bits(
        self, values: Array, noise_var: Array, priors: Array, constellation: Constellation
    ) -> tuple[Array, Array]:
        found = np.empty(len(values), np.complex64), np.empty(len(values), np.float32)
        self._kernels.denoise_bits(values, noise_var, priors, constellation.bits_per_axis, *found)
        return found

    def demap(
        self, values: Array, noise_var: Array, constellation: Constellation, tail: float, out: Array
    ) -> None:
        self._kernels.demap(values, noise_var, constellation.bits_per_axis, tail, out)


def grid_steps(backend: str | None) -> GridSteps:
    """The kernels, unless the back end is `onnx` or they cannot run."""
    if check_backend(backend, CPU_PROVIDER) == "onnx" or obstacle(CPU_PROVIDER):
        return GridSteps()
    return KernelGridSteps(kernels.load())
