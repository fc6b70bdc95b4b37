"""FBM-CENet, the paper's channel estimator."""

import torch
from torch import Tensor, nn

from fewbit_rx.phy.adc import default_step, noise_variance
from fewbit_rx.runtime.manifest import SNR_GRID_DB
from fewbit_training.networks.likelihood import LOGISTIC_SCALE, BinLikelihood, bracket_width
from fewbit_training.networks.snr_table import SnrTable


def pilot_weights(rows: Tensor) -> Tensor:
    """Symbols as real rows [..., 2K, T] to P [..., 2K, 2T], as `phy.pilots.pilot_matrix` does."""
    real, imag = rows[..., 0::2, :], rows[..., 1::2, :]
    stacked = torch.cat([real, imag, -imag, real], dim=-1)
    return stacked.reshape(*rows.shape[:-1], -1)


def unit_power_pilot(rows: Tensor) -> Tensor:
    """The power constraint: scale each user of [2K, T] to mean power 1."""
    per_user = rows.reshape(len(rows) // 2, 2, -1)
    power = 2 * (per_user * per_user).mean(dim=(1, 2), keepdim=True)
    return (per_user / power.sqrt()).flatten(0, 1)


def initial_sharpness(users: int, bits: int) -> tuple[Tensor, Tensor]:
    """A starting β and the bracket's width at that β, each [len(SNR_GRID_DB), 1]."""
    step = torch.tensor(default_step(bits, users, SNR_GRID_DB))[:, None]
    noise = torch.tensor(noise_variance(SNR_GRID_DB))[:, None] / 2
    beta = LOGISTIC_SCALE / torch.sqrt(noise + 0.02 * step**2 + 0.002 * users)
    return beta, bracket_width(beta, step, bits == 1)


class FbmCeNet(nn.Module):
    """h ← h + α_l·Pᵀ[1 - σ(β(Ph - q_up)) - σ(β(Ph - q_low))], from h = 0.

    Antennas are independent rows, so the Kronecker product in the paper's P is never built.
    """

    def __init__(
        self, pilot_rows: Tensor, bits: int, layers: int, train_pilot: bool = False
    ) -> None:
        """pilot_rows: [2K, T]; with `train_pilot`, only the starting point."""
        super().__init__()
        users, length = pilot_rows.shape[0] // 2, pilot_rows.shape[1]
        self.raw_pilot = nn.Parameter(pilot_rows.clone(), requires_grad=train_pilot)
        beta, width = initial_sharpness(users, bits)
        self.trains_pilot = train_pilot
        # A given pilot may be boosted. Rounding keeps the steps of a unit-power one exact.
        power = round(2 * float(pilot_rows.detach().square().mean()), 2)
        energy = length * max(1.0, power)
        steps = width / energy * torch.linspace(1.0, 0.3, layers) * (4 / layers) ** 0.5
        self.table = SnrTable(torch.cat([beta, steps], dim=1))

    def pilot(self) -> Tensor:
        """The pilot as real rows [2K, T]."""
        return unit_power_pilot(self.raw_pilot) if self.trains_pilot else self.raw_pilot

    def forward(self, q_up: Tensor, q_low: Tensor, snr_db: Tensor) -> Tensor:
        """Bounds [B, N, 2T] (all I, then all Q) and snr_db [B] to h [B, N, 2K]."""
        beta, *steps = self.table(snr_db).unbind(0)
        weights = pilot_weights(self.pilot())
        transposed = weights.T
        likelihood = BinLikelihood(q_up, q_low, lambda g: g @ transposed, beta)
        # The state is β·h, which saves scaling P·h in every layer.
        scaled = (beta * steps[0]) * likelihood.direction(torch.zeros_like(q_up[:, :1]))
        for step in steps[1:]:
            scaled = scaled + (beta * step) * likelihood.direction(scaled @ weights)
        estimate: Tensor = scaled / beta
        return estimate
