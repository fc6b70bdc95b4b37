"""The fast back end: a model's weights in the native kernels."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fewbit_rx.kernels import Kernels, interface
from fewbit_rx.phy.adc import UNIT_STEP
from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.phy.full_ep import ChannelPosterior
from fewbit_rx.phy.pilots import pilot_matrix
from fewbit_rx.phy.statistics.stillness import Stillness
from fewbit_rx.phy.statistics.survey import Alarm, Survey
from fewbit_rx.runtime.backends.interface import (
    Backend,
    Detector,
    Fit,
    Observed,
    Posterior,
    Propagator,
    Written,
)
from fewbit_rx.runtime.inputs.codes import Codes
from fewbit_rx.runtime.inputs.conditions import Conditions
from fewbit_rx.runtime.manifest import METHODS, SNR_GRID_DB
from fewbit_rx.runtime.outputs import SOFT_METHOD, Outputs, Soft

# Kernels keep their own work in the cache, so a slice only bounds the wait for a cancellation.
SLICE_SCALE = 8


def held_codes(kernels: Kernels, codes: Codes) -> interface.HeldCodes:
    return kernels.Codes(codes.rows, codes.times, codes.bits, codes.width)


def kernel_full_ep(
    kernels: Kernels, matrix: Array, q_up: Array, q_low: Array, noise_var: Array, learn_noise: bool
) -> ChannelPosterior:
    """See `phy.full_ep.full_ep`."""
    h = np.empty((*q_up.shape[:2], len(matrix)), np.float32)
    figures = np.empty((2, len(h)), np.float32)
    kernels.full_ep(matrix, q_up, q_low, noise_var, learn_noise, h, figures)
    return ChannelPosterior(h, *figures)


@dataclass(frozen=True, slots=True)
class KernelDetector:
    kernels: Kernels
    prepared: interface.Detector
    users: int
    llr_depth: int  # 0 for a detector without LLRs
    h_error_var: Array

    def soft(self, data: Observed) -> Soft:
        blocks, rows, times = len(data.codes), 2 * self.users, data.codes.times
        soft = Soft(np.empty((blocks, rows, times), np.float32))
        if self.llr_depth:
            llr = np.empty((blocks, self.llr_depth, rows, times), np.float32)
            soft = Soft(soft.x, np.empty_like(soft.x), llr)
        held = held_codes(self.kernels, data.codes)
        self.prepared.detect(held, 0, times, x=soft.x, x_var=soft.x_var, llr_rows=soft.llr)
        return soft

    def write(
        self,
        data: Observed,
        out: Outputs,
        blocks: slice,
        times: slice,
        llr_scale: Array | None,
        keep: int = 0,
    ) -> Written:
        if out.llr_sign < 0:
            llr_scale = -np.ones(len(data.codes), np.float32) if llr_scale is None else -llr_scale
        arrays = {name: array[blocks] for name, array in out.arrays.items()}
        if keep:
            # A detector without LLRs leaves variances of zero.
            arrays["x"], arrays["x_var"] = np.empty(
                (2, len(data.codes), 2 * self.users, keep), "f4"
            )
        if self.llr_depth:
            arrays["stillness"] = np.empty((len(data.codes), 1 + self.users), "f4")
            arrays["revised"] = data.at.needs_second_opinion(self.h_error_var)
        held = held_codes(self.kernels, data.codes)
        self.prepared.detect(held, times.start or 0, out.times, llr_scale, **arrays)
        soft = Soft(arrays["x"], arrays["x_var"]) if keep else None
        return Written(soft, Stillness(arrays["stillness"]) if self.llr_depth else None)


class SoftNetworks:
    """P-DetNet for each modulation and the refiner: a model's own, or those for any ADC."""

    def __init__(self, kernels: Kernels, weights: Mapping[str, Array], bits: int) -> None:
        """weights: those of a weights file, named as in "refiner/per_user.last.bias"."""

        def perceptron(path: str) -> interface.HeldPerceptron:
            layers = (f"{path}.{layer}" for layer in ("first", "second", "last"))
            return kernels.Perceptron(
                [weights[f"{layer}.{part}"] for layer in layers for part in ("weight", "bias")]
            )

        def p_detnet(name: str) -> interface.PDetNet:
            graph, lists = f"p-detnet-{name}", ("stage_of", "fresh", "annealing", "stiffness")
            return kernels.PDetNet(
                bits,
                CONSTELLATIONS[name].bits_per_axis,
                *(weights[f"{graph}/{key}"].tolist() for key in lists),
                *(perceptron(f"{graph}/{key}") for key in ("regularizer", "per_user", "per_block")),
            )

        self.p_detnets = {name: p_detnet(name) for name in METHODS[SOFT_METHOD]}
        self.refiner = kernels.Refiner(
            weights["refiner/annealing"].tolist(),
            perceptron("refiner/per_user"),
            perceptron("refiner/per_block"),
        )


