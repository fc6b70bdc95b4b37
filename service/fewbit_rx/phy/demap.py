"""From equalised symbols to the LLRs of their bits (algorithms.md, eq. 13)."""

import numpy as np

from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.constellations import Constellation
from fewbit_rx.phy.equalize import level_likelihoods


def demap(
    values: Array, noise_var: Array, constellation: Constellation, tail: Array | float
) -> Array:
    """ln P(0)/P(1), [..., Q], of complex symbols [...] in Gaussian noise.

    Real noise has heavier tails, so an LLR beyond `tail` grows only as its square root. An array
    of tails broadcasts against the result.
    """
    likelihoods = level_likelihoods(values, noise_var, constellation)
    is_one = constellation.margins(constellation.levels[None, None])[0, :, 0] < 0
    ratios = [likelihoods[~one].sum(axis=0) / likelihoods[one].sum(axis=0) for one in is_one]
    llr = np.log(np.concatenate(ratios, axis=-1))
    return np.asarray(llr / np.sqrt(1 + abs(llr) / tail), np.float32)
