"""The data-aided channel refiner: detected symbols serve as further pilots."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from fewbit_training.networks.adc_models import ANY_ADC_RATIOS, AdcModel, AnyAdc, ControlledAdc
from fewbit_training.networks.fbm_cenet import pilot_weights
from fewbit_training.networks.likelihood import (
    CUBIC_SCALE,
    LOGISTIC_SCALE,
    CubicLikelihood,
)
from fewbit_training.networks.preconditioner import (
    RIDGE,
    Coefficients,
    identity_like,
    ridged_inverse,
    side_by_side,
)

LAYERS = 4
RATIOS = 9  # that describe each user to the perceptrons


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

    any_adc = False
    annealing: Tensor

    def __init__(self, bits: int, layers: int = LAYERS) -> None:
        super().__init__()
        self.one_bit, self.layers = bits == 1, layers
        ratios = RATIOS + ANY_ADC_RATIOS * self.any_adc
        self.per_user = Coefficients(ratios, 4 * layers + 1)
        self.per_block = Coefficients(ratios, layers + 4)
        self.register_buffer("annealing", torch.linspace(0.7, 0.3, layers))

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
        adc = ControlledAdc(step[:, None, None], self.one_bit)
        likelihood = CubicLikelihood(q_up, q_low)
        return self.refine(h, pilot, x, x_var, likelihood, adc, noise_var, h_error_var)

    def refine(
        self,
        h: Tensor,
        pilot: Tensor,
        x: Tensor,
        x_var: Tensor,
        likelihood: CubicLikelihood,
        adc: AdcModel,
        noise_var: Tensor,
        h_error_var: Tensor,
    ) -> Refined:
        noise_var, h_error_var = noise_var[:, None, None], h_error_var[:, None, None]
        users, layers = h.size(2) / 2, self.layers
        weights = pilot_weights(torch.cat([pilot.expand(x.size(0), -1, -1), x], dim=2))
        transposed = weights.transpose(1, 2)
        gram = weights @ transposed
        identity = identity_like(gram)
        energy = (gram * identity).sum(dim=2, keepdim=True) + 1e-6
        power = self._per_user((h * h).mean(dim=1)[..., None]) + h_error_var / 2 + 1e-4
        doubt = self._per_user(x_var.sum(dim=2, keepdim=True))
        mean_doubt = (doubt * power).mean(dim=1, keepdim=True) / energy.mean(dim=1, keepdim=True)
        noise = (noise_var + users * h_error_var) / 2
        information = adc.information(noise_var / 2)
        curvature = information.mean(dim=1, keepdim=True)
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
            *adc.ratios(noise_var / 2, users),
        )
        block = self.per_block(ratios.mean(dim=1, keepdim=True))
        prior = 2 / power
        inverse = ridged_inverse(curvature * gram + (prior + RIDGE * curvature * energy) * identity)

        errors = h_error_var * adc.error_share(noise_var / 2)
        blur = users * (errors * self.annealing + mean_doubt * block[:, :, -1:])
        beta = LOGISTIC_SCALE / torch.sqrt((noise_var + blur) / 2) * block[:, :, :layers]
        widths = adc.width(beta).split(1, dim=2)
        one = torch.ones_like(energy) * torch.ones_like(self.annealing)
        starts = [0.7 * one, 0.5 * prior * one, 0.3 * doubt * one, 0.2 * one]
        learned = self.per_user(ratios)
        coefficients = torch.cat(starts, dim=2) * learned[:, :, :-1]
        gains, priors, doubts, momenta = coefficients.permute(2, 0, 1)[:, :, None].split(layers)
        # All antennas share one inverse, so one with less information takes a longer step.
        mean_energy, mean_prior = energy.mean(dim=1, keepdim=True), prior.mean(dim=1, keepdim=True)
        stride = (curvature * mean_energy + mean_prior) / (information * mean_energy + mean_prior)
        move = torch.zeros_like(h)
        for layer, sharpness in enumerate((CUBIC_SCALE * beta).split(1, dim=2)):
            direction = likelihood.bracket(sharpness, (sharpness * h) @ weights) @ transposed
            pull = information * (gains[layer] * widths[layer] * direction - doubts[layer] * h)
            move = (stride * (pull - priors[layer] * h)) @ inverse + momenta[layer] * move
            h = h + move

        errors = 2 * (inverse * identity).sum(dim=2, keepdim=True)
        # The fit has absorbed each symbol's own noise, which would push that symbol outwards.
        stretch = 1 + errors / power * learned[:, :, -1:]
        error = errors.mean(dim=(1, 2)) * block[:, 0, layers]
        error = error + 0.1 * h_error_var[:, 0, 0] * block[:, 0, layers + 1]
        return Refined(
            h, h * stretch.transpose(1, 2), error.clamp(max=1.0), block[:, 0, layers + 2]
        )

    @staticmethod
    def _per_user(column: Tensor) -> Tensor:
        """Add each user's I and Q entries of [B, 2K, 1], and give the sum to both."""
        pairs = column.reshape(column.size(0), -1, 2)
        return pairs.sum(dim=2, keepdim=True).expand(-1, -1, 2).reshape(column.size(0), -1, 1)


class AnyAdcRefiner(Refiner):
    """The refiner for any gain and any thresholds, and for any number of users and bits."""

    any_adc = True

    def __init__(self, layers: int) -> None:
        super().__init__(0, layers)

    def forward(
        self,
        h: Tensor,
        pilot: Tensor,
        x: Tensor,
        x_var: Tensor,
        q_up: Tensor,
        q_low: Tensor,
        noise_var: Tensor,
        thresholds: Tensor,
        h_error_var: Tensor,
    ) -> Refined:
        """As Refiner's, with the ADCs' thresholds [B or 1, N or 1, 2, M] in place of the step."""
        adc, likelihood = AnyAdc.behind(h, thresholds), CubicLikelihood(q_up, q_low)
        return self.refine(h, pilot, x, x_var, likelihood, adc, noise_var, h_error_var)