class NativeBackend:
    """B-DetNet runs on `fallback`, as do the paper's other networks behind thresholds."""

    name = "native"

    def __init__(
        self,
        kernels: Kernels,
        weights: Mapping[str, Array],
        bits: int,
        pilots: Mapping[str, Array],
        fallback: Backend,
        any_adc_weights: Mapping[str, Array],
    ) -> None:
        self.instruction_set: str | None = kernels.INSTRUCTION_SET
        self._kernels, self._pilots, self._fallback = kernels, pilots, fallback

        def table(graph: str) -> interface.HeldTable:
            return kernels.SnrTable(weights[f"{graph}/table"], SNR_GRID_DB[0], SNR_GRID_DB[-1])

        self._cenets = {kind: kernels.FbmCeNet(table(f"fbm-cenet-{kind}")) for kind in pilots}
        self._fbm_detnets = {
            name: kernels.FbmDetNet(
                bits, CONSTELLATIONS[name].bits_per_axis, table(f"fbm-detnet-{name}")
            )
            for name in METHODS["fbm-detnet"]
        }
        self._controlled = SoftNetworks(kernels, weights, bits)
        self._any_adc = SoftNetworks(kernels, any_adc_weights, bits)

    def slice_scale(self, method: str) -> int:
        is_native = method in (SOFT_METHOD, "fbm-detnet")
        return SLICE_SCALE if is_native else self._fallback.slice_scale(method)

    def blocks_with_runs(self, codes: Codes) -> list[int]:
        found = np.empty(len(codes), np.uint8)
        if not self._kernels.long_runs(held_codes(self._kernels, codes), found):
            return []
        return list(map(int, np.flatnonzero(found)))

    def mean_squares(self, codes: Codes) -> Array:
        found = np.empty(len(codes), np.float32)
        self._kernels.mean_squares(held_codes(self._kernels, codes), found)
        return found

    def estimate(self, pilot_kind: str, training: Observed) -> Array:
        if training.at.thresholds is not None:
            return self._fallback.estimate(pilot_kind, training)
        pilot, codes, at = self._pilots[pilot_kind], training.codes, training.at
        h = np.empty((*codes.rows.shape[:2], len(pilot)), np.complex64)
        self._cenets[pilot_kind].estimate(
            held_codes(self._kernels, codes), pilot, at.snr_db, at.step, h
        )
        return h

    def propagator(self, pilot: Array) -> Propagator:
        exact = pilot.astype(np.complex128)
        rotation = np.linalg.eigh(exact @ exact.conj().T)[1].conj().T
        modes, basis = (np.ascontiguousarray(m, np.complex64) for m in (rotation @ exact, rotation))

        def propagate(codes: Codes, noise_var: Array, step: Array, learn_noise: bool) -> Posterior:
            h = np.empty((*codes.rows.shape[:2], len(pilot)), np.complex64)
            figures = np.empty((3, len(codes)), np.float32)
            held, unit_step = held_codes(self._kernels, codes), UNIT_STEP[codes.bits]
            self._kernels.propagate(
                held, modes, basis, noise_var, step, unit_step, learn_noise, h, figures
            )
            return Posterior(h, *figures)

        return propagate

    def full_ep(self, pilot: Array, training: Observed, learn_noise: bool) -> ChannelPosterior:
        (q_up, q_low), noise_var = training.antenna_bounds, training.at.noise_var
        matrix = pilot_matrix(pilot)
        return kernel_full_ep(self._kernels, matrix, q_up, q_low, noise_var, learn_noise)

    def detector(
        self, method: str, modulation: str, h: Array, at: Conditions, h_error_var: Array
    ) -> Detector:
        if method == SOFT_METHOD:
            network = self._networks(at).p_detnets[modulation]
            prepared = network.prepare(
                np.ascontiguousarray(h, "c8"), at.noise_var, at.step, h_error_var, at.thresholds
            )
            depth = CONSTELLATIONS[modulation].bits_per_axis
            return KernelDetector(self._kernels, prepared, h.shape[2], depth, h_error_var)
        if method == "b-detnet" or at.thresholds is not None:
            return self._fallback.detector(method, modulation, h, at, h_error_var)
        prepared = self._fbm_detnets[modulation].prepare(h, at.snr_db, at.step)
        return KernelDetector(self._kernels, prepared, h.shape[2], 0, h_error_var)

    def refine(self, pilot: Array, training: Observed, data: Observed, soft: Soft, fit: Fit) -> Fit:
        assert soft.x_var is not None
        channels = np.empty((2, *fit.h.shape), np.complex64)
        figures = np.empty((2, len(fit.h)), np.float32)
        self._networks(data.at).refiner.refine(
            held_codes(self._kernels, training.codes),
            held_codes(self._kernels, data.codes),
            pilot,
            soft.x,
            soft.x_var,
            fit.h,
            data.at.noise_var,
            data.at.step,
            fit.h_error_var,
            channels,
            figures,
            data.at.thresholds,
        )
        return Fit(channels[0], channels[1], figures[0], figures[1])

    def survey(
        self, data: Observed, h: Array, soft: Soft, h_error_var: Array, hears_colour: bool = True
    ) -> Survey:
        x_var = np.zeros(soft.x.shape, np.float32) if soft.x_var is None else soft.x_var
        figures, at = np.empty((len(h), len(Alarm) + 2 * h.shape[2]), np.float32), data.at
        held, noise = held_codes(self._kernels, data.codes), (at.noise_var, at.step, h_error_var)
        self._kernels.survey(held, h, soft.x, x_var, *noise, hears_colour, figures, at.thresholds)
        return Survey(figures)

    def _networks(self, at: Conditions) -> SoftNetworks:
        return self._any_adc if at.needs_any_adc else self._controlled
