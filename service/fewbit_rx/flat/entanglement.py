"""How far users' symbols can be told apart, from the channel alone (algorithms.md, eq. 42).

Where they cannot, a detector's errors are shared between users. The networks treat each user's on
their own, so the refiner fits the channel to wrong symbols, and P-DetNet grows sure of one of two
like users that could as well be swapped.
"""

from typing import NamedTuple

import numpy as np

from fewbit_rx.phy.arrays import TINY, Array
from fewbit_rx.phy.bussgang import efficiency
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.runtime.inputs.conditions import Conditions

NEAR = 0.125  # squared spacings of noise, from which a linear filter errs in one symbol of 20
SWAP_DISCOUNT = 0.35  # of the LLRs of two equal users; it fades with the likeness's fourth power
LIKE = 0.7  # the likeness from which that discount is a tenth
LEAST_DIFFERENCE = 1e-3  # of two users' channels, so that equal ones stay finite


def likeness(gram: Array) -> Array:
    """[B, K]: the squared correlation with the most similar user's channel, from HᴴH."""
    energy, others = gram.diagonal(axis1=1, axis2=2).real + TINY, 1 - np.eye(gram.shape[1])
    return np.asarray(np.max(abs(gram) ** 2 / energy[:, None] * others, axis=2) / energy)


class Entanglement(NamedTuple):
    """Of each user, [B, K]."""

    error_var: Array  # of the LMMSE estimate of a symbol
    blur: Array  # that estimate's noise, in squared spacings of the constellation
    likeness: Array

    @classmethod
    def of(cls, h: Array, h_error_var: Array, at: Conditions, modulation: str) -> "Entanglement":
        users = h.shape[2]
        noise_var = (users + at.noise_var + users * h_error_var) / efficiency(at.bits) - users
        gram, eye = h.conj().mT @ h / noise_var[:, None, None], np.eye(users)
        error_var = np.linalg.inv(gram.astype(complex) + eye).diagonal(axis1=1, axis2=2).real
        blur = error_var / (1 - error_var + TINY) / CONSTELLATIONS[modulation].spacing ** 2
        return cls(error_var, blur, likeness(gram))

    @property
    def refinement_share(self) -> Array:
        """How far a column may move from the pilot's estimate towards the refined one."""
        difference = np.maximum(1 - self.likeness, LEAST_DIFFERENCE)
        return np.asarray(difference / (difference + self.blur * self.error_var), np.float32)

    @property
    def llr_scale(self) -> Array:
        is_swapped = (self.blur > NEAR) & (self.likeness > LIKE)
        return np.asarray(1 - SWAP_DISCOUNT * self.likeness**4 * is_swapped, np.float32)
