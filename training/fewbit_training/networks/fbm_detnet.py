"""FBM-DetNet, the paper's detector on the quantized likelihood."""

import torch
from torch import Tensor, nn

from fewbit_rx.phy.constellations import Constellation
from fewbit_training.networks.fbm_cenet import initial_sharpness
from fewbit_training.networks.likelihood import BinLikelihood
from fewbit_training.networks.snr_table import SnrTable
from fewbit_training.networks.soft_quantizer import staircase


class FbmDetNet(nn.Module):
    """x ← ψ(x + α_l·Hᵀ[1 - σ(β(Hx - q_up)) - σ(β(Hx - q_low))]; t_l), from x = 0.

    α_l is a table entry over N + K, which follows the middle of HᵀH's spectrum for any N.
    """

    def __init__(self, users: int, bits: int, layers: int, constellation: Constellation) -> None:
        super().__init__()
        self.layers, self.constellation = layers, constellation
        beta, width = initial_sharpness(users, bits)
        ramps = constellation.spacing / 2 * torch.linspace(1.0, 0.8, layers).expand(len(beta), -1)
        self.table = SnrTable(torch.cat([beta / 1.5, width.expand(-1, layers), ramps], dim=1))

    def forward(self, h: Tensor, q_up: Tensor, q_low: Tensor, snr_db: Tensor) -> Tensor:
        """h [B, 2N, 2K], bounds [B, 2N, T] and snr_db (a scalar or [B]) to x [B, 2K, T]."""
        beta, *values = self.table(snr_db).unbind(0)
        sharp = beta * h
        transposed = h.transpose(1, 2) * (2.0 / (h.size(1) + h.size(2)))
        likelihood = BinLikelihood(q_up, q_low, lambda g: transposed @ g, beta)
        depth, spacing = self.constellation.bits_per_axis, self.constellation.spacing
        steps, ramps = values[: self.layers], values[self.layers :]
        first = steps[0] * likelihood.direction(torch.zeros_like(h[:, :, :1]))
        x = staircase(first, depth, spacing, ramps[0])
        for step, ramp in zip(steps[1:], ramps[1:], strict=True):
            x = staircase(x + step * likelihood.direction(sharp @ x), depth, spacing, ramp)
        return x
