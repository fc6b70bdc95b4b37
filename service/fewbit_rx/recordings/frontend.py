"""What a capture needs before the receiver: gain control and the ADC, and a check of alignment."""

from dataclasses import dataclass

import numpy as np

from fewbit_rx.compat.paths import keep_functions
from fewbit_rx.errors import InvalidInputError
from fewbit_rx.phy.adc import UNIT_STEP, quantize
from fewbit_rx.phy.arrays import Array
from fewbit_rx.recordings.values import zero_level
from fewbit_rx.runtime.inputs.checks import numeric_array


def requantize(
    y_pilot: Array, y_data: Array, bits: int, zero: float | None = None
) -> tuple[Array, Array]:
    """`digitize`, for a block's pilot and data together."""
    codes = digitize(np.concatenate([y_pilot, y_data], axis=2), bits, zero)
    return codes[:, :, : y_pilot.shape[2]], codes[:, :, y_pilot.shape[2] :]


@dataclass(frozen=True)
class Requantizer:
    """`digitize`, for every block of one recording."""

    bits: int
    zero: float

    def __call__(self, samples: Array, is_sent: Array | None = None) -> Array:
        return digitize(samples, self.bits, self.zero, is_sent)


def digitize(
    samples: Array, bits: int, zero: float | None = None, is_sent: Array | None = None
) -> Array:
    """Samples [B, N, T, 2] in any unit to offset codes. A block has one gain for all antennas.

    `zero` stands for no signal; by default these samples settle it. The gain suits the times
    that `is_sent` [T] marks, by default all.
    """
    analog = numeric_array("the capture", samples)
    analog = analog - (zero_level(analog) if zero is None else zero)
    sent = analog if is_sent is None or is_sent.all() else analog[:, :, is_sent]
    rms = np.sqrt(np.mean(np.square(sent, dtype=np.float64), axis=(1, 2, 3), keepdims=True))
    if not rms.all():
        raise InvalidInputError("a block is all zeros, so it has no gain; skip it with --offset")
    return quantize(analog / rms, bits, UNIT_STEP[bits])


keep_functions(__name__, "pilot_strength")
