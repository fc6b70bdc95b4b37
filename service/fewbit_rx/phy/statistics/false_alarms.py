"""Detection thresholds for a stated false-alarm rate."""

from functools import cache
from statistics import NormalDist

import numpy as np

from fewbit_rx.phy.arrays import Array


@cache
def normal_threshold(false_alarm: float) -> float:
    """The value that a standard normal variable exceeds with this probability.

    >>> round(normal_threshold(1e-3), 2)
    3.09
    """
    return -NormalDist().inv_cdf(false_alarm)


def power_threshold(count: Array | float, false_alarm: float) -> Array:
    """The value that the mean power of `count` complex normals exceeds with this probability.

    The normals have unit power. The cube root of their mean power is nearly normal (Wilson and
    Hilferty, PNAS 17, 1931). For a count of 1 or 2 the result is up to a tenth too high.
    """
    variance = 1 / (9 * np.asarray(count))
    return np.asarray((1 - variance + normal_threshold(false_alarm) * np.sqrt(variance)) ** 3)
