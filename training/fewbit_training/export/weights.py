"""The weights file: the exported networks' own weights, as the native kernels read them."""

import io
from collections.abc import Mapping

import numpy as np
from torch import Tensor, nn

from fewbit_rx.phy.arrays import Array
from fewbit_training.networks.fbm_cenet import FbmCeNet
from fewbit_training.networks.fbm_detnet import FbmDetNet
from fewbit_training.networks.p_detnet import PDetNet
from fewbit_training.networks.refiner import Refiner


def weights_file(networks: Mapping[str, nn.Module]) -> bytes:
    """An npz of the networks, by graph name. Members are named as "refiner/per_user.last.bias"."""
    members = {
        f"{graph}/{name}": array
        for graph, network in networks.items()
        for name, array in _arrays(network).items()
    }
    np.savez(buffer := io.BytesIO(), allow_pickle=False, **members)
    return buffer.getvalue()


def _arrays(network: nn.Module) -> dict[str, Array]:
    tensors: dict[str, Tensor] = {}
    if isinstance(network, FbmCeNet | FbmDetNet):
        tensors = {"table": network.table.logarithms()}
    elif isinstance(network, PDetNet | Refiner):
        tensors = {**dict(network.named_parameters()), "annealing": network.annealing}
    if isinstance(network, PDetNet):
        tensors |= {"fresh": network.fresh, "stiffness": network.stiffness}
    arrays = {name: value.detach().numpy() for name, value in tensors.items()}
    if isinstance(network, PDetNet):
        arrays["stage_of"] = np.array(network.stage_of, np.int32)
    return arrays
