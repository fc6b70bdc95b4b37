"""FBM-DetNet with P-DetNet's training: the same channels, batches, steps and schedule.

The served one is trained as the paper says, on equal-power Rayleigh users. Beside P-DetNet on other
channels it would show the difference in training, not that in the network.
"""

from pathlib import Path

import numpy as np
import torch
from rich.progress import Progress
from torch import Tensor

from fewbit_rx.phy.arrays import Array, to_pairs, to_rows
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_training.kept import Kept
from fewbit_training.networks.fbm_cenet import FbmCeNet
from fewbit_training.networks.fbm_detnet import FbmDetNet
from fewbit_training.recipe import Settings
from fewbit_training.stages.batches import Adc, channel_matrix, tensor
from fewbit_training.stages.fit import Fitter, Schedule
from fewbit_training.stages.scenes import FrontEnd
from fewbit_training.stages.soft_detection import DATA_SYMBOLS

ERROR_FLOOR = 1e-3  # of a block's squared error; as for P-DetNet, easy blocks count as hard ones do


def retrained_detector(
    folder: Path, modulation: str, seed: int, quick: bool, checkpoints: Path
) -> FbmDetNet:
    """For the model in `folder`, starting from its own. A finished run is only loaded."""
    kept = Kept.read(folder)
    settings = Settings(kept.manifest.users, kept.manifest.bits, seed, quick=quick)
    layers, budget = kept.manifest.layers["paper"], settings.budget("p-detnet")
    estimator = FbmCeNet(tensor(to_rows(kept.pilot("learned"))), settings.bits, layers)
    network = FbmDetNet(settings.users, settings.bits, layers, CONSTELLATIONS[modulation])
    kept.restore("fbm-cenet-learned", estimator)
    kept.restore(f"fbm-detnet-{modulation}", network)
    front = FrontEnd(estimator, settings.bits, seed, kept.manifest.h_error_var["learned"])

    def loss(rng: np.random.Generator) -> Tensor:
        # Its tables are for one number of users, so it is spared the batches with fewer.
        while (
            scene := front.draw(rng, modulation, DATA_SYMBOLS, budget.batch)
        ).adc.users < front.users:
            pass
        bounds = scene.adc.detector_bounds(scene.sent.y_data)
        x = network(channel_matrix(scene.h), *bounds, tensor(scene.adc.snr_db))
        error: Tensor = (x - tensor(to_rows(scene.sent.symbols))).square().mean(dim=(1, 2))
        return (error + ERROR_FLOOR).log().mean()

    name = f"fbm-detnet-{modulation}-{kept.manifest.version}-{seed}-{budget.steps}"
    fitter = Fitter(seed, checkpoints, Progress(disable=True))
    fitter.fit(name, network.requires_grad_(True), loss, Schedule(budget.steps, budget.rate))
    return network


@torch.no_grad()
def detect(network: FbmDetNet, codes: Array, h: Array, bits: int, snr_db: float) -> Array:
    """Codes [B, N, T, 2] and h [B, N, K] to real rows [B, 2K, T]."""
    adc = Adc(bits, h.shape[2], np.full(len(h), snr_db))
    matrix = channel_matrix(tensor(to_pairs(h)).flatten(2))
    return np.asarray(network(matrix, *adc.detector_bounds(codes), tensor(adc.snr_db)).numpy())
