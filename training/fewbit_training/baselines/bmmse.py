"""Bussgang linear MMSE."""

import numpy as np

from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.bussgang import matched_filter
from fewbit_training.baselines.observation import PRIOR_VAR, Observation


def bmmse(seen: Observation, unbiased: bool = False) -> Array:
    """(AᵀΣ⁻¹A + 2I)⁻¹·AᵀΣ⁻¹·y. `unbiased` undoes the shrinkage, as slicing QAM needs."""
    effective, covariance = seen.linearized()
    matched = matched_filter(effective, covariance)
    identity = np.eye(effective.shape[2])
    weights = np.linalg.solve(matched @ effective + identity / PRIOR_VAR, matched)
    if unbiased:
        weights = weights / np.einsum("gdm,gmd->gd", weights, effective)[..., None]
    return np.asarray(weights @ seen.levels)
