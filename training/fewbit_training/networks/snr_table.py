"""Positive layer parameters, tabulated over SNR."""

import torch
from torch import Tensor, nn

from fewbit_rx.runtime.manifest import SNR_GRID_DB


class SnrTable(nn.Module):
    """Interpolates log-parameters between the grid's SNRs; outside it, takes the nearest.

    A row shared by all SNRs moves fastest in training. That keeps neighbouring rows in one
    optimum, so that what lies between them works too.
    """

    grid: Tensor
    initial: Tensor

    def __init__(self, initial: Tensor) -> None:
        """initial: the starting values, [len(SNR_GRID_DB), P]."""
        super().__init__()
        self.register_buffer("grid", torch.tensor(SNR_GRID_DB))
        self.register_buffer("initial", initial.log().float())
        self.shared = nn.Parameter(torch.zeros(initial.shape[1]))
        self.offsets = nn.Parameter(torch.zeros(initial.shape))

    def logarithms(self) -> Tensor:
        """[len(SNR_GRID_DB), P]."""
        return self.initial + self.shared + self.offsets

    def forward(self, snr_db: Tensor) -> Tensor:
        """[B] to [P, B, 1, 1]; a scalar to [P]."""
        clamped = snr_db.clamp(SNR_GRID_DB[0], SNR_GRID_DB[-1])[..., None]
        weights = (1 - (clamped - self.grid).abs() / (SNR_GRID_DB[1] - SNR_GRID_DB[0])).relu()
        values = (weights @ self.logarithms()).exp()
        return values.T[:, :, None, None] if snr_db.dim() else values
