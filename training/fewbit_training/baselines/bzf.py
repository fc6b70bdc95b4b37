"""Bussgang zero forcing."""

import numpy as np

from fewbit_rx.phy.arrays import Array
from fewbit_training.baselines.observation import Observation


def bzf(seen: Observation) -> Array:
    """Least squares on the linearised model."""
    return np.asarray(np.linalg.pinv(seen.linearized()[0]) @ seen.levels)
