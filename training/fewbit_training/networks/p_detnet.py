"""P-DetNet: a preconditioned unfolded detector with soft bits."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from fewbit_rx.phy.constellations import Constellation
from fewbit_training.networks.likelihood import LOGISTIC_SCALE, BinLikelihood, bracket_width
from fewbit_training.networks.preconditioner import (
    Coefficients,
    identity_like,
    positive_inverse,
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

    With z the likelihood side's estimate, e its offset from the prior mean, g FBM-DetNet's
    gradient and M = (c·HᵀH + Λ)⁻¹, one layer is

        d = M·(α·g(z) - ρ·Λ·e);  z += d;  e += d
        x = posterior mean of the symbol, given z + κ·e with precision γ
        e = μ·e + ν·(z - x)

    γ and κ start from their expectation-propagation values. A perceptron corrects them and the
    other coefficients for each user and layer, from ratios that do not depend on the data. So
    the work on matrices is done once a block, and symbol times never affect each other.

    EP also adapts M to each vector. Two cheap factors stand in for that: ρ falls for a symbol in
    doubt, and γ follows how settled its vector is and how well x fits z.
    """

    annealing: Tensor
    edges: Tensor
    stiffness: Tensor

    def __init__(self, bits: int, layers: int, constellation: Constellation) -> None:
        super().__init__()
        self.one_bit, self.layers, self.constellation = bits == 1, layers, constellation
        self.stage_of = [layer * STAGES // layers for layer in range(layers)]
        self.regularizer = Coefficients(6, STAGES + 1, hidden=16)
        self.per_user = Coefficients(6 + STAGES, USER_FACTORS * layers + 2)
        self.per_block = Coefficients(6 + STAGES, layers, hidden=16)
        half = 2 ** (constellation.bits_per_axis - 1)
        self.register_buffer("edges", torch.arange(1.0 - half, half)[:, None, None])
        self.register_buffer("annealing", 0.5 * 0.3 ** torch.arange(layers))
        self.register_buffer("stiffness", torch.logspace(-1.6, -0.8, STAGES))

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
        curvature = curvature * factors[:, :, STAGES:].mean(dim=1, keepdim=True)
        priors = PRIOR_PRECISION + curvature * energy * factors[:, :, :STAGES] * self.stiffness
        diagonals = priors.transpose(1, 2)[..., None] * identity
        inverses = positive_inverse((curvature * gram)[:, None] + diagonals, iterations=10)
        variances = (inverses * identity).sum(dim=3).transpose(1, 2)
        precisions = torch.maximum(1 / variances - priors, 1e-5 * priors)
        ratios = torch.cat([ratios, precisions / (curvature * energy + 1e-3)], dim=2)

        # Early layers see the other users' unknown symbols as noise, so β starts small.
        beta = LOGISTIC_SCALE / torch.sqrt(noise + users * self.annealing)
        beta = beta * self.per_block(ratios.mean(dim=1, keepdim=True))
        prior, precision = priors[:, :, self.stage_of], precisions[:, :, self.stage_of]
        reach = prior / (precision + 0.05 * prior)
        slope = precision * spacing**2
        # z and e are kept in symbol spacings.
        gain = curvature * bracket_width(beta, step, self.one_bit) / spacing
        one = torch.ones_like(prior)
        starts = [0.8 * gain * one, 0.8 * prior, slope, slope * reach, 0.9 * one]
        starts += [0.5 + 0.25 / (reach + 0.5), slope, 6 * one, 15 * one, 2.4 * one]
        learned = self.per_user(ratios)
        coefficients = torch.cat(starts, dim=2) * learned[:, :, :-2]
        return self._unfold(
            h,
            BinLikelihood(q_up, q_low, lambda g: transposed @ g, self.one_bit),
            inverses.unbind(1),
            beta.split(1, dim=2),
            coefficients.split(1, dim=2),
            learned[:, :, -2:],
        )

    def _unfold(
        self,
        h: Tensor,
        likelihood: BinLikelihood,
        inverses: tuple[Tensor, ...],
        betas: tuple[Tensor, ...],
        coefficients: tuple[Tensor, ...],
        trust: Tensor,
    ) -> SoftSymbols:
        spaced = h * self.constellation.spacing
        likelihood.sharpen(betas[0])
        origin = torch.zeros_like(h[:, :, :1])
        z = offset = inverses[0] @ (coefficients[0] * likelihood.direction(origin))
        x = spread = z  # placeholders: the first layer reads neither
        for layer, beta in enumerate(betas):
            own = coefficients[layer :: self.layers]
            gain, prior, slope, reach, decay, feedback, edge, urge, caution, slack = own
            heat = None
            if layer:
                miss, doubt = z - x, spread.mean(dim=1, keepdim=True)
                heat = (1 + urge * doubt) / (1 + caution * (miss * miss).mean(dim=1, keepdim=True))
                likelihood.sharpen(beta)
                pull = gain * likelihood.direction(spaced @ (beta * z))
                move = inverses[self.stage_of[layer]] @ (
                    pull - prior * offset / (1 + slack * spread)
                )
                z, offset = z + move, offset + move
            logit = slope * z + reach * offset
            x, spread = self._denoise(logit, edge, heat)
            offset = decay * offset + feedback * (z - x)
        spacing = self.constellation.spacing
        return SoftSymbols(x * spacing, spread * spacing**2, self._llr(logit, edge, heat, trust))

    def _denoise(self, logit: Tensor, edge: Tensor, heat: Tensor | None) -> tuple[Tensor, Tensor]:
        """The level's mean and variance in spacings, from its chance to lie above each edge."""
        if self.constellation.bits_per_axis == 1:
            above = (logit if heat is None else logit * heat).sigmoid()
            return above - 0.5, above * (1 - above)
        logits = logit[:, None] - edge[:, None] * self.edges
        above = (logits if heat is None else logits * heat[:, None]).sigmoid()
        count = above.sum(dim=1)
        middle = (2**self.constellation.bits_per_axis - 1) / 2
        return count - middle, count - (above * above).sum(dim=1)

    def _llr(self, logit: Tensor, edge: Tensor, heat: Tensor | None, trust: Tensor) -> Tensor:
        """Each bit's distance from its nearest edge, compressed because errors have heavy tails."""
        margins = [logit]
        for depth in reversed(range(self.constellation.bits_per_axis - 1)):
            margins.append(2**depth * edge - margins[-1].abs())
        llr = torch.stack(margins, dim=1)
        llr = llr if heat is None else llr * heat[:, None]
        overall, tail = trust[:, None].split(1, dim=3)
        return llr / torch.sqrt(overall + llr.abs() * (0.02 * tail))
