"""The alternatives to time: the same networks in eager torch, and Sionna's detectors."""

from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.flop_counter import FlopCounterMode

from fewbit_rx import Receiver
from fewbit_rx.phy.arrays import to_rows
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.runtime.slicing import SLICE_SAMPLES
from fewbit_training.baselines.observation import Observation
from fewbit_training.baselines.sionna_peer import peer_installed, sionna_llr
from fewbit_training.benchmarks.instruments import Call
from fewbit_training.benchmarks.workloads import SNR_DB, Workload
from fewbit_training.export.signatures import SIGNATURES, example_inputs
from fewbit_training.networks.b_detnet import BDetNet
from fewbit_training.networks.fbm_cenet import FbmCeNet
from fewbit_training.networks.fbm_detnet import FbmDetNet
from fewbit_training.networks.p_detnet import PDetNet
from fewbit_training.networks.refiner import Refiner
from fewbit_training.networks.soft_quantizer import staircase
from fewbit_training.recipe import Settings
from fewbit_training.stages.batches import tensor

AS_WRITTEN = "torch fbm-detnet, as the paper writes it"


def eager_calls(receiver: Receiver, load: Workload) -> tuple[dict[str, Call], dict[str, float]]:
    """The bare layers on ready-made tensors, and the FLOPs of each row's matrix products.

    The modules are those that were exported, at their starting weights.
    """
    users, bits, layers = receiver.users, receiver.bits, receiver.model.manifest.layers
    constellation = CONSTELLATIONS[load.modulation]
    unfolding = Settings(users, bits).unfolding(load.modulation)
    fbm_detnet = FbmDetNet(users, bits, layers["paper"], constellation)
    modules: dict[str, nn.Module] = {
        "fbm-cenet": FbmCeNet(tensor(to_rows(receiver.pilot().pilot)), bits, layers["paper"]),
        "fbm-detnet": fbm_detnet,
        "b-detnet": BDetNet(layers["paper"], constellation),
        "p-detnet": PDetNet(bits, constellation=constellation, **asdict(unfolding)),
        "refiner": Refiner(bits),
    }
    calls: dict[str, Call] = {}
    flops: dict[str, float] = {}
    for family, module in modules.items():
        shape = (1, load.antennas, users, load.symbols)
        graph = f"{family}-{load.modulation}" if "detnet" in family else family
        example = example_inputs(graph, bits, shape, SNR_DB)
        block = [tensor(example[name]) for name in SIGNATURES[family].inputs]
        with FlopCounterMode(display=False) as counter:
            module.requires_grad_(False)(*block)
        name = "estimate" if family == "fbm-cenet" else family
        flops[name] = flops[f"torch {name}"] = counter.get_total_flops() * load.blocks
        if family == "refiner":
            continue
        batch = [x.expand(load.blocks, *x.shape[1:]).clone() if x.dim() else x for x in block]
        calls[f"torch {name}"] = partial(_in_slices, module.forward, batch)
        if family == "fbm-detnet":
            calls[AS_WRITTEN], flops[AS_WRITTEN] = (
                partial(_in_slices, partial(as_written, fbm_detnet), batch),
                flops[name],
            )
    flops["receive"] = flops["estimate"] + 3 * flops["p-detnet"] + 2 * flops["refiner"]
    return calls, flops


@torch.inference_mode()
def _in_slices(forward: Callable[..., Any], batch: list[Tensor]) -> list[Any]:
    """A whole batch falls out of the cache, and takes up to five times as long."""
    blocks = max(1, SLICE_SAMPLES // max(x[0].numel() for x in batch if x.dim()))
    starts = range(0, len(batch[0]), blocks)
    return [forward(*(x[i : i + blocks] if x.dim() else x for x in batch)) for i in starts]


@torch.inference_mode()
def as_written(
    network: FbmDetNet, h: Tensor, q_up: Tensor, q_low: Tensor, snr_db: Tensor
) -> Tensor:
    """FBM-DetNet with no constant folded, and two sigmoids at any resolution."""
    beta, *values = network.table(snr_db)
    depth, spacing = network.constellation.bits_per_axis, network.constellation.spacing
    x, scale = torch.zeros(len(h), h.shape[2], q_up.shape[2]), 2 / (h.shape[1] + h.shape[2])
    for step, ramp in zip(values[: network.layers], values[network.layers :], strict=True):
        mean = h @ x
        bracket = 1 - torch.sigmoid(beta * (mean - q_up)) - torch.sigmoid(beta * (mean - q_low))
        x = staircase(x + step * scale * (h.mT @ bracket), depth, spacing, ramp)
    return x


def sionna_calls(
    receiver: Receiver,
    load: Workload,
    fields: dict[str, Any],
    kinds: tuple[str, ...] = ("lmmse", "ep"),
) -> dict[str, Call]:
    def detect(kind: str) -> Any:
        seen = Observation.of_data(fields["y"], fields["h"], receiver.bits, SNR_DB)
        return np.signbit(sionna_llr(kind, seen, CONSTELLATIONS[load.modulation]))

    kinds = kinds if peer_installed() else ()
    return {f"Sionna {kind.upper()}": partial(detect, kind) for kind in kinds}
