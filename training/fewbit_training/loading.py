"""A model folder's networks as trained torch modules, for research on them."""

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import torch
from torch import nn

from fewbit_rx import Receiver
from fewbit_rx.phy.arrays import Array, to_rows
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.runtime.any_adc import read_networks
from fewbit_rx.runtime.manifest import METHODS, PILOT_KINDS, WEIGHTS_FILE, read_folder, read_weights
from fewbit_rx.runtime.model import any_adc_folder
from fewbit_training.kept import Kept
from fewbit_training.networks.b_detnet import BDetNet
from fewbit_training.networks.ep_estimator import EpEstimator
from fewbit_training.networks.fbm_cenet import FbmCeNet
from fewbit_training.networks.fbm_detnet import FbmDetNet
from fewbit_training.networks.p_detnet import AnyAdcPDetNet, PDetNet
from fewbit_training.networks.refiner import AnyAdcRefiner, Refiner
from fewbit_training.stages.batches import tensor

Folder = str | os.PathLike[str]


def load_networks(model: Folder, models: Folder | None = None) -> dict[str, nn.Module]:
    """By graph name. Each takes its graph's inputs in order, and its parameters have gradients.

    model and models are as for `Receiver.load`. A folder of format 1 has no weights file, and so
    gives neither P-DetNet nor the refiner.
    """
    folder = Receiver.load(model, models, backend="auto").model.folder
    kept, (manifest, files) = Kept.read(folder), read_folder(folder)
    users, bits, layers = manifest.users, manifest.bits, manifest.layers["paper"]
    paper: dict[str, FbmCeNet | FbmDetNet | BDetNet] = {
        f"fbm-cenet-{kind}": FbmCeNet(tensor(to_rows(kept.pilot(kind))), bits, layers)
        for kind in PILOT_KINDS
    }
    for name in METHODS["fbm-detnet"]:
        paper[f"fbm-detnet-{name}"] = FbmDetNet(users, bits, layers, CONSTELLATIONS[name])
        paper[f"b-detnet-{name}"] = BDetNet(layers, CONSTELLATIONS[name])
    for name, network in paper.items():
        kept.restore(name, network)
        network.table.requires_grad_(True)
    soft = soft_networks(read_weights(files[WEIGHTS_FILE]), bits) if WEIGHTS_FILE in files else {}
    estimators = {"ep-estimator": EpEstimator(), "snr-estimator": EpEstimator(learn_noise=True)}
    return {**paper, **soft, **estimators}


def load_any_adc_networks(models: Folder | None = None) -> dict[str, nn.Module]:
    """Likewise, the P-DetNets and the refiner that take `thresholds` in place of `step`."""
    folder = any_adc_folder(None if models is None else Path(models))
    return soft_networks(read_networks(folder).weights, None)


def soft_networks(weights: Mapping[str, Array], bits: int | None) -> dict[str, nn.Module]:
    """P-DetNet for each modulation and the refiner: for a model's bits, or with None, any ADC."""
    networks: dict[str, nn.Module] = {}
    for name in METHODS["p-detnet"]:
        graph, constellation = f"p-detnet-{name}", CONSTELLATIONS[name]
        fresh, stages = weights[f"{graph}/fresh"], len(weights[f"{graph}/stiffness"])
        if bits is None:
            networks[graph] = AnyAdcPDetNet(len(fresh), constellation, stages)
        else:
            refreshes = np.flatnonzero(fresh).tolist()
            networks[graph] = PDetNet(bits, len(fresh), constellation, refreshes, stages)
    layers = len(weights["refiner/annealing"])
    networks["refiner"] = AnyAdcRefiner(layers) if bits is None else Refiner(bits, layers)
    with torch.no_grad():
        for graph, network in networks.items():
            for name, parameter in network.named_parameters():
                parameter.copy_(tensor(weights[f"{graph}/{name}"]))
    return networks
