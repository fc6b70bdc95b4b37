"""LLRs for a detector that gives only symbols: its margins, times a factor that is fitted.

This is temperature scaling (Guo et al., ICML 2017). It changes no decision, and it adds nothing to
what the detector knows of a single bit.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

# The cross-entropy's slope is concave, so Newton's method rises from 0 and never overshoots. Where
# no bit is in doubt, each step adds about 1 to the smallest LLR.
NEWTON_STEPS = 12
LEAST_FACTOR = 1e-6  # for a detector that knows nothing; its LLRs keep their signs
LEAST_CURVATURE = 1e-12

Values = TypeVar("Values", bound=Any)  # NumPy's arrays, or torch's with its tanh


def llr_factors(
    margins: Values, signs: Values, *, tanh: Callable[[Values], Values] = np.tanh
) -> Any:
    """[..., 1]: the factors on margins [..., bits] that have the least cross-entropy.

    `signs` are the expected values of 1 - 2·bit: ±1 for known bits, or tanh(LLR / 2).

    >>> round(llr_factors(np.array([1.0, -1.0]), np.tanh(np.array([3.0, -3.0]) / 2)).item(), 3)
    3.0
    """
    halves = margins / 2
    factors = 0 * halves[..., :1]
    for _ in range(NEWTON_STEPS):
        claimed = tanh(factors * halves)
        slope = (halves * (signs - claimed)).sum(-1)
        curvature = (halves * halves * (1 - claimed * claimed)).sum(-1) + LEAST_CURVATURE
        factors = (factors + (slope / curvature).clip(min=0)[..., None]).clip(min=LEAST_FACTOR)
    return factors
