"""Simulated batches as tensors, in the networks' layouts."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from fewbit_rx.phy.adc import bin_bounds, default_step, noise_variance
from fewbit_rx.phy.arrays import Array, pairs_to_rows
from fewbit_rx.phy.thresholds import bounds_at
from fewbit_rx.runtime.manifest import SNR_GRID_DB


def tensor(values: Array) -> Tensor:
    return torch.from_numpy(np.array(values, dtype=np.float32, order="C"))


def stratified_snr(rng: np.random.Generator, per_row: int, held_db: float | None = None) -> Array:
    """One SNR near each row of the SNR tables, or else `held_db`, repeated `per_row` times."""
    if held_db is not None:
        return np.full(len(SNR_GRID_DB) * per_row, held_db)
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
    thresholds: Array | None = None  # [B, N or 1, 2, 2^b - 1]; by default those of gain control

    @property
    def noise_var(self) -> Tensor:
        return tensor(noise_variance(self.snr_db))

    @property
    def step(self) -> Tensor:
        return tensor(default_step(self.bits, self.users, self.snr_db))

    @property
    def description(self) -> Tensor:
        """What P-DetNet and the refiner are told of it: the thresholds if stated, else the step."""
        return self.step if self.thresholds is None else tensor(self.thresholds)

    def detector_bounds(self, codes: Array) -> list[Tensor]:
        """Codes [B, N, T, 2] to (q_up, q_low), [B, 2N, T]."""
        if self.thresholds is not None:
            return [tensor(pairs_to_rows(bound)) for bound in bounds_at(codes, self.thresholds)]
        bounds = bin_bounds(pairs_to_rows(codes), self.bits, self.step.numpy()[:, None, None])
        return [torch.from_numpy(bound) for bound in bounds]

    def estimator_bounds(self, codes: Array) -> list[Tensor]:
        """Codes [B, N, T, 2] to (q_up, q_low), [B, N, 2T]."""
        return [bound.reshape(*codes.shape[:2], -1) for bound in self.detector_bounds(codes)]
