"""Channel estimation and detection as one problem: find v from codes = Q(A·v + noise)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fewbit_rx.phy.adc import bin_bounds, default_step, levels, noise_variance
from fewbit_rx.phy.arrays import Array, from_pairs, pairs_to_rows, real_matrix
from fewbit_rx.phy.bussgang import linearize
from fewbit_rx.phy.pilots import pilot_matrix
from fewbit_rx.phy.thresholds import bounds_at

PRIOR_VAR = 0.5  # of each real entry of v


@dataclass(frozen=True)
class Observation:
    """G matrices, each shared by S columns of samples. A solution is real [G, D, S]."""

    matrix: Array  # [G, M, D]
    codes: Array  # [G, M, S]
    bits: int
    step: float
    noise_var: float  # of a complex sample, with any channel error
    stated_bounds: tuple[Array, Array] | None = None  # shaped like the codes, behind thresholds

    @classmethod
    def of_pilot(
        cls, y: Array, pilot: Array, bits: int, snr_db: float, thresholds: Array | None = None
    ) -> "Observation":
        """y [B, N, T, 2]. Every antenna of every block is a column."""

        def columns(values: Array) -> Array:
            return pairs_to_rows(values).reshape(-1, 2 * y.shape[2]).T[None]

        step, noise = default_step(bits, len(pilot), snr_db), noise_variance(snr_db)
        matrix = pilot_matrix(pilot.astype(complex)).T
        return cls(
            matrix[None],
            columns(y),
            bits,
            float(step),
            float(noise),
            _bounds(y, thresholds, columns),
        )

    @classmethod
    def of_data(
        cls,
        y: Array,
        h: Array,
        bits: int,
        snr_db: float,
        h_error_var: float = 0.0,
        thresholds: Array | None = None,
    ) -> "Observation":
        """y [B, N, T, 2] and h [B, N, K]. The channel's error counts as more noise."""
        users = h.shape[2]
        step, noise = default_step(bits, users, snr_db), noise_variance(snr_db)
        matrix = real_matrix(h.astype(complex))
        return cls(
            matrix,
            pairs_to_rows(y),
            bits,
            float(step),
            float(noise + users * h_error_var),
            _bounds(y, thresholds, pairs_to_rows),
        )

    @property
    def levels(self) -> Array:
        return levels(self.codes, self.bits, self.step)

    @property
    def bounds(self) -> tuple[Array, Array]:
        upper, lower = self.stated_bounds or bin_bounds(self.codes, self.bits, self.step)
        return upper.astype(float), lower.astype(float)

    def linearized(self) -> tuple[Array, Array]:
        return linearize(self.matrix, self.noise_var, self.bits, self.step)

    def row_products(self) -> Array:
        """Each row's outer product with itself, flat: [G, M, D·D]."""
        outer = self.matrix[..., :, None] * self.matrix[..., None, :]
        return np.asarray(outer.reshape(*self.matrix.shape[:2], -1))


def _bounds(
    y: Array, thresholds: Array | None, arrange: Callable[[Array], Array]
) -> tuple[Array, Array] | None:
    if thresholds is None:
        return None
    q_up, q_low = bounds_at(y, thresholds)
    return arrange(q_up), arrange(q_low)


def as_channel(solution: Array, blocks: int) -> Array:
    """The solution of `Observation.of_pilot` as complex [B, N, K]."""
    return from_pairs(solution[0].T.reshape(blocks, -1, solution.shape[1] // 2, 2))
