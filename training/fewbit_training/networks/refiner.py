"""The data-aided channel refiner: detected symbols serve as further pilots."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from fewbit_training.networks.fbm_cenet import pilot_weights
from fewbit_training.networks.likelihood import (
    CUBIC_SCALE,
    LOGISTIC_SCALE,
    CubicLikelihood,
    bracket_width,
)
from fewbit_training.networks.preconditioner import (
    RIDGE,
    Coefficients,
    identity_like,
    ridged_inverse,
    side_by_side,
)

LAYERS = 4


class Refined(NamedTuple):
    h: Tensor  # [B, N, 2K]
    h_detect: Tensor  # the same, scaled to detect the very symbols that it was fitted to
    h_error_var: Tensor  # [B], the value that suits the next detection
    llr_scale: Tensor  # [B]; discounts LLRs for the channel's having been fitted to the symbols


class Refiner(nn.Module):
    """A few preconditioned momentum steps on the likelihood of pilots and soft symbols.

    A perceptron sets the steps from the block's length, noise and symbol uncertainty. It learns
    to leave the estimate alone where the data have little to add.
    """

    annealing: Tensor

    def __init__(self, bits: int) -> None:
        super().__init__()
        self.one_bit = bits == 1
        self.per_user = Coefficients(9, 4 * LAYERS + 1)
        self.per_block = Coefficients(9, LAYERS + 4)
        self.register_buffer("annealing", torch.linspace(0.7, 0.3, LAYERS))

    def forward(
        self,
        h: Tensor,
        pilot: Tensor,
        x: Tensor,
        x_var: Tensor,
        q_up: Tensor,
        q_low: Tensor,
        noise_var: Tensor,
        step: Tensor,
        h_error_var: Tensor,
    ) -> Refined:
        """Refine h [B, N, 2K], from the pilot [1, 2K, Tp] and soft symbols [B, 2K, T].

        Bounds are [B, N, 2(Tp + T)]: I of pilot then data, then Q likewise. The rest are [B].
        """
        noise_var, step, h_error_var = (v[:, None, None] for v in (noise_var, step, h_error_var))
        users = h.size(2) / 2
        weights = pilot_weights(torch.cat([pilot.expand(x.size(0), -1, -1), x], dim=2))
        transposed = weights.transpose(1, 2)
        gram = weights @ transposed
        identity = identity_like(gram)
        energy = (gram * identity).sum(dim=2, keepdim=True) + 1e-6
        power = self._per_user((h * h).mean(dim=1)[..., None]) + h_error_var / 2 + 1e-4
        doubt = self._per_user(x_var.sum(dim=2, keepdim=True))
        mean_doubt = (doubt * power).mean(dim=1, keepdim=True) / energy.mean(dim=1, keepdim=True)
        noise = (noise_var + users * h_error_var) / 2
        curvature = 1 / (noise_var / 2 + step * step / 12)
        ratios = side_by_side(
            power,
            doubt / energy * 10 + 0.01,
            mean_doubt * 10 + 0.01,
            energy / (10 * users),
            self._per_user((pilot * pilot).sum(dim=2, keepdim=True)) / energy * 2,
            noise_var * curvature + 0.003,
            h_error_var * curvature * energy / 4 + 0.01,
            noise * curvature,
            torch.ones_like(noise) * (users / h.size(1) * 4),
        )
        block = self.per_block(ratios.mean(dim=1, keepdim=True))
        prior = 2 / power
        inverse = ridged_inverse(curvature * gram + (prior + RIDGE * curvature * energy) * identity)

        blur = users * (h_error_var * self.annealing + mean_doubt * block[:, :, -1:])
        beta = LOGISTIC_SCALE / torch.sqrt((noise_var + blur) / 2) * block[:, :, :LAYERS]
        gain = 0.7 * curvature * bracket_width(beta, step, self.one_bit)
        one = torch.ones_like(energy) * torch.ones_like(gain)
        starts = [gain * one, 0.5 * prior * one, 0.3 * curvature * doubt * one, 0.2 * one]
        learned = self.per_user(ratios)
        coefficients = torch.cat(starts, dim=2) * learned[:, :, :-1]
        gains, priors, doubts, momenta = coefficients.permute(2, 0, 1)[:, :, None].split(LAYERS)
        likelihood = CubicLikelihood(q_up, q_low, lambda g: g @ transposed, self.one_bit)
        move = torch.zeros_like(h)
        for layer, sharpness in enumerate((CUBIC_SCALE * beta).split(1, dim=2)):
            pull = gains[layer] * likelihood.direction(sharpness, (sharpness * h) @ weights)
            move = (pull - (priors[layer] + doubts[layer]) * h) @ inverse + momenta[layer] * move
            h = h + move

        errors = 2 * (inverse * identity).sum(dim=2, keepdim=True)
        # The fit has absorbed each symbol's own noise, which would push that symbol outwards.
        stretch = 1 + errors / power * learned[:, :, -1:]
        error = errors.mean(dim=(1, 2)) * block[:, 0, LAYERS]
        error = error + 0.1 * h_error_var[:, 0, 0] * block[:, 0, LAYERS + 1]
        return Refined(
            h, h * stretch.transpose(1, 2), error.clamp(max=1.0), block[:, 0, LAYERS + 2]
        )

    @staticmethod
    def _per_user(column: Tensor) -> Tensor:
        """Add each user's I and Q entries of [B, 2K, 1], and give the sum to both."""
        pairs = column.reshape(column.size(0), -1, 2)
        return pairs.sum(dim=2, keepdim=True).expand(-1, -1, 2).reshape(column.size(0), -1, 1)
