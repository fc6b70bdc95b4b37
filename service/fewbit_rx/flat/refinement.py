"""A block's channel: first from the pilot, then refined with the detected symbols."""

from fewbit_rx.flat.estimator import Estimator
from fewbit_rx.runtime.backends.interface import Fit, Observed
from fewbit_rx.runtime.outputs import SOFT_METHOD

REFINING_TIMES = 512  # more symbols than this hardly improve the channel further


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
