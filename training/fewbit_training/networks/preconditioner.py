"""Per-block pieces of the preconditioned networks: a matrix inverse and a coefficient network."""

import torch
from torch import Tensor, nn

RIDGE = 1e-3  # of a Gram matrix's diagonal; it bounds the condition number
CONVERGED_ITERATIONS = 19  # of Newton-Schulz, for 32 identical users under that ridge


def identity_like(matrix: Tensor) -> Tensor:
    """[D, D], for matrices [..., D, D] whose size is only known at run time."""
    index = torch.arange(matrix.size(-1), device=matrix.device)
    return (index[:, None] == index).to(matrix.dtype)


def positive_inverse(matrix: Tensor, iterations: int) -> Tensor:
    """Invert positive definite [..., D, D] by Newton-Schulz, since ONNX has no inverse.

    It is accurate up to a condition number near 2^(iterations - 2), after scaling to a unit
    diagonal. Beyond that it errs towards a regularised inverse, and never diverges.
    """
    identity = identity_like(matrix)
    scale = torch.rsqrt((matrix * identity).sum(dim=-1, keepdim=True))
    scale = scale * scale.transpose(-1, -2)
    unit = matrix * scale
    inverse = identity / unit.abs().sum(dim=-1, keepdim=True)  # Gershgorin: a convergent start
    twice = 2 * identity
    for _ in range(iterations):
        inverse = inverse @ (twice - unit @ inverse)
    return inverse * scale


def ridged_inverse(matrix: Tensor) -> Tensor:
    """Invert a Gram matrix plus a diagonal of at least RIDGE times its own.

    Exports iterate to convergence, so they agree with this and with the kernels' elimination.
    """
    if torch.onnx.is_in_onnx_export():
        return positive_inverse(matrix, CONVERGED_ITERATIONS)
    inverse: Tensor = torch.linalg.inv(matrix)
    return inverse


class Coefficients(nn.Module):
    """A small perceptron from a few positive ratios to positive factors, which all start at 1.

    Ratios enter by their logarithm, clamped, so inputs far outside training act like its edge.
    """

    def __init__(self, ratios: int, factors: int, hidden: int = 32) -> None:
        super().__init__()
        self.first = nn.Linear(ratios, hidden)
        self.second = nn.Linear(hidden, hidden)
        self.last = nn.Linear(hidden, factors)
        nn.init.normal_(self.first.weight, std=1.0)
        nn.init.normal_(self.second.weight, std=1.0)
        nn.init.zeros_(self.last.weight)
        nn.init.zeros_(self.last.bias)

    def forward(self, ratios: Tensor) -> Tensor:
        """[..., ratios] to [..., factors]."""
        # The fixed scales let one learning rate suit both these weights and the biases.
        hidden = self.first(ratios.clamp(1e-4, 1e4).log() * 0.15).tanh()
        hidden = hidden + self.second(hidden * 0.15).tanh()
        factors: Tensor = self.last(hidden * 0.05).clamp(-7, 7).exp()
        return factors


def side_by_side(*columns: Tensor) -> Tensor:
    """Broadcast [B, D or 1, 1] columns to the shape of the first, and join them side by side."""
    return torch.cat([column.expand_as(columns[0]) for column in columns], dim=-1)
