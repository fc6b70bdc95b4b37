"""B-DetNet, the paper's detector on the Bussgang-linearised model."""

import torch
from torch import Tensor, nn

from fewbit_rx.phy.constellations import Constellation
from fewbit_rx.runtime.manifest import SNR_GRID_DB
from fewbit_training.networks.snr_table import SnrTable
from fewbit_training.networks.soft_quantizer import staircase


class BDetNet(nn.Module):
    """x ← ψ(x + 2α_l·AᵀΣ⁻¹(y - Ax); t_l), from x = 0."""

    def __init__(self, layers: int, constellation: Constellation) -> None:
        super().__init__()
        self.layers, self.constellation = layers, constellation
        ramps = constellation.spacing / 2 * torch.linspace(1.0, 0.8, layers)
        initial = torch.cat([torch.full((layers,), 0.4), ramps])
        self.table = SnrTable(initial.expand(len(SNR_GRID_DB), -1))

    def forward(self, a: Tensor, matched: Tensor, y: Tensor, snr_db: Tensor) -> Tensor:
        """A [B, 2N, 2K], AᵀΣ⁻¹ [B, 2K, 2N], levels y [B, 2N, T] and snr_db to x [B, 2K, T]."""
        values = self.table(snr_db).unbind(0)
        gram, target = 2 * (matched @ a), 2 * (matched @ y)
        depth, spacing = self.constellation.bits_per_axis, self.constellation.spacing
        x = torch.zeros_like(target)
        for step, ramp in zip(values[: self.layers], values[self.layers :], strict=True):
            x = staircase(x + step * (target - gram @ x), depth, spacing, ramp)
        return x
