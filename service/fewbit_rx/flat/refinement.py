"""A block's channel: first from the pilot, then refined with the detected symbols."""

import numpy as np

from fewbit_rx.flat.entanglement import Entanglement
from fewbit_rx.flat.estimator import Estimator
from fewbit_rx.phy.arrays import Array
from fewbit_rx.runtime.backends.interface import Fit, Observed
from fewbit_rx.runtime.inputs.conditions import Conditions
from fewbit_rx.runtime.outputs import SOFT_METHOD

REFINING_TIMES = 512  # more symbols than this hardly improve the channel further
# The mean variance of one axis of some user's first symbols. With less, none is held back by 2%.
UNSURE, SAMPLED_TIMES = 0.01, 64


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
    backend, at, start = estimator.model.backend, data.at, fit
    if not rounds or data.codes.times < _shortest_refined(
        modulation, at.bits, training.codes.times
    ):
        return fit
    for _ in range(rounds):
        detector = backend.detector(SOFT_METHOD, modulation, fit.h_detect, at, fit.h_error_var)
        soft = detector.soft(data)
        fit = backend.refine(estimator.pilot, training, data, soft, fit)
    assert soft.x_var is not None
    unsure = np.flatnonzero(soft.x_var[:, :, :SAMPLED_TIMES].mean(axis=2).max(axis=1) > UNSURE)
    if len(unsure):
        _hold_back(fit, start, unsure, at[unsure], modulation)
    return fit


def _hold_back(fit: Fit, start: Fit, blocks: Array, at: Conditions, modulation: str) -> None:
    """Move these blocks' fit back towards the pilot's, as far as their symbols may mislead it."""
    first, error_var = start.h[blocks], start.h_error_var[blocks]
    share = Entanglement.of(first, error_var, at, modulation).refinement_share
    for h in (fit.h, fit.h_detect):
        h[blocks] = first + share[:, None] * (h[blocks] - first)
    assert fit.llr_scale is not None
    for values, before in ((fit.h_error_var, error_var), (fit.llr_scale, 1)):
        values[blocks] = before + share.mean(axis=1) * (values[blocks] - before)
