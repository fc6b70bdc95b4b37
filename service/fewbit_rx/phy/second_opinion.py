"""Detection by expectation propagation, on the vectors that P-DetNet is unsure of.

P-DetNet has one preconditioner for a whole block. That does not suit vectors whose samples differ
much in what they say: under heavy clipping, or where the noise is so weak that only the samples
near a threshold count. `phy.ep_detector` has no such limit, and takes ten times as long.
"""

import numpy as np

from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.constellations import Constellation
from fewbit_rx.phy.ep_detector import ep_detect

# Where P-DetNet makes twice EP's errors: the noise's power over the ADC's, and the step over AGC's.
WEAK_NOISE, HEAVY_CLIPPING = 0.1, 0.5
UNSURE = 3.0  # a vector with no LLR below this holds under a tenth of the errors
# By how much a bit may grow surer than that, or than it was. EP is sure of a wrong lock too.
SURER = 2.0


def second_opinion(
    matrix: Array,
    q_up: Array,
    q_low: Array,
    noise_var: float,
    constellation: Constellation,
    llr: Array,
) -> tuple[Array, Array, Array]:
    """For one real channel [2N, 2K], bounds [2N, T], and P-DetNet's LLRs [Q/2, 2K, T].

    Gives new means and variances [2K, T], and new LLRs.
    """
    mean, variance, exact = ep_detect(matrix, q_up, q_low, noise_var, constellation)
    most = np.maximum(UNSURE, abs(llr) * (exact * llr > 0)) + SURER
    return mean, variance, most * np.tanh(exact / most)
