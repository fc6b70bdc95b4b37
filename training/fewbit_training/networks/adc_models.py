"""What the preconditioned networks assume of the ADC, beyond each sample's own bounds.

They need two figures for each antenna. The Fisher information of a code about the ADC's input is
the curvature of the likelihood, from which the preconditioner is made. The bracket's width turns
the likelihood's direction into the input's units. Both are [B, A, ·], where A is 1 if all
antennas are alike, and else N. Every variance here is that of one real axis.
"""

import math
from typing import Protocol, Self

import torch
from torch import Tensor

from fewbit_training.networks.likelihood import FAR, LOGISTIC_SCALE, bracket_width

# A lone comparator tells as much as exact samples would within a zone around its threshold. The
# zone is ∫ φ²/(Φ·(1 - Φ)) = 1.806 standard deviations of the noise wide.
LONE_ZONE = 1.806
# Shares of the signal's variance. The information at the first shows how much the ADC clips, and
# at the second how many thresholds the signal crosses.
PROBE_NOISES = (1 / 16, 1 / 1024)
LEAST_INFORMATION = 1e-4  # of an unquantized sample's; it keeps a blind antenna's ratios finite
ANY_ADC_RATIOS = 5


class AdcModel(Protocol):
    def information(self, noise: Tensor) -> Tensor:
        """Of one code, where the input has noise of this variance."""

    def width(self, beta: Tensor) -> Tensor:
        """One over the mean slope of the bracket whose sharpness is β."""

    def error_share(self, noise: Tensor) -> Tensor:
        """Each antenna's channel error, over the mean of all antennas'."""

    def ratios(self, noise: Tensor, users: Tensor | float) -> list[Tensor]:
        """What else the perceptrons are told, each [B, 1, 1]."""

    def by_real_row(self, values: Tensor, antennas: int) -> Tensor:
        """[B, A, L] in a shape that broadcasts against real rows [B, 2N, L]."""


class ControlledAdc:
    """A uniform ADC under gain control. It hardly clips, so its step [B, 1, 1] describes it."""

    def __init__(self, step: Tensor, one_bit: bool) -> None:
        self.step, self.one_bit = step, one_bit

    def information(self, noise: Tensor) -> Tensor:
        return 1 / (noise + self.step * self.step / 12)

    def width(self, beta: Tensor) -> Tensor:
        return bracket_width(beta, self.step, self.one_bit)

    def error_share(self, noise: Tensor) -> Tensor:
        return noise.new_ones(1, 1, 1)

    def ratios(self, noise: Tensor, users: Tensor | float) -> list[Tensor]:
        return []

    def by_real_row(self, values: Tensor, antennas: int) -> Tensor:
        return values


class AnyAdc:
    """Any thresholds [B or 1, N or 1, 2, M], ahead of which the signal's variance is [B, 1, 1].

    A code is as informative as an exact sample if the input lies in some threshold's zone, and
    else says nothing. On each side, a zone ends at half the lone comparator's width, or half way
    to the next threshold; a tanh joins the two cases. With p the input's Gaussian density,

        information = Σ p(threshold)·zone(threshold) / noise,

    averaged over I and Q. For a fine ADC this is the share that is not clipped, over the noise.
    """

    def __init__(self, thresholds: Tensor, signal: Tensor) -> None:
        self.thresholds = thresholds.clamp(-FAR, FAR)[:, :, None]
        self.signal = signal
        end = torch.full_like(self.thresholds[..., :1], 2 * FAR)
        edges = torch.cat([-end, self.thresholds, end], dim=-1)
        self.bin_widths = edges[..., 1:] - edges[..., :-1]

    @classmethod
    def behind(cls, h: Tensor, thresholds: Tensor) -> Self:
        """For unit-power symbols on a real channel [B, N or 2N, 2K]."""
        return cls(thresholds, h.size(2) / 2 * (h * h).mean(dim=(1, 2), keepdim=True) + 1e-6)

    def information(self, noise: Tensor) -> Tensor:
        return self._share_in_zones(noise) / noise

    def width(self, beta: Tensor) -> Tensor:
        # The score is β times the bracket, and its mean slope is the information.
        return beta / self.information((LOGISTIC_SCALE / beta) ** 2)

    def error_share(self, noise: Tensor) -> Tensor:
        # The pilot came through the same ADCs, and an estimate's error falls with information.
        error = 1 / self._share_in_zones(noise).clamp(min=100 * LEAST_INFORMATION)
        return error / error.mean(dim=1, keepdim=True)

    def ratios(self, noise: Tensor, users: Tensor | float) -> list[Tensor]:
        noise = noise.mean(dim=1, keepdim=True)
        probes = torch.cat([noise, *(self.signal * share for share in PROBE_NOISES)], dim=2)
        shares = self._share_in_zones(probes)
        mean, unclipped, crossed = shares.mean(dim=1, keepdim=True).split(1, dim=2)
        unevenness = (shares[:, :, :1] / mean).square().mean(dim=1, keepdim=True)
        # Powers and factors bring each ratio's usual range to about 0.1 to 10.
        return [
            (1.3 * unclipped) ** 3,
            (8 * crossed) ** 2,
            unevenness**4,
            self.signal / noise / 10,
            torch.ones_like(noise) * users / 6,
        ]

    def by_real_row(self, values: Tensor, antennas: int) -> Tensor:
        return values[:, :, None].expand(-1, antennas, 2, -1).flatten(1, 2)

    def _share_in_zones(self, noise: Tensor) -> Tensor:
        """For noise [B, A or 1, L], the chance [B, A, L] that the input lies in some zone."""
        variance = (self.signal + noise)[..., None, None]
        lone = (LONE_ZONE * noise.sqrt())[..., None, None]
        reach = torch.tanh(self.bin_widths / lone)
        zones = (reach[..., 1:] + reach[..., :-1]) * (lone / 2)
        exponent = (self.thresholds * self.thresholds / (-2 * variance)).clamp(min=-30)
        density = exponent.exp() * torch.rsqrt(2 * math.pi * variance)
        return (density * zones).sum(dim=-1).mean(dim=-1) + LEAST_INFORMATION
