"""Whether LLRs are those of a given codeword, or of something else."""

import numpy as np

from fewbit_rx.phy.arrays import Array

TRUSTED_LLR = 8  # no single bit counts for more, since a channel's tails are heavier than modelled


def trusted(llr: Array) -> Array:
    return llr.clip(-TRUSTED_LLR, TRUSTED_LLR)


def agreement(llr: Array, other: Array, differing: float = 0.5) -> float:
    """The log-likelihood ratio that two sets of LLRs are of the same bits.

    The alternative is that a share of the bits differs, which by default makes them unrelated.
    Bits that are known are given as ±inf. Where the bits are unrelated, the ratio has a mean of 1
    however wrong the LLRs' scale is, so by Markov's inequality it passes x with a chance of 1/x.
    """
    alike = np.tanh(trusted(llr) / 2) * np.tanh(other / 2)
    return float(np.log((1 + alike) / (1 + (1 - 2 * differing) * alike)).sum(dtype=float))


def as_known(bits: Array) -> Array:
    return np.where(bits, np.float32(-np.inf), np.float32(np.inf))
