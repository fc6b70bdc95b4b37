"""Losses of the paper's detectors: Rayleigh or a site's channels, as FBM-CENet estimates them."""

import numpy as np
from torch import Tensor

from fewbit_rx.phy.adc import levels
from fewbit_rx.phy.arrays import complex_normal, pairs_to_rows, to_rows
from fewbit_rx.phy.bussgang import b_detnet_weights
from fewbit_rx.runtime.manifest import SNR_GRID_DB
from fewbit_rx.sim.flat import transmit
from fewbit_training.networks.b_detnet import BDetNet
from fewbit_training.networks.fbm_detnet import FbmDetNet
from fewbit_training.stages.batches import channel_matrix, mean_log, stratified_snr, tensor
from fewbit_training.stages.scenes import FrontEnd, Scene

DATA_SYMBOLS = 16
ERROR_FLOOR = 3e-4  # keeps SNRs with almost no errors from drowning the rest in gradient noise


def paper_antennas(users: int, modulation: str) -> int:
    """The paper's 32 antennas for QPSK and 64 for QAM, and in proportion beyond 16 users."""
    return max(16, users) * (2 if modulation == "qpsk" else 4)


def draw_scene(
    rng: np.random.Generator,
    front: FrontEnd,
    modulation: str,
    vectors: int,
    held_db: float | None = None,
    antennas: int | None = None,
) -> Scene:
    """About `vectors` received vectors near each SNR of the tables, or as many all at `held_db`."""
    snr_db = stratified_snr(rng, max(1, round(vectors / DATA_SYMBOLS)), held_db)
    shape = (len(snr_db), antennas or paper_antennas(front.users, modulation), front.users)
    h = front.site.draw(rng, *shape) if front.site else complex_normal(rng, *shape)
    sent = transmit(
        rng,
        h,
        front.pilot,
        adc_bits=front.bits,
        snr_db=snr_db,
        modulation=modulation,
        data_symbols=DATA_SYMBOLS,
    )
    return front.observe(sent, snr_db)


def symbol_loss(x: Tensor, scene: Scene) -> Tensor:
    """Of the symbols x [B, 2K, T] that were detected in such a scene."""
    return mean_log(x - tensor(to_rows(scene.sent.symbols)), len(SNR_GRID_DB), ERROR_FLOOR)


def detection_loss(
    rng: np.random.Generator,
    network: FbmDetNet | BDetNet,
    vectors: int,
    front: FrontEnd,
    held_db: float | None = None,
) -> Tensor:
    scene = draw_scene(rng, front, network.constellation.name, vectors, held_db)
    adc, channel, codes = scene.adc, channel_matrix(scene.h), scene.sent.y_data
    if isinstance(network, FbmDetNet):
        x = network(channel, *adc.detector_bounds(codes), tensor(adc.snr_db))
    else:
        noise_var, step = (adc.noise_var + adc.users * scene.h_error_var).numpy(), adc.step.numpy()
        weights = b_detnet_weights(channel.numpy(), noise_var, adc.bits, step)
        y = levels(pairs_to_rows(codes), adc.bits, step[:, None, None])
        x = network(*map(tensor, (*weights, y, adc.snr_db)))
    return symbol_loss(x, scene)
