"""The receiver's steps on one slice of checked input, on whichever back end the model has."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from fewbit_rx.phy.arrays import Array
from fewbit_rx.runtime.backends.interface import Fit, Observed, Propagator, sample_bounds
from fewbit_rx.runtime.backends.onnx import antenna_bounds
from fewbit_rx.runtime.inputs.codes import Codes
from fewbit_rx.runtime.inputs.conditions import Conditions
from fewbit_rx.runtime.model import Model
from fewbit_rx.runtime.outputs import SOFT_METHOD, Soft

__all__ = [
    "Estimator",
    "Refinement",
    "Soft",
    "antenna_bounds",
    "detect",
    "first_fit",
    "refine",
    "refine_fit",
    "sample_bounds",
]

GAIN_CONTROL_TOLERANCE = 0.1  # FBM-CENet's parameters suit steps this close to gain control
START_NOISE_VAR = 0.3
REFINING_TIMES = 512  # more symbols than this hardly improve the channel further


class Estimator:
    """FBM-CENet for the model's own pilots under gain control, and unrolled EP otherwise."""

    def __init__(self, model: Model, kind: str | None, pilot: Array) -> None:
        self.model, self.kind, self.pilot = model, kind, pilot

    def channel(self, codes: Codes | Array, at: Conditions) -> tuple[Array, Array]:
        """h [B, N, K] and its error power [B]."""
        codes = Codes.of(codes, at.bits)
        usual = np.abs(np.log(at.step_ratio)) <= GAIN_CONTROL_TOLERANCE
        if self.kind is None or not usual.any():
            return self._by_propagation(codes, at.noise_var, at.step)
        trained = at.nearest_trained()
        h = self.model.backend.estimate(self.kind, Observed(codes, trained))
        error_var = self.model.h_error_var(self.kind, trained.snr_db)
        if not usual.all():
            others = (codes[~usual], at.noise_var[~usual], at.step[~usual])
            h[~usual], error_var[~usual] = self._by_propagation(*others)
        return h, error_var

    def snr_db(self, codes: Codes | Array, step: Array) -> Array:
        """Each block's SNR, [B]. A step of 0 stands for gain control."""
        start = np.full(len(codes), START_NOISE_VAR, np.float32)
        found = self._propagate(Codes.of(codes, self.model.bits), start, step, learn_noise=True)
        return np.asarray(-10 * np.log10(found.noise_var))

    def _by_propagation(self, codes: Codes, noise_var: Array, step: Array) -> tuple[Array, Array]:
        found = self._propagate(codes, noise_var, step, learn_noise=False)
        return found.h, found.h_error_var + found.amplitude_var

    @cached_property
    def _propagate(self) -> Propagator:
        return self.model.backend.propagator(self.pilot)


def _shortest_refined(modulation: str, bits: int, pilot_length: int) -> float:
    """At low SNR, fewer symbols bias the fit by more than they improve it, amplitudes most."""
    return max(16, (1.2 if bits == 1 and modulation != "qpsk" else 0.6) * pilot_length)


def first_fit(estimator: Estimator, training: Observed) -> Fit:
    """From the pilot alone."""
    h, error_var = estimator.channel(training.codes, training.at)
    return Fit(h, h, error_var, None)


def refine_fit(
    estimator: Estimator, modulation: str, training: Observed, data: Observed, fit: Fit, rounds: int
) -> Fit:
    """`rounds` times, detect and re-estimate from the symbols."""
    backend, at = estimator.model.backend, data.at
    if data.codes.times >= _shortest_refined(modulation, at.bits, training.codes.times):
        for _ in range(rounds):
            detector = backend.detector(SOFT_METHOD, modulation, fit.h_detect, at, fit.h_error_var)
            fit = backend.refine(estimator.pilot, training, data, detector.soft(data), fit)
    return fit


def detect(
    model: Model,
    method: str,
    modulation: str,
    codes: Array,
    h: Array,
    at: Conditions,
    h_error_var: Array,
) -> Soft:
    """Codes [B, N, T, 2] and h [B, N, K] to symbols as real rows."""
    detector = model.backend.detector(method, modulation, h, at, h_error_var)
    return detector.soft(Observed(Codes.of(codes, at.bits), at))


class Refinement(NamedTuple):
    h: Array  # complex64 [B, N, K]
    h_error_var: Array  # [B]
    llr_scale: Array  # [B]
    soft: Soft  # detected on that h


def refine(
    estimator: Estimator,
    modulation: str,
    pilot_codes: Array,
    data_codes: Array,
    at: Conditions,
    rounds: int,
) -> Refinement:
    """Both fits on plain codes [B, N, T, 2], with the symbols on their result as real rows."""
    training, data = (Observed(Codes.of(c, at.bits), at) for c in (pilot_codes, data_codes))
    first = first_fit(estimator, training)
    h, h_detect, error_var, scale = refine_fit(estimator, modulation, training, data, first, rounds)
    detector = estimator.model.backend.detector(SOFT_METHOD, modulation, h_detect, at, error_var)
    scale = np.ones(len(h), np.float32) if scale is None else scale
    return Refinement(h, error_var, scale, detector.soft(data))
