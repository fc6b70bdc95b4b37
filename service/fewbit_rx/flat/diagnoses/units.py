"""Thresholds in other units than the signal's."""

import numpy as np

from fewbit_rx.phy.arrays import TINY, Array
from fewbit_rx.phy.thresholds import bin_chances

FACTORS = np.geomspace(1 / 8, 8, 49)
TOLERANCE = 2.0  # either way; less may be the users' fading
CLEAR_NATS = 50.0


def diagnose_units(codes: Array, thresholds: Array) -> list[str]:
    """codes [B, N, T, 2], and thresholds [1, N or 1, 2, M] in deviations of the input."""
    counts = np.sum(codes[..., None] == np.arange(thresholds.shape[-1] + 1), axis=(0, 2))
    chances = bin_chances(thresholds / FACTORS[:, None, None, None])
    nats = np.sum(counts * np.log(chances + TINY), axis=(1, 2, 3))
    factor = FACTORS[nats.argmax()]
    if 1 / TOLERANCE < factor < TOLERANCE or nats.max() < nats[len(FACTORS) // 2] + CLEAR_NATS:
        return []
    return [
        f"step: the thresholds are too large by a factor of about {factor:.2g}, going by the "
        "codes. State them in units in which each user arrives with a power of 1"
    ]
