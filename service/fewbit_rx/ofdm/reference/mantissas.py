"""What the bins of block floating point say of a grid, given the rebuilt signal for a prior.

It is the dequantizer of algorithms.md, eq. 5 to 7, on each element, with a step for each block.
"""

import numpy as np

from fewbit_rx.ofdm.state import Bins
from fewbit_rx.phy.arrays import Array, from_pairs, to_pairs
from fewbit_rx.phy.block_float import BLOCK
from fewbit_rx.phy.dequantize import LEAST_CURVATURE, refitted, scores_between
from fewbit_rx.runtime.slicing import check_wanted

UNIFORM_ERROR = 0.16666667  # of I and Q together about a bin's midpoint, over its width squared
NARROWEST = 0.05  # standard deviations of the prior; float32 cannot resolve a bin that is narrower
LEAST_ERROR = 1e-6  # as at full resolution


def take_bins(bins: Bins, mean: Array, variance: Array) -> tuple[Array, Array]:
    """The extrinsic grid and its distortion [N, M], from a prior [N, M, F] of variance [N, M]."""
    offsets = to_pairs(bins.midpoints - mean).reshape(*bins.widths.shape, 2 * BLOCK)
    variance = np.broadcast_to(variance[..., None], bins.widths.shape)

    def scores() -> tuple[Array, Array]:
        check_wanted()
        per_deviation = np.sqrt(2 / variance, dtype=np.float32)[..., None]
        half = np.maximum(bins.widths[..., None] * per_deviation, NARROWEST) / 2
        centres = offsets * per_deviation
        first, curvature = scores_between(centres + half, centres - half)
        return first, np.maximum(curvature.mean(axis=3), LEAST_CURVATURE)

    for axes in ((0, 1, 2), (0, 1), (1, 2)):  # all together, each block, and each antenna
        first, curvature = scores()
        squares = np.mean(first**2, axis=3).sum(axes, keepdims=True)
        variance = refitted(variance, squares / curvature.sum(axes, keepdims=True))
    first, curvature = scores()
    precision = _pooled(curvature / variance)
    steps = first * (np.sqrt(0.5 / variance) / precision)[..., None]
    error = np.maximum(np.mean(1 / precision - variance, axis=2), LEAST_ERROR)
    return mean + from_pairs(steps.reshape(*mean.shape, 2)), error.astype(np.float32)


def _pooled(precision: Array) -> Array:
    """[N, M, blocks], by which the scores are divided. The equalizer weighs no single block.

    Over a mean that is common to many, a block with fine bins counts for more, as it should. But
    it then overshoots, so half of the divisor is the mean of its own antenna and PRB.
    """
    by_row = precision.mean(axis=2, keepdims=True)
    common = by_row * np.mean(precision / by_row, axis=(0, 1))
    return np.asarray((common + precision.mean(axis=1, keepdims=True)) / 2)
