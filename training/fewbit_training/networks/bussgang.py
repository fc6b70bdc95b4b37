"""B-DetNet's weights in torch, so that gradients reach the channel. See `phy.bussgang`."""

import math

import torch
from torch import Tensor

from fewbit_rx.phy.adc import thresholds
from fewbit_training.networks.preconditioner import identity_like

MOST_CORRELATION = 1 - 1e-6  # at 1 the arcsine has no slope


def b_detnet_weights(
    h: Tensor, noise_var: Tensor, bits: int, step: Tensor
) -> tuple[Tensor, Tensor]:
    """A [B, 2N, 2K] and the scaled Aᵀ·Σ⁻¹, from h [B, 2N, 2K], and N0 and Δ, each [B]."""
    noise, step = noise_var[:, None, None] / 2, step[:, None, None]
    variance = (h * h).sum(dim=2, keepdim=True) / 2 + noise
    edges, ratio = h.new_tensor(thresholds(bits)), step / variance.sqrt()
    gains = ratio * (-((ratio * edges) ** 2) / 2).exp().sum(2, keepdim=True) / math.sqrt(math.tau)
    effective = gains * h
    if bits > 1:
        outer = edges[2 ** (bits - 1) :]
        crossings = (2 * outer * torch.erfc(ratio * outer / math.sqrt(2))).sum(2, keepdim=True)
        matched = (effective / (step**2 * (0.25 + crossings) - gains**2 * (variance - noise))).mT
    else:
        unit, identity = h / (2 * variance).sqrt(), identity_like(h.mT)
        correlation = unit @ unit.mT
        normalised = correlation.clamp(-MOST_CORRELATION, MOST_CORRELATION).asin() * (1 - identity)
        covariance = normalised + math.pi / 2 * identity - correlation
        matched = torch.linalg.solve(covariance, effective).mT  # its scale drops out below
    rows, columns = h.shape[1:]
    diagonal = (matched * effective.mT).sum(dim=(1, 2), keepdim=True) / columns
    return effective, matched * (rows / (rows + columns) / diagonal)
