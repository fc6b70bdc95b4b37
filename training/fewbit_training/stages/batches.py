"""Simulated batches as tensors, in the networks' layouts."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from fewbit_rx.phy.adc import bin_bounds, default_step, noise_variance
from fewbit_rx.phy.arrays import Array, pairs_to_rows
from fewbit_rx.runtime.manifest import SNR_GRID_DB

# Stands in for the infinite bounds, which would make β's gradient 0·∞.
FAR = 1e4


def tensor(values: Array) -> Tensor:
    return torch.from_numpy(np.array(values, dtype=np.float32, order="C"))


def stratified_snr(rng: np.random.Generator, per_row: int) -> Array:
    """One SNR near each row of the SNR tables, repeated `per_row` times."""
    grid = np.array(SNR_GRID_DB)
    jitter = rng.triangular(-0.7, 0, 0.7, len(grid)) * (grid[1] - grid[0])
    return np.repeat((grid + jitter).clip(grid[0], grid[-1]), per_row)


def mean_log(errors: Tensor, groups: int, floor: float = 0.0) -> Tensor:
    """The mean over SNR groups of the log mean squared error, so that every SNR counts alike."""
    return ((errors * errors).reshape(groups, -1).mean(dim=1) + floor).log().mean()


def channel_matrix(h: Tensor) -> Tensor:
    """An estimator's [B, N, 2K] to a detector's [B, 2N, 2K], differentiably."""
    real, imag = h[..., 0::2], h[..., 1::2]
    rows = [torch.stack(parts, dim=-1).flatten(2) for parts in ((real, -imag), (imag, real))]
    return torch.stack(rows, dim=2).flatten(1, 2)


@dataclass(frozen=True)
class Adc:
    """The ADC and noise of each block in a batch."""

    bits: int
    users: int
    snr_db: Array  # [B]

    @property
    def noise_var(self) -> Tensor:
        return tensor(noise_variance(self.snr_db))

    @property
    def step(self) -> Tensor:
        return tensor(default_step(self.bits, self.users, self.snr_db))

    def detector_bounds(self, codes: Array) -> list[Tensor]:
        """Codes [B, N, T, 2] to finite (q_up, q_low), [B, 2N, T]."""
        bounds = bin_bounds(pairs_to_rows(codes), self.bits, self.step.numpy()[:, None, None])
        return [torch.from_numpy(bound).clamp_(-FAR, FAR) for bound in bounds]

    def estimator_bounds(self, codes: Array) -> list[Tensor]:
        """Codes [B, N, T, 2] to finite (q_up, q_low), [B, N, 2T]."""
        return [bound.reshape(*codes.shape[:2], -1) for bound in self.detector_bounds(codes)]
