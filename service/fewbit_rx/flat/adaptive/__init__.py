"""The receiver for blocks that break the plain model: y = Q(H·(phasors·x) + dc + w).

It learns each user's carrier offset, each antenna's DC offset, and the covariance of w, in a loop
of four steps: dequantize, estimate, detect, and rebuild the ADC's input as the next prior. See
"The flat receiver with radio faults" in docs/algorithms.md.
"""

from fewbit_rx.flat.adaptive.receiver import FIRST_TIMES, AdaptiveReceiver, fitted_times

__all__ = ["FIRST_TIMES", "AdaptiveReceiver", "fitted_times"]
