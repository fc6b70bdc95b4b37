"""The paper's logistic approximation of the quantized likelihood, as its gradient."""

from collections.abc import Callable

import torch
from torch import Tensor

LOGISTIC_SCALE = 1.702  # Φ(t) ≈ σ(1.702·t)
CUBIC_SCALE = 0.27  # σ(t) ≈ 1/2 + smooth_step(0.27·t)


def smooth_step(u: Tensor) -> Tensor:
    """A cubic from -1/2 at u ≤ -1 to 1/2 at u ≥ 1: a sigmoid in five vector instructions."""
    u = u.clamp(-1, 1)
    return u * (0.75 - 0.25 * u * u)


class BinLikelihood:
    """For r = A·v and bins (q_low, q_up], the direction Aᵀ[σ(β(q_up - r)) - σ(β(r - q_low))].

    That is the gradient of Σ log[σ(β(q_up - r)) - σ(β(q_low - r))] over β. `adjoint` applies Aᵀ.
    Bounds may be infinite, but must be finite wherever β needs a gradient.
    """

    def __init__(
        self, q_up: Tensor, q_low: Tensor, adjoint: Callable[[Tensor], Tensor], one_bit: bool
    ) -> None:
        self.bounds = self.scaled_bounds = (q_up, q_low)
        self.adjoint = adjoint
        # With one threshold at zero the bracket is [sample > 0] - σ(βr): one sigmoid a layer.
        self.positive = adjoint((q_up + q_low).clamp(0, 1)) if one_bit else None

    def sharpen(self, beta: Tensor) -> None:
        """Set β for the calls that follow."""
        if self.positive is None:
            self.scaled_bounds = (beta * self.bounds[0], beta * self.bounds[1])

    def direction(self, scaled_mean: Tensor) -> Tensor:
        """The direction at β·r = scaled_mean, which broadcasts against the bounds."""
        if self.positive is not None:
            return self.positive - self.adjoint(scaled_mean.sigmoid())
        q_up, q_low = self.scaled_bounds
        return self.adjoint((q_up - scaled_mean).sigmoid() - (scaled_mean - q_low).sigmoid())


class CubicLikelihood:
    """BinLikelihood with `smooth_step` for the sigmoid, so its β is CUBIC_SCALE times that one."""

    def __init__(
        self, q_up: Tensor, q_low: Tensor, adjoint: Callable[[Tensor], Tensor], one_bit: bool
    ) -> None:
        self.bounds, self.adjoint = (q_up, q_low), adjoint
        self.signs = adjoint((q_up + q_low).clamp(-0.5, 0.5)) if one_bit else None

    def direction(self, beta: Tensor, scaled_mean: Tensor | None = None) -> Tensor:
        """The direction at β·r = scaled_mean, or at r = 0."""
        if self.signs is not None:
            if scaled_mean is None:
                return self.signs
            return self.signs - self.adjoint(smooth_step(scaled_mean))
        upper, lower = (beta * bound for bound in self.bounds)
        if scaled_mean is not None:
            upper, lower = upper - scaled_mean, lower - scaled_mean
        return self.adjoint(smooth_step(upper) + smooth_step(lower))


def bracket_width(beta: Tensor, step: Tensor, one_bit: bool) -> Tensor:
    """Roughly one over the bracket's mean slope in r: it turns the bracket into units of r."""
    smooth, coarse = (16.0, 2.5) if one_bit else (4.0, 1.0)
    return torch.sqrt(smooth / (beta * beta) + coarse * step * step)
