"""The conventional DNN estimator: a perceptron from y to h, trained jointly with its pilot.

The paper gives no sizes. This one has two hidden layers of four times the input's width and a
linear bypass, serves one antenna at a time, and is trained for one SNR. So it has 33,000 weights
at K = 4, and a pilot for each SNR, where FBM-CENet has 9 parameters and one pilot.
"""

import numpy as np
import torch
from torch import Tensor, nn

from fewbit_rx.phy.adc import default_step, levels, noise_variance
from fewbit_rx.phy.arrays import Array, from_pairs, from_rows, pairs_to_rows, to_rows
from fewbit_rx.phy.pilots import dft_pilot
from fewbit_training.networks.fbm_cenet import pilot_weights, unit_power_pilot
from fewbit_training.networks.soft_quantizer import staircase
from fewbit_training.stages.batches import tensor

BATCH = 512
# Half-widths of the soft quantizer's ramps, in steps. At one bit a wide one misleads the pilot.
RAMP_STEPS, ONE_BIT_RAMP_STEPS = 0.2, 0.02


class DnnEstimator(nn.Module):
    def __init__(self, users: int, bits: int, snr_db: float) -> None:
        super().__init__()
        self.bits, self.step = bits, float(default_step(bits, users, snr_db))
        self.noise = float(noise_variance(snr_db) / 2) ** 0.5
        self.raw_pilot = nn.Parameter(tensor(to_rows(dft_pilot(users))))
        inputs, self.scale = 2 * self.raw_pilot.shape[1], (users / 2 + self.noise**2) ** -0.5
        self.bypass = nn.Linear(inputs, 2 * users, bias=False)
        self.hidden = nn.Sequential(
            nn.Linear(inputs, 4 * inputs),
            nn.ReLU(),
            nn.Linear(4 * inputs, 4 * inputs),
            nn.ReLU(),
            nn.Linear(4 * inputs, 2 * users),
        )

    @property
    def pilot(self) -> Array:
        return from_rows(unit_power_pilot(self.raw_pilot).detach().numpy())

    def forward(self, y: Tensor) -> Tensor:
        """Levels [..., 2T] to h [..., 2K]."""
        h: Tensor = self.bypass(y * self.scale) + self.hidden(y * self.scale)
        return h

    def estimate(self, y: Array) -> Array:
        """Codes [B, N, T, 2] to complex h [B, N, K]."""
        rows = levels(pairs_to_rows(y), self.bits, self.step).reshape(*y.shape[:2], -1)
        with torch.no_grad():
            return from_pairs(self(tensor(rows)).numpy().reshape(*y.shape[:2], -1, 2))

    def loss(self) -> Tensor:
        """On a fresh batch: the hard quantizer forwards, and the soft one backwards."""
        h = torch.randn(BATCH, len(self.raw_pilot)) * 0.5**0.5
        analog = h @ pilot_weights(unit_power_pilot(self.raw_pilot))
        analog = analog + self.noise * torch.randn_like(analog)
        ramp = self.step * (RAMP_STEPS if self.bits > 1 else ONE_BIT_RAMP_STEPS)
        soft = staircase(analog, self.bits, self.step, torch.tensor(ramp))
        hard = staircase(analog.detach(), self.bits, self.step, torch.tensor(1e-3))
        error: Tensor = self(soft + (hard - soft).detach()) - h
        return error.square().mean().log()


def train_dnn(users: int, bits: int, snr_db: float, seed: int, steps: int) -> DnnEstimator:
    torch.manual_seed(int(np.random.default_rng([seed, bits]).integers(2**31)))
    network = DnnEstimator(users, bits, snr_db)
    optimizer = torch.optim.Adam(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.005, total_steps=steps)
    for _ in range(steps):
        optimizer.zero_grad()
        network.loss().backward()
        optimizer.step()
        schedule.step()
    return network
