"""Losses of P-DetNet and the refiner: the cross-entropy of the bits."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from fewbit_rx.phy.arrays import Array, to_rows
from fewbit_training.networks.p_detnet import PDetNet, SoftSymbols
from fewbit_training.networks.refiner import Refiner
from fewbit_training.stages.batches import channel_matrix, tensor
from fewbit_training.stages.scenes import SceneSource, log_uniform

DATA_SYMBOLS = 16
ENTROPY_FLOOR = 0.008


def bit_loss(llr: Tensor, bits: Array) -> Tensor:
    """Cross-entropy of llr [B, Q/2, 2K, T] against bits [B, K, T, Q], relative to each block's own.

    A block's weight comes from the entropy that its LLRs predict, not from its errors. So easy
    blocks count as much as hard ones, and calibrated LLRs still minimise the loss.
    """
    blocks, users, times, _ = bits.shape
    arranged = bits.reshape(blocks, users, times, -1, 2).transpose(0, 3, 1, 4, 2)
    signs = 1 - 2 * tensor(arranged).flatten(2, 3)
    size = llr.detach().abs()
    entropy = (softplus(-size) + size * torch.sigmoid(-size)).mean(dim=(1, 2, 3))
    return (softplus(-signs * llr).mean(dim=(1, 2, 3)) / (entropy + ENTROPY_FLOOR)).mean()


def p_detnet_loss(
    rng: np.random.Generator, network: PDetNet, samples: int, front: SceneSource
) -> Tensor:
    scene = front.draw(rng, network.constellation.name, DATA_SYMBOLS, samples)
    # Some blocks get a better estimate, as after refinement, or the true channel.
    # A true channel at high SNR is a case of its own: only the bins' edges are left to go by.
    lowest = np.where(scene.adc.snr_db > 20, -2.5, -0.5)
    share = tensor(rng.uniform(lowest, 3).clip(0, 1))
    h = torch.lerp(scene.true_h, scene.h, share[:, None, None])
    adc = scene.adc
    bounds = adc.detector_bounds(scene.sent.y_data)
    soft = network(
        channel_matrix(h), *bounds, adc.noise_var, adc.description, scene.h_error_var * share**2
    )
    return bit_loss(soft.llr, scene.sent.bits)


def refiner_loss(
    rng: np.random.Generator,
    network: Refiner,
    samples: int,
    detectors: Sequence[PDetNet],
    front: SceneSource,
) -> Tensor:
    """The bit loss and the log channel error after one to three rounds; only the last learns."""
    detector = detectors[int(rng.integers(len(detectors)))]
    times = log_uniform(rng, *((64, 400) if rng.random() < 0.5 else (front.users, 64)))
    scene = front.draw(rng, detector.constellation.name, times, samples)
    sent, adc = scene.sent, scene.adc
    data_bounds = adc.detector_bounds(sent.y_data)
    bounds = adc.estimator_bounds(np.concatenate([sent.y_pilot, sent.y_data], axis=2))
    pilot, noise = tensor(to_rows(scene.pilot))[None], (adc.noise_var, adc.description)
    h, error_var = scene.h, scene.h_error_var
    soft: SoftSymbols = detector(channel_matrix(h), *data_bounds, *noise, error_var)
    for rounds_left in reversed(range(rng.choice([1, 2, 3], p=[0.45, 0.45, 0.1]))):
        with torch.set_grad_enabled(rounds_left == 0):
            inputs = (h, pilot, soft.x, soft.x_var, *bounds, *noise, error_var)
            h, h_detect, error_var, scale = network(*inputs)
            soft = detector(channel_matrix(h_detect), *data_bounds, *noise, error_var)
    before, after = ((v - scene.true_h).square().mean(dim=(1, 2)) for v in (scene.h, h))
    bits = bit_loss(soft.llr * scale[:, None, None, None], sent.bits)
    return bits + 0.3 * (after / before).log().mean()
