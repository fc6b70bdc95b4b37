"""P-DetNet: a preconditioned unfolded detector with soft bits."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from fewbit_rx.phy.constellations import Constellation
from fewbit_training.networks.likelihood import (
    CUBIC_SCALE,
    LOGISTIC_SCALE,
    CubicLikelihood,
    bracket_width,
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
USER_FACTORS = 10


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

    annealing: Tensor
    edges: Tensor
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
        self.regularizer = Coefficients(6, stages + 1, hidden=16)
        self.per_user = Coefficients(6 + stages, USER_FACTORS * layers + 2)
        self.per_block = Coefficients(6 + stages, layers, hidden=16)
        half = 2 ** (constellation.bits_per_axis - 1)
        self.register_buffer("edges", torch.arange(1.0 - half, half)[:, None, None])
        self.register_buffer("annealing", 0.5 * 0.3 ** torch.arange(layers))
        self.register_buffer("stiffness", torch.logspace(-1.6, -0.8, stages))
        fresh = [layer in self.fresh_layers for layer in range(layers)]
        self.fresh = torch.tensor(fresh)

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
        noise_var, step, h_error_var = (v[:, None, None] for v in (noise_var, step, h_error_var))
        spacing, users = self.constellation.spacing, h.size(2) / 2
        noise = (noise_var + users * h_error_var) / 2
        curvature = 1 / (noise + step * step / 12)
        transposed = h.transpose(1, 2)
        gram = transposed @ h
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
        beta = LOGISTIC_SCALE / torch.sqrt(noise + users * self.annealing)
        beta = beta * self.per_block(ratios.mean(dim=1, keepdim=True))
        prior, precision = priors[:, :, self.stage_of], precisions[:, :, self.stage_of]
        reach = prior / (precision + 0.05 * prior)
        slope = precision * (CUBIC_SCALE * spacing**2)
        # z and e are kept in symbol spacings.
        gain = 0.8 * curvature * bracket_width(beta, step, self.one_bit) / spacing
        one = torch.ones_like(prior)
        starts = [torch.where(self.fresh, gain, one), 0.8 * prior, slope, slope * reach, 0.9 * one]
        starts += [0.5 + 0.25 / (reach + 0.5), slope, 6 * one, 15 * one, 2.4 * one]
        learned = self.per_user(ratios)
        coefficients = torch.cat(starts, dim=2) * learned[:, :, :-2]
        return self._unfold(
            h,
            CubicLikelihood(q_up, q_low, lambda g: transposed @ g, self.one_bit),
            list(zip(inverses.unbind(1), priors.split(1, dim=2), strict=True)),
            (CUBIC_SCALE * beta).split(1, dim=2),
            coefficients.split(1, dim=2),
            learned[:, :, -2:],
        )

    def _unfold(
        self,
        h: Tensor,
        likelihood: CubicLikelihood,
        stages: list[tuple[Tensor, Tensor]],
        betas: tuple[Tensor, ...],
        coefficients: tuple[Tensor, ...],
        trust: Tensor,
    ) -> SoftSymbols:
        """stages: each one's M, and the diagonal of its Λ."""
        spaced = h * self.constellation.spacing
        z = offset = stages[0][0] @ (coefficients[0] * likelihood.direction(betas[0]))
        gradient = stages[0][1] * z
        x = spread = z  # placeholders: the first layer reads neither
        for layer, beta in enumerate(betas):
            own = coefficients[layer :: self.layers]
            gain, prior, slope, reach, decay, feedback, edge, urge, caution, slack = own
            heat = None
            if layer:
                miss, doubt = z - x, spread.mean(dim=1, keepdim=True)
                heat = (1 + urge * doubt) / (1 + caution * (miss * miss).mean(dim=1, keepdim=True))
                if layer in self.fresh_layers:
                    gradient = likelihood.direction(beta, spaced @ (beta * z))
                inverse, diagonal = stages[self.stage_of[layer]]
                held = prior * offset / (1 + slack * spread)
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
