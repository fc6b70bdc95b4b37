"""A textbook receiver for a radio that moves: linear filters, and a phase-locked loop a user.

The channel is the BMMSE estimate from the pilot. It does not follow a channel that changes shape.
"""

import numpy as np

from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.constellations import Constellation
from fewbit_rx.phy.equalize import denoise

LOOP_GAINS = (0, 0.01, 0.02, 0.05, 0.1, 0.2, 0.4)  # an evaluation takes the best at each point
HARD = 1e-3  # a noise so small that a soft decision is a hard one


def phase_locked(
    training: Array,
    pilot: Array,
    data: Array,
    constellation: Constellation,
    gain: float,
    common: bool,
) -> Array:
    """The equalised pilot [B, K, L] and data [B, K, T] to the data without their rotation.

    The loop has second order and a damping of 0.7. It locks on the pilot [K, L], and goes on by its
    own decisions. With `common`, all users share one.
    """
    values, length = np.concatenate([training, data], axis=2), pilot.shape[1]
    phase, frequency = np.zeros((2, *values.shape[:2]))
    for time in range(values.shape[2]):
        value = values[:, :, time] = values[:, :, time] * np.exp(-1j * phase)
        if time < length:
            decided = pilot[:, time]
        else:
            decided = denoise(value.astype("c8"), np.full(value.shape, HARD, "f4"), constellation)[
                0
            ]
        error = (value * decided.conj()).imag
        error = error.mean(axis=1, keepdims=True) if common else error
        frequency += gain**2 / 2 * error
        phase += frequency + gain * error
    return values[:, :, length:]
