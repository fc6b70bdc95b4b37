"""What a flat call counts against a server's work limit, in passes over its samples.

One pass is the work of a model's own P-DetNet on the kernels. The other figures follow the times
that `fewbit-rx bench --parts adcs` measures against it.
"""

from fewbit_rx.runtime.inputs.conditions import Conditions

ANY_GAIN_PASSES = 3
THRESHOLDS_PASSES = 15  # half of what ONNX Runtime takes, so that the default limit holds 64 blocks
ROUND_PASSES = 1.5  # a detection, and the refiner


def detector_passes(at: Conditions) -> float:
    if at.thresholds is not None:
        return THRESHOLDS_PASSES
    return ANY_GAIN_PASSES if at.needs_any_adc else 1


def estimator_passes(at: Conditions) -> float:
    """Behind any other ADC, each sample has its own site in a 2K by 2K covariance."""
    return 10 + 2 * at.users if at.needs_any_adc else 1


def reception_passes(at: Conditions, rounds: int, pilot_times: int, data_times: int) -> float:
    passes = (1 + ROUND_PASSES * rounds) * detector_passes(at)
    if at.needs_any_adc:  # the channel's estimate, and twice its iterations for the SNR's
        passes += 3 * estimator_passes(at) * pilot_times / (pilot_times + data_times)
    return passes


def fault_passes(rounds: int) -> float:
    """Of the adaptive loop: 15 a round, and its acquisition counts as two rounds."""
    return 15 * (rounds + 2)
