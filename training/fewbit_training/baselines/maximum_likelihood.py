"""Exhaustive maximum-likelihood detection, with the exact quantized likelihood."""

from itertools import product

import numpy as np

from fewbit_rx.phy.adc import bin_bounds
from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.constellations import Constellation
from fewbit_training.baselines.observation import Observation
from fewbit_training.baselines.truncated_normal import log_mass


def maximum_likelihood(seen: Observation, constellation: Constellation) -> Array:
    """Tries every vector of symbols: 256 for four QPSK users."""
    candidates = np.array(list(product(constellation.levels, repeat=seen.matrix.shape[2])))
    means, spread = seen.matrix @ candidates.T, np.sqrt(seen.noise_var / 2)
    codes = np.arange(2**seen.bits)
    scores = np.zeros((len(means), seen.codes.shape[2], len(candidates)))
    for code, upper, lower in zip(codes, *bin_bounds(codes, seen.bits, seen.step), strict=True):
        scores += (seen.codes == code).mT @ log_mass(
            (upper - means) / spread, (lower - means) / spread
        )
    return np.asarray(candidates[scores.argmax(axis=2)].mT)
