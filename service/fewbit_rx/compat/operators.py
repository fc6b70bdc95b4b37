"""The first release's `runtime.operators`: the flat receiver's steps on plain arrays."""

from typing import NamedTuple

import numpy as np

from fewbit_rx.flat.estimator import Estimator
from fewbit_rx.flat.refinement import REFINING_TIMES, first_fit, refine_fit
from fewbit_rx.phy.arrays import Array
from fewbit_rx.runtime.backends.interface import Observed, sample_bounds
from fewbit_rx.runtime.backends.onnx import antenna_bounds
from fewbit_rx.runtime.inputs.codes import Codes
from fewbit_rx.runtime.inputs.conditions import Conditions
from fewbit_rx.runtime.model import Model
from fewbit_rx.runtime.outputs import SOFT_METHOD, Soft

__all__ = [
    "REFINING_TIMES",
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
