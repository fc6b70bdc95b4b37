"""The reference back end: every network as its exported graph, on ONNX Runtime.

The steps that have no weights and no graph run in NumPy.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from fewbit_rx.phy.adc import UNIT_STEP, levels
from fewbit_rx.phy.arrays import Array, pairs_to_rows, real_matrix, to_pairs, to_rows
from fewbit_rx.phy.bussgang import b_detnet_weights
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.phy.loop.dequantize import Linearized, dequantize
from fewbit_rx.phy.loop.equalize import Equalized, equalize
from fewbit_rx.phy.loop.harmonics import Harmonics, fourth_harmonics, ring_weights
from fewbit_rx.phy.loop.survey import Survey, survey
from fewbit_rx.phy.pilots import pilot_modes
from fewbit_rx.runtime.backends.interface import (
    Detector,
    Fit,
    Observed,
    Posterior,
    Propagator,
    sample_bounds,
)
from fewbit_rx.runtime.inputs.codes import Codes
from fewbit_rx.runtime.inputs.conditions import Conditions
from fewbit_rx.runtime.outputs import SOFT_METHOD, Outputs, Soft
from fewbit_rx.runtime.sessions import Graph


def antenna_bounds(codes: Array, bits: int, step: Array) -> list[Array]:
    """Codes [B, N, T, 2] and steps [B] to (q_up, q_low) with one row an antenna, [B, N, 2T]."""
    return [_by_antenna(bound) for bound in sample_bounds(codes, bits, step)]


def _by_antenna(bound: Array) -> Array:
    return bound.reshape(len(bound), -1, 2 * bound.shape[2])


@dataclass(frozen=True)
class GraphDetector:
    run: Callable[[Observed], list[Array]]

    def soft(self, data: Observed) -> Soft:
        return Soft(*self.run(data))

    def write(
        self,
        data: Observed,
        out: Outputs,
        blocks: slice,
        times: slice,
        llr_scale: Array | None,
        keep: int = 0,
    ) -> Soft | None:
        out.store(blocks, times, soft := self.soft(data), llr_scale)
        x_var = None if soft.x_var is None else soft.x_var[:, :, :keep]
        return Soft(soft.x[:, :, :keep], x_var) if keep else None


class OnnxBackend:
    name = "onnx"
    instruction_set: str | None = None  # ONNX Runtime chooses its own

    def __init__(self, graphs: Mapping[str, Graph]) -> None:
        self._graphs = graphs

    def slice_scale(self, method: str) -> int:
        return 1

    def estimate(self, pilot_kind: str, training: Observed) -> Array:
        graph = self._graphs[f"fbm-cenet-{pilot_kind}"]
        (h,) = graph(*map(_by_antenna, training.bounds), training.at.snr_db)
        return h.view(np.complex64)

    def propagator(self, pilot: Array) -> Propagator:
        modes = pilot_modes(pilot[None])

        def propagate(codes: Codes, noise_var: Array, step: Array, learn_noise: bool) -> Posterior:
            graph = self._graphs["snr-estimator" if learn_noise else "ep-estimator"]
            bounds = antenna_bounds(codes.unpacked(), codes.bits, np.ones(1))
            unit_step = np.array(UNIT_STEP[codes.bits], np.float32)
            h, *figures = graph(*modes, *bounds, noise_var, step, unit_step)
            return Posterior(h.view(np.complex64), *figures)

        return propagate

    def detector(
        self, method: str, modulation: str, h: Array, at: Conditions, h_error_var: Array
    ) -> Detector:
        graph, matrix = self._graphs[f"{method}-{modulation}"], real_matrix(h)
        if method == SOFT_METHOD:
            noise = (at.noise_var, at.step, h_error_var)
            return GraphDetector(lambda data: graph(matrix, *data.bounds, *noise))
        if method == "fbm-detnet":
            return GraphDetector(lambda data: _by_snr(graph, [matrix, *data.bounds], at.snr_db))
        weights = b_detnet_weights(matrix, at.noise_var + at.users * h_error_var, at.bits, at.step)

        def b_detnet(data: Observed) -> list[Array]:
            y = levels(pairs_to_rows(data.codes.unpacked()), at.bits, at.step[:, None, None])
            return _by_snr(graph, [*weights, y.astype(np.float32)], at.snr_db)

        return GraphDetector(b_detnet)

    def refine(self, pilot: Array, training: Observed, data: Observed, soft: Soft, fit: Fit) -> Fit:
        assert soft.x_var is not None
        pairs = zip(training.bounds, data.bounds, strict=True)
        bounds = (_by_antenna(np.concatenate(pair, axis=2)) for pair in pairs)
        rows = to_pairs(fit.h).reshape(*fit.h.shape[:2], -1)
        noise = (data.at.noise_var, data.at.step, fit.h_error_var)
        h, h_detect, error_var, scale = self._graphs["refiner"](
            rows, to_rows(pilot)[None], soft.x, soft.x_var, *bounds, *noise
        )
        return Fit(h.view(np.complex64), h_detect.view(np.complex64), error_var, scale)

    def survey(
        self, data: Observed, h: Array, soft: Soft, h_error_var: Array, stride: int = 1
    ) -> Survey:
        at, some = data.at, slice(None, None, stride)
        x_var = np.zeros_like(soft.x) if soft.x_var is None else soft.x_var
        codes = data.codes[some].during(slice(soft.x.shape[2])).unpacked()
        noise = (at.noise_var[some], h_error_var[some])
        return survey(codes, at.bits, at.step[some], h[some], soft.x[some], x_var[some], *noise)

    def harmonics(self, data: Observed, h: Array, modulation: str) -> Harmonics:
        codes, at = data.codes.unpacked(), data.at
        return fourth_harmonics(codes, at.bits, h, at.noise_var, ring_weights(modulation))

    def dequantize(self, codes: Codes, step: Array, mean: Array, variance: Array) -> Linearized:
        return dequantize(codes.unpacked(), codes.bits, step, mean, variance)

    def equalize(
        self, gram: Array, matched: Array, turns: Array, modulation: str, iterations: int
    ) -> Equalized:
        return equalize(gram, matched, turns, CONSTELLATIONS[modulation], iterations)


def _by_snr(graph: Graph, inputs: list[Array], snr_db: Array) -> list[Array]:
    """The paper's detectors take one SNR a call, so blocks that differ go one by one."""
    if not np.ptp(snr_db):
        return graph(*inputs, snr_db[0, ...])
    blocks = range(len(snr_db))
    return [
        np.concatenate([graph(*(x[b : b + 1] for x in inputs), snr_db[b, ...])[0] for b in blocks])
    ]
