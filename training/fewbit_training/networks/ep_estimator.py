"""Channel and SNR estimation for any pilot, by unrolled expectation propagation.

It has no weights. Each antenna's samples share one site precision, so the posterior is diagonal
in the pilot's eigenbasis and no matrix is inverted.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from fewbit_rx.runtime.manifest import SNR_GRID_DB

PRIOR_PRECISION = 2.0  # of one real axis of a unit-power channel entry
SIZE_PRECISION = 4.0  # the norm of a Gaussian vector varies half as much as one axis
FARTHEST = 3.5  # standard deviations; beyond it float32 Erf has no digits left


class ChannelPosterior(NamedTuple):
    h: Tensor  # [B, N, 2K]
    h_error_var: Tensor  # [B]
    noise_var: Tensor  # [B]
    amplitude_var: Tensor  # [B]; further error, along each antenna's own channel


def truncated_moments(upper: Tensor, lower: Tensor) -> tuple[Tensor, Tensor]:
    """E[ξ] and E[ξ²] - 1 of a standard normal ξ in (lower, upper].

    A bin further out than FARTHEST is moved in to that distance, which also tames outliers.
    """
    shift = (lower - FARTHEST).relu() - (-upper - FARTHEST).relu()
    upper, lower = (upper - shift).clamp(max=8.0), (lower - shift).clamp(min=-8.0)
    mass = (torch.erf(upper * 0.5**0.5) - torch.erf(lower * 0.5**0.5)).clamp(min=1e-6)
    mass = mass * math.sqrt(math.pi / 2)
    at_upper, at_lower = torch.exp(-0.5 * upper * upper), torch.exp(-0.5 * lower * lower)
    return (at_lower - at_upper) / mass, (lower * at_lower - upper * at_upper) / mass


class EpEstimator(nn.Module):
    """With `learn_noise`, each iteration also takes a Fisher-scoring step on N0."""

    def __init__(self, learn_noise: bool = False) -> None:
        super().__init__()
        self.learn_noise = learn_noise
        self.iterations = 14 if learn_noise else 10

    def forward(
        self,
        modes: Tensor,
        basis: Tensor,
        q_up: Tensor,
        q_low: Tensor,
        noise_var: Tensor,
        step: Tensor,
        unit_step: Tensor,
    ) -> ChannelPosterior:
        """Estimate from bounds [B, N, 2T], which are in steps.

        modes [B or 1, 2K, 2T] and basis [B or 1, 2K, 2K] come from `phy.pilots.pilot_modes`.
        noise_var and step are [B]; a step of 0 follows N0 under gain control, from the scalar
        unit_step. With that an input, every model has the same graph, and they share one session.
        """
        noise_var, step = noise_var[:, None, None], step[:, None, None]
        squares, transposed = modes * modes, modes.transpose(1, 2)
        energy = squares.sum(dim=2)[:, None]
        natural = torch.zeros_like(q_up)
        precision = natural[:, :, :1]
        variance = 1 / (PRIOR_PRECISION + precision * energy)
        mean = torch.zeros_like(variance)
        for iteration in range(self.iterations):
            marginal = variance @ squares
            kept = (1 - precision * marginal).clamp(min=1e-4)
            cavity_var, cavity = marginal / kept, (mean @ modes - marginal * natural) / kept
            controlled = unit_step * torch.sqrt((modes.size(1) / 2 + noise_var) / 2)
            scale = torch.where(step > 0, step, controlled)
            total = cavity_var + noise_var / 2
            inverse_std = torch.rsqrt(total)
            first, excess = truncated_moments(
                (q_up * scale - cavity) * inverse_std, (q_low * scale - cavity) * inverse_std
            )
            slope = first * inverse_std
            curvature = (first * first - excess).clamp(0, 0.9999) / total
            left = (1 - cavity_var * curvature).mean(dim=2, keepdim=True)
            site = curvature.mean(dim=2, keepdim=True) / left
            damping = 0.7 if iteration > 1 else 1.0
            precision = precision + damping * (site - precision)
            target = slope + site * (cavity + cavity_var * slope)
            natural = natural + damping * (target - natural)
            variance = 1 / (PRIOR_PRECISION + precision * energy)
            mean = variance * (natural @ transposed)
            if self.learn_noise and iteration:
                noise_var = self._rescore(noise_var, excess / total)
        # Saturated samples say little of the channel's size, which one shared precision hides.
        size = (mean * mean).sum(dim=2) + 1e-6
        along = 1 / (SIZE_PRECISION + (curvature * cavity * cavity).sum(dim=2) / size)
        amplitude_var = (along - variance.mean(dim=2)).relu().mean(dim=1) * 2 / modes.size(1)
        error_var = 2 * variance.mean(dim=(1, 2))
        return ChannelPosterior(mean @ basis, error_var, noise_var[:, 0, 0], amplitude_var)

    def _rescore(self, noise_var: Tensor, scores: Tensor) -> Tensor:
        """One step on log N0 up the samples' leave-one-out likelihood."""
        scores = scores * (noise_var / 4)
        information = (scores * scores).sum(dim=(1, 2), keepdim=True) + 1
        move = (scores.sum(dim=(1, 2), keepdim=True) / information).clamp(-0.9, 0.9)
        lowest, highest = 10 ** (-SNR_GRID_DB[-1] / 10), 10 ** (-SNR_GRID_DB[0] / 10)
        return (noise_var * move.exp()).clamp(lowest, highest)
