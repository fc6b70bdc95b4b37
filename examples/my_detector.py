"""A small unfolded detector of one's own, for `fewbit-rx compare` and `fewbit-rx train`."""

import numpy as np
import torch

from fewbit_rx.phy.adc import levels

QPSK_LEVEL = 0.5**0.5


def zero_forcing(y, h, *, adc_bits, step, **link):
    """Offset codes [B, N, T, 2] and h [B, N, K] to symbols [B, K, T]."""
    return np.linalg.pinv(h) @ (levels(y, adc_bits, step) @ [1, 1j])


class Unfolded(torch.nn.Module):
    """Steps up the likelihood of the ADC's bins, with a learned length and sharpness for each."""

    def __init__(self, layers=6):
        super().__init__()
        self.log_factors = torch.nn.Parameter(torch.zeros(layers, 3))

    def forward(self, h, q_up, q_low, snr_db):
        """h [B, 2N, 2K] and bounds [B, 2N, T] to x [B, 2K, T]."""
        q_up, q_low = q_up.clamp(max=100), q_low.clamp(min=-100)  # the outer bins are infinite
        adjoint = h.transpose(1, 2) * (4 / h.size(1))
        x = adjoint @ torch.zeros_like(q_up)
        for length, sharpness, slope in self.log_factors.exp().unbind():
            r, beta = h @ x, sharpness / (10 ** (-snr_db / 10) + 0.1).sqrt()
            pull = (beta * (q_up - r)).sigmoid() - (beta * (r - q_low)).sigmoid()
            x = QPSK_LEVEL * (2 * slope * (x + length * adjoint @ pull)).tanh()
        return x
