"""ReLU staircases: the soft quantizer that lets gradients reach the pilot, and the projector ψ."""

import torch
from torch import Tensor


def staircase(x: Tensor, bits: int, step: Tensor | float, width: Tensor) -> Tensor:
    """A 2^bits-level quantizer whose edges are ramps of half-width `width`.

    It is the paper's soft quantizer q(r) with width c1, and its projector ψ(x) with width t.
    Each relu(x - τ + w) - relu(x - τ - w) there is a clamp to τ ± w here, up to constants that
    cancel over the symmetric thresholds τ.
    """
    total = torch.clamp(x, -width, width)
    for index in range(1, 2 ** (bits - 1)):
        for edge in (-index * step, index * step):
            total = total + torch.clamp(x, edge - width, edge + width)
    return total * (step / (2 * width))


def soft_bounds(r: Tensor, bits: int, step: Tensor, c1: Tensor, c2: float) -> tuple[Tensor, Tensor]:
    """Differentiable (q_up, q_low). The outer bins reach 2·c1·c2 further, in place of infinity."""
    level = staircase(r, bits, step, c1)
    last_edge = (2 ** (bits - 1) - 1) * step
    above = torch.clamp(r - last_edge, -c1, c1) + c1
    below = torch.clamp(-r - last_edge, -c1, c1) + c1
    return level + step / 2 + c2 * above, level - step / 2 - c2 * below
