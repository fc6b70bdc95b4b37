"""P-DetNet: a preconditioned unfolded detector with soft bits."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from fewbit_rx.phy.constellations import Constellation
from fewbit_training.networks.adc_models import ANY_ADC_RATIOS, AdcModel, AnyAdc, ControlledAdc
from fewbit_training.networks.likelihood import (
    CUBIC_SCALE,
    LOGISTIC_SCALE,
    CubicLikelihood,
    smooth_step,
)
from fewbit_training.networks.preconditioner import (
    RIDGE,
    Coefficients,
    identity_like,
    ridged_inverse,
    side_by_side,
)

PRIOR_PRECISION = 2.0  # of one real axis of a unit-power symbol
STAGES = 2  # preconditioners: close to LMMSE at first, then stiffer as symbols settle
USER_FACTORS = 10  # in each layer
CLIPPING_FACTORS = 3  # more, in the network for any ADC
RATIOS = 6  # that describe each user to the perceptrons


class SoftSymbols(NamedTuple):
    x: Tensor  # posterior means [B, 2K, T]
    x_var: Tensor  # posterior variances [B, 2K, T]
    llr: Tensor  # ln P(0)/P(1), [B, bits per axis, 2K, T]


class PDetNet(nn.Module):
    """Splits detection into a likelihood step and a per-user denoiser, as EP does.

    With z the likelihood side's estimate, e its offset from the prior mean, g the likelihood's
    gradient and M = (c·HᵀH + Λ)⁻¹, one layer is

        d = M·(α·g - ρ·Λ·e);  z += d;  e += d
        x = posterior mean of the symbol, given z + κ·e with precision γ
        e = μ·e + ν·(z - x)

    Only the first layer and the `refreshes` compute g from the samples. The others carry it
    along the quadratic model, g - c·HᵀH·d, which equals ρ·Λ·e + Λ·d: no product with H.

    γ and κ start from their expectation-propagation values. A perceptron corrects them and the
    other coefficients for each user and layer, from ratios that do not depend on the data. So
    the work on matrices is done once a block, and symbol times never affect each other.

    EP also adapts M to each vector. Two cheap factors stand in for that: ρ falls for a symbol in
    doubt, and γ follows how settled its vector is and how well x fits z.
    """

    any_adc = False
    annealing: Tensor
    edges: Tensor
    fresh: Tensor
    stiffness: Tensor

    def __init__(
        self,
        bits: int,
        layers: int,
        constellation: Constellation,
        refreshes: Sequence[int] | None = None,
        stages: int = STAGES,
    ) -> None:
        """refreshes: layers after the first, counted from 0; by default at each quarter."""
        super().__init__()
        self.one_bit, self.layers, self.constellation = bits == 1, layers, constellation
        if refreshes is None:
            refreshes = [layers * quarter // 4 for quarter in (1, 2, 3)]
        self.fresh_layers, self.stages = sorted({0, *refreshes}), stages
        self.stage_of = [layer * stages // layers for layer in range(layers)]
        ratios, hidden = (RATIOS + ANY_ADC_RATIOS, 32) if self.any_adc else (RATIOS, 16)
        self.regularizer = Coefficients(ratios, stages + 1, hidden)
        factors = USER_FACTORS + CLIPPING_FACTORS * self.any_adc
        self.per_user = Coefficients(ratios + stages, factors * layers + 2)
        self.per_block = Coefficients(ratios + stages, layers, hidden)
        half = 2 ** (constellation.bits_per_axis - 1)
        self.register_buffer("edges", torch.arange(1.0 - half, half)[:, None, None])
        self.register_buffer("annealing", 0.5 * 0.3 ** torch.arange(layers))
        self.register_buffer("stiffness", torch.logspace(-1.6, -0.8, stages))
        fresh = [layer in self.fresh_layers for layer in range(layers)]
        self.register_buffer("fresh", torch.tensor(fresh), persistent=False)

    def forward(
        self,
        h: Tensor,
        q_up: Tensor,
        q_low: Tensor,
        noise_var: Tensor,
        step: Tensor,
        h_error_var: Tensor,
    ) -> SoftSymbols:
        """h [B, 2N, 2K], bounds [B, 2N, T]; N0, Δ and the channel's error power, each [B]."""
        adc = ControlledAdc(step[:, None, None], self.one_bit)
        return self.detect(h, CubicLikelihood(q_up, q_low), adc, noise_var, h_error_var)

    def detect(
        self,
        h: Tensor,
        likelihood: CubicLikelihood,
        adc: AdcModel,
        noise_var: Tensor,
        h_error_var: Tensor,
    ) -> SoftSymbols:
        """Set every layer's coefficients for these channels and this ADC, and run the layers."""
        noise_var, h_error_var = noise_var[:, None, None], h_error_var[:, None, None]
        spacing, users, antennas = self.constellation.spacing, h.size(2) / 2, h.size(1) // 2
        noises = (noise_var + users * h_error_var * adc.error_share(noise_var / 2)) / 2
        information = adc.information(noises)
        curvature = information.mean(dim=1, keepdim=True)
        weights = information / curvature  # of the antennas, with a mean of 1
        noise = (weights * noises).mean(dim=1, keepdim=True)
        gram = h.transpose(1, 2) @ (adc.by_real_row(weights, antennas) * h)
        identity = identity_like(gram)
        energy = (gram * identity).sum(dim=2, keepdim=True) + 1e-6
        total = energy.mean(dim=1, keepdim=True)
        overlap = (gram * gram / energy.transpose(1, 2)).sum(dim=2, keepdim=True) / energy
        ratios = side_by_side(
            curvature * energy * spacing**2 / 16,
            energy / total,
            (overlap - 0.98) * 3,
            noise * curvature * 3,
            noise_var / noise + 0.02,
            users / total * 4,
            *adc.ratios(noise, users),
        )

        factors = self.regularizer(ratios)
        curvature = curvature * factors[:, :, self.stages :].mean(dim=1, keepdim=True)
        stiffness = RIDGE + factors[:, :, : self.stages] * self.stiffness
        priors = PRIOR_PRECISION + curvature * energy * stiffness
        diagonals = priors.transpose(1, 2)[..., None] * identity
        inverses = ridged_inverse((curvature * gram)[:, None] + diagonals)
        variances = (inverses * identity).sum(dim=3).transpose(1, 2)
        precisions = torch.maximum(1 / variances - priors, 1e-3 * priors)
        ratios = torch.cat([ratios, precisions / (curvature * energy + 1e-3)], dim=2)

        # Early layers see the other users' unknown symbols as noise, so β starts small.
        beta = LOGISTIC_SCALE / torch.sqrt(noises + users * self.annealing)
        beta = beta * self.per_block(ratios.mean(dim=1, keepdim=True))
        prior, precision = priors[:, :, self.stage_of], precisions[:, :, self.stage_of]
        reach = prior / (precision + 0.05 * prior)
        slope = precision * (CUBIC_SCALE * spacing**2)
        # z and e are kept in symbol spacings.
        widths = weights * adc.width(beta)
        width = widths.mean(dim=1, keepdim=True)
        gain = 0.8 * curvature * width / spacing
        one = torch.ones_like(prior)
        starts = [torch.where(self.fresh, gain, one), 0.8 * prior, slope, slope * reach, 0.9 * one]
        starts += [0.5 + 0.25 / (reach + 0.5), slope, 6 * one, 15 * one, 2.4 * one]
        if self.any_adc:
            starts += [0.15 * one, one, one]
        learned = self.per_user(ratios)
        coefficients = torch.cat(starts, dim=2) * learned[:, :, :-2]
        return self._unfold(
            h,
            likelihood,
            list(zip(inverses.unbind(1), priors.split(1, dim=2), strict=True)),
            adc.by_real_row(CUBIC_SCALE * beta, antennas).split(1, dim=2),
            adc.by_real_row(widths / width, antennas).split(1, dim=2),
            coefficients.split(1, dim=2),
            learned[:, :, -2:],
        )

    def _unfold(
        self,
        h: Tensor,
        likelihood: CubicLikelihood,
        stages: list[tuple[Tensor, Tensor]],
        betas: tuple[Tensor, ...],
        row_weights: tuple[Tensor, ...],
        coefficients: tuple[Tensor, ...],
        trust: Tensor,
    ) -> SoftSymbols:
        """stages: each one's M, and the diagonal of its Λ. betas, row_weights: each layer's."""
        spaced, transposed = h * self.constellation.spacing, h.transpose(1, 2)

        def direction(layer: int, z: Tensor | None = None) -> Tensor:
            scaled_mean = None if z is None else (betas[layer] * spaced) @ z
            adjoint = (row_weights[layer] * h).transpose(1, 2) if self.any_adc else transposed
            return adjoint @ likelihood.bracket(betas[layer], scaled_mean)

        z = offset = stages[0][0] @ (coefficients[0] * direction(0))
        gradient = stages[0][1] * z
        x = spread = move = z  # placeholders: the first layer reads none of them
        unclipped = likelihood.unclipped_share() if self.any_adc else x
        for layer in range(self.layers):
            own = coefficients[layer :: self.layers]
            gain, prior, slope, reach, decay, feedback, edge, urge, caution, slack, *more = own
            heat = None
            if layer:
                miss, doubt = z - x, spread.mean(dim=1, keepdim=True)
                heat = (1 + urge * doubt) / (1 + caution * (miss * miss).mean(dim=1, keepdim=True))
                if layer in self.fresh_layers:
                    gradient = direction(layer, z)
                inverse, diagonal = stages[self.stage_of[layer]]
                held = prior * offset / (1 + slack * spread)
                if self.any_adc:
                    # With more clipping, `stretch` lengthens the step and `temper` softens the
                    # denoiser. Neither has an effect where half of the samples are clipped.
                    momentum, stretch, temper = more
                    gain = gain * (1 + stretch / 2) / (1 + stretch * unclipped)
                    heat = heat * (1 + temper * unclipped) / (1 + temper / 2)
                    move = inverse @ (gain * gradient - held) + momentum * move
                else:
                    move = inverse @ (gain * gradient - held)
                z, offset, gradient = z + move, offset + move, held + diagonal * move
            logit = slope * z + reach * offset
            x, spread = self._denoise(logit, edge, heat)
            offset = decay * offset + feedback * (z - x)
        spacing = self.constellation.spacing
        return SoftSymbols(x * spacing, spread * spacing**2, self._llr(logit, edge, heat, trust))

    def _denoise(self, logit: Tensor, edge: Tensor, heat: Tensor | None) -> tuple[Tensor, Tensor]:
        """The level's mean and variance in spacings, from its chance to lie above each edge."""
        if self.constellation.bits_per_axis == 1:
            x = smooth_step(logit if heat is None else logit * heat)
            return x, 0.25 - x * x
        logits = logit[:, None] - edge[:, None] * self.edges
        lean = smooth_step(logits if heat is None else logits * heat[:, None])
        return lean.sum(dim=1), len(self.edges) / 4 - (lean * lean).sum(dim=1)

    def _llr(self, logit: Tensor, edge: Tensor, heat: Tensor | None, trust: Tensor) -> Tensor:
        """Each bit's distance from its nearest edge, compressed because errors have heavy tails."""
        margins = [logit]
        for depth in reversed(range(self.constellation.bits_per_axis - 1)):
            margins.append(2**depth * edge - margins[-1].abs())
        llr = torch.stack(margins, dim=1) / CUBIC_SCALE
        llr = llr if heat is None else llr * heat[:, None]
        overall, tail = trust[:, None].split(1, dim=3)
        return llr / torch.sqrt(overall + llr.abs() * (0.02 * tail))


class AnyAdcPDetNet(PDetNet):
    """P-DetNet for any gain and any thresholds, and for any number of users and bits.

    Clipping leaves each vector with its own, smaller set of useful samples, which one
    preconditioner cannot suit. So every layer refreshes the likelihood and has momentum, and a
    vector with more clipped samples takes longer steps and is denoised more softly.
    """

    any_adc = True

    def __init__(self, layers: int, constellation: Constellation, stages: int) -> None:
        super().__init__(0, layers, constellation, range(layers), stages)

    def forward(
        self,
        h: Tensor,
        q_up: Tensor,
        q_low: Tensor,
        noise_var: Tensor,
        thresholds: Tensor,
        h_error_var: Tensor,
    ) -> SoftSymbols:
        """As PDetNet's, with the ADCs' thresholds [B or 1, N or 1, 2, M] in place of Δ."""
        adc = AnyAdc.behind(h, thresholds)
        return self.detect(h, CubicLikelihood(q_up, q_low), adc, noise_var, h_error_var)
