"""Losses of FBM-CENet, with its pilot fixed or trained."""

import numpy as np
import torch
from torch import Tensor

from fewbit_rx.phy.arrays import Array, from_rows, to_pairs
from fewbit_rx.runtime.manifest import SNR_GRID_DB
from fewbit_rx.sim.flat import digitize
from fewbit_training.networks.fbm_cenet import FbmCeNet, pilot_weights
from fewbit_training.networks.soft_quantizer import soft_bounds
from fewbit_training.site import Site, channel_rows
from fewbit_training.stages.batches import Adc, mean_log, stratified_snr, tensor

# At lower SNRs any orthogonal pilot does as well, so they would only add gradient noise.
PILOT_SNRS_DB = np.array([5.0, 15.0, 30.0])
# The soft quantizer's c1, in steps and by bits, and its c2. The paper's 0.01 and 1000 give noisy
# gradients and a pilot 0.1 dB worse. With too wide a c1 the pilot learns to use the ramps, which
# the real ADC lacks: 0.06 costs 0.4 dB at three bits.
RAMP_STEPS = {1: 0.06, 2: 0.06, 3: 0.025, 4: 0.025}
OUTER_SLOPE = 20.0


def pilot_of(network: FbmCeNet) -> Array:
    """The complex pilot [K, T]."""
    return from_rows(network.pilot().detach().numpy())


def estimate(network: FbmCeNet, adc: Adc, y_pilot: Array) -> Tensor:
    """Codes [B, N, T, 2] to h [B, N, 2K]."""
    h: Tensor = network(*adc.estimator_bounds(y_pilot), tensor(adc.snr_db))
    return h


def estimation_errors(
    rng: np.random.Generator,
    network: FbmCeNet,
    bits: int,
    snr_db: Array,
    rows: int,
    site: Site | None = None,
) -> Tensor:
    """Errors [len(snr_db), rows, 2K] through the hard quantizer."""
    pilot = pilot_of(network)
    h = channel_rows(rng, site, len(snr_db), rows, len(pilot))
    codes = digitize(rng, h @ pilot, len(pilot), bits, snr_db)
    return estimate(network, Adc(bits, len(pilot), snr_db), codes) - tensor(to_pairs(h)).flatten(2)


def fixed_pilot_loss(
    rng: np.random.Generator,
    network: FbmCeNet,
    rows: int,
    bits: int,
    site: Site | None = None,
    held_db: float | None = None,
) -> Tensor:
    errors = estimation_errors(rng, network, bits, stratified_snr(rng, 1, held_db), rows, site)
    return mean_log(errors, len(SNR_GRID_DB))


def trained_pilot_loss(
    rng: np.random.Generator,
    network: FbmCeNet,
    rows: int,
    bits: int,
    site: Site | None = None,
    held_db: float | None = None,
) -> Tensor:
    """The error through the soft quantizer, whose gradient reaches the pilot."""
    weights = pilot_weights(network.pilot())
    snr_db = PILOT_SNRS_DB if held_db is None else np.full(len(PILOT_SNRS_DB), held_db)
    adc = Adc(bits, len(weights) // 2, snr_db)
    h = tensor(to_pairs(channel_rows(rng, site, len(snr_db), rows, adc.users))).flatten(2)
    noise = tensor(rng.standard_normal((*h.shape[:2], weights.shape[1]), dtype=np.float32))
    analog = h @ weights + noise * torch.sqrt(adc.noise_var / 2)[:, None, None]
    step = adc.step[:, None, None]
    bounds = soft_bounds(analog, bits, step, RAMP_STEPS[bits] * step, OUTER_SLOPE)
    return mean_log(network(*bounds, tensor(snr_db)) - h, len(snr_db))
