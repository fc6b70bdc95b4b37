"""The paper's logistic approximation of the quantized likelihood, as its gradient."""

from collections.abc import Callable

import torch
from torch import Tensor

LOGISTIC_SCALE = 1.702  # Φ(t) ≈ σ(1.702·t)
CUBIC_SCALE = 0.27  # σ(t) ≈ 1/2 + smooth_step(0.27·t)
FAR = 1e4  # stands in for an infinite bound; an ADC's input stays below a hundred


def finite_bounds(q_up: Tensor, q_low: Tensor) -> tuple[Tensor, Tensor]:
    """An infinite bound would make the gradient of β·bound 0·∞, which is NaN."""
    return q_up.clamp(max=FAR), q_low.clamp(min=-FAR)


def smooth_step(u: Tensor) -> Tensor:
    """A cubic from -1/2 at u ≤ -1 to 1/2 at u ≥ 1: a sigmoid in five vector instructions."""
    u = u.clamp(-1, 1)
    return u * (0.75 - 0.25 * u * u)


class BinLikelihood:
    """For r = A·v and bins (q_low, q_up], the direction Aᵀ[σ(β(q_up - r)) - σ(β(r - q_low))].

    That is the gradient of Σ log[σ(β(q_up - r)) - σ(β(q_low - r))] over β. `adjoint` applies Aᵀ.
    The bounds may have any values, including ±inf.
    """

    def __init__(
        self, q_up: Tensor, q_low: Tensor, adjoint: Callable[[Tensor], Tensor], beta: Tensor
    ) -> None:
        self.adjoint = adjoint
        self.scaled_bounds = [beta * bound for bound in finite_bounds(q_up, q_low)]

    def direction(self, scaled_mean: Tensor) -> Tensor:
        """The direction at β·r = scaled_mean, which broadcasts against the bounds."""
        q_up, q_low = self.scaled_bounds
        return self.adjoint((q_up - scaled_mean).sigmoid() - (scaled_mean - q_low).sigmoid())


class CubicLikelihood:
    """BinLikelihood with `smooth_step` for the sigmoid, so its β is CUBIC_SCALE times that one."""

    def __init__(self, q_up: Tensor, q_low: Tensor) -> None:
        self.bounds = finite_bounds(q_up, q_low)

    def unclipped_share(self) -> Tensor:
        """For bounds [B, M, T], the share [B, 1, T] of samples whose bin is closed at both ends."""
        q_up, q_low = self.bounds
        return (q_up - q_low < FAR / 2).to(q_up.dtype).mean(dim=1, keepdim=True)

    def bracket(self, beta: Tensor, scaled_mean: Tensor | None = None) -> Tensor:
        """Each sample's term of the direction, at β·r = scaled_mean or at r = 0."""
        upper, lower = (beta * bound for bound in self.bounds)
        if scaled_mean is not None:
            upper, lower = upper - scaled_mean, lower - scaled_mean
        return smooth_step(upper) + smooth_step(lower)


def bracket_width(beta: Tensor, step: Tensor, one_bit: bool) -> Tensor:
    """Roughly one over the bracket's mean slope in r: it turns the bracket into units of r."""
    smooth, coarse = (16.0, 2.5) if one_bit else (4.0, 1.0)
    return torch.sqrt(smooth / (beta * beta) + coarse * step * step)
