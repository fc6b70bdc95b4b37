"""The b-bit uniform mid-rise ADC. Codes are offset binary: 0 is the most negative bin."""

import numpy as np
from numpy.typing import ArrayLike

from fewbit_rx.phy.arrays import Array

# Least-distortion steps for a real Gaussian input of unit variance (Max, 1960).
UNIT_STEP = {1: float(np.sqrt(8 / np.pi)), 2: 0.996, 3: 0.586, 4: 0.335}
# The OFDM receiver needs no model, and takes finer ADCs too. Theirs are by the same rule.
WIDEBAND_STEP = UNIT_STEP | {5: 0.188, 6: 0.104, 7: 0.0569, 8: 0.0308}


def noise_variance(snr_db: ArrayLike) -> Array:
    """N0, the power of the complex noise at one antenna."""
    return np.asarray(10.0 ** (-np.asarray(snr_db, dtype=np.float64) / 10))


def default_step(bits: int, users: int, snr_db: ArrayLike) -> Array:
    """The step Δ that gain control settles on.

    >>> float(default_step(2, users=1, snr_db=0))
    0.996
    """
    return np.asarray(UNIT_STEP[bits] * np.sqrt((users + noise_variance(snr_db)) / 2))


def quantize(analog: Array, bits: int, step: ArrayLike) -> Array:
    """Real values to uint8 codes. A value on a threshold falls in the bin below it.

    >>> quantize(np.array([-9.0, -0.5, 0.0, 0.5, 9.0]), bits=2, step=1.0)
    array([0, 1, 1, 2, 3], dtype=uint8)
    """
    codes = np.ceil(analog / np.asarray(step, dtype=analog.dtype)) + (2 ** (bits - 1) - 1)
    return np.asarray(codes.clip(0, 2**bits - 1).astype(np.uint8))


def thresholds(bits: int) -> Array:
    """The 2^b - 1 finite thresholds, in steps."""
    return np.arange(1.0, 2**bits) - (1 << bits - 1)


def levels(codes: Array, bits: int, step: ArrayLike) -> Array:
    """The paper's output values: odd multiples of Δ/2."""
    return np.asarray((codes - (2**bits - 1) / 2) * step)


def bin_bounds(codes: Array, bits: int, step: ArrayLike) -> tuple[Array, Array]:
    """float32 (q_up, q_low) of each code's bin, infinite at the two ends.

    `step` is a scalar or broadcasts against `codes`.

    >>> bin_bounds(np.array([0, 2], dtype=np.uint8), bits=2, step=0.5)
    (array([-0.5,  0.5], dtype=float32), array([-inf,   0.], dtype=float32))
    """
    if bits == 1:
        # The bounds are 0 and ±∞ at any step, so their bit patterns can be written directly.
        upper = codes.astype(np.uint32, order="C")
        upper *= 0x7F800000
        return upper.view(np.float32), (upper ^ 0xFF800000).view(np.float32)
    # Plain arithmetic is ten times faster than NumPy's table look-up.
    step = np.asarray(step, dtype=np.float32)
    q_up = codes.astype(np.float32, order="C")
    q_up -= 2 ** (bits - 1) - 1
    q_up *= step
    q_low = q_up - step
    with np.errstate(divide="ignore"):
        q_up /= codes != 2**bits - 1
        q_low /= codes != 0
    return q_up, q_low
