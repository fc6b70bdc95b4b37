"""`fewbit-rx train --any-adc`: the P-DetNets and the refiner that all models share."""

import shutil
import zlib
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path

import torch
from rich.progress import Progress
from torch import nn

from fewbit_rx.files import atomic_folder
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.runtime.any_adc import FILES, FOLDER, INDEX_FILE, Index
from fewbit_rx.runtime.manifest import WEIGHTS_FILE, checksum
from fewbit_training.export.graphs import export_graph, family_of
from fewbit_training.export.signatures import SIGNATURES, for_any_adc, verification_examples
from fewbit_training.export.weights import weights_file
from fewbit_training.networks.p_detnet import AnyAdcPDetNet
from fewbit_training.networks.refiner import AnyAdcRefiner
from fewbit_training.recipe import QUICK_STEPS, Budget
from fewbit_training.resume import claim_folder
from fewbit_training.stages.any_adc import AnyFrontEnd
from fewbit_training.stages.fit import Fitter, Schedule, flushed_denormals
from fewbit_training.stages.soft_detection import p_detnet_loss, refiner_loss
from fewbit_training.train import LOSS_PLOT, check_replaceable, plot_losses, software_versions

FIRST_BUDGET = Budget(7000, 0.02, 32_000)  # the 16-QAM detector's
OTHERS_BUDGET = Budget(3000, 0.015, 32_000)  # they start from its weights
REFINER_BUDGET = Budget(1000, 0.015, 64_000)
LAST_BUDGET = Budget(2000, 0.008, 48_000)  # each detector once more, mostly where it is weakest


@dataclass(frozen=True)
class Settings:
    seed: int = 0
    layers: int = 22
    stages: int = 3
    refiner_layers: int = 8
    first: Budget = FIRST_BUDGET
    others: Budget = OTHERS_BUDGET
    refiner: Budget = REFINER_BUDGET
    last: Budget = LAST_BUDGET
    last_clipped_share: float = 0.7

    @classmethod
    def quick(cls, seed: int) -> "Settings":
        short = replace(cls.others, steps=QUICK_STEPS, batch=cls.others.batch // 8)
        return cls(seed, layers=6, first=short, others=short, refiner=short, last=short)


def train_networks(settings: Settings, fitter: Fitter) -> dict[str, nn.Module]:
    """By graph name."""
    front = AnyFrontEnd()

    def fit(name: str, network: nn.Module, loss: partial[torch.Tensor], budget: Budget) -> None:
        schedule = Schedule(budget.steps, budget.rate)
        fitter.fit(name, network, lambda rng: loss(rng, network, budget.batch), schedule)

    torch.manual_seed(zlib.crc32(f"{settings.seed} {FOLDER}".encode()))
    detectors: dict[str, AnyAdcPDetNet] = {}
    for modulation in ("16qam", "64qam", "qpsk"):
        network = AnyAdcPDetNet(settings.layers, CONSTELLATIONS[modulation], settings.stages)
        if first := detectors.get("p-detnet-16qam"):
            network.load_state_dict(dict(first.named_parameters()), strict=False)
        budget = settings.others if first else settings.first
        fit(f"p-detnet-{modulation}", network, partial(p_detnet_loss, front=front), budget)
        detectors[f"p-detnet-{modulation}"] = network
    refiner = AnyAdcRefiner(settings.refiner_layers)
    loss = partial(refiner_loss, detectors=list(detectors.values()), front=front)
    fit("refiner", refiner, loss, settings.refiner)
    loss = partial(p_detnet_loss, front=AnyFrontEnd(settings.last_clipped_share))
    for name, network in detectors.items():
        fit(f"{name}-clipped", network.requires_grad_(True), loss, settings.last)
    return {**detectors, "refiner": refiner}


def train_any_adc(
    settings: Settings, out: Path, progress: Progress, checkpoints: Path | None = None
) -> Path:
    """Train and export into the folder any-adc among the models in `out`. It resumes as `train`."""
    folder = out.resolve() if out.resolve().name == FOLDER else out.resolve() / FOLDER
    check_replaceable(folder, {*FILES, INDEX_FILE, LOSS_PLOT})
    store = checkpoints or folder.with_name(f".{FOLDER}.checkpoints")
    claim_folder(store, asdict(settings))
    fitter = Fitter(settings.seed, store, progress)
    with flushed_denormals():
        networks = train_networks(settings, fitter)
    files = {WEIGHTS_FILE: weights_file(networks)}
    for name in progress.track(networks, description="export"):
        signature = for_any_adc(SIGNATURES[family_of(name)])
        examples = [*verification_examples(name, 4, 3), verification_examples(name, 8, 1)[0]]
        files[f"{name}.onnx"] = export_graph(name, networks[name], signature, examples)
    index = Index(
        checksums={name: checksum(files[name]) for name in sorted(files)},
        training={**asdict(settings), "software": software_versions()},
    )
    with atomic_folder(folder) as staging:
        for name, content in files.items():
            (staging / name).write_bytes(content)
        (staging / INDEX_FILE).write_text(index.model_dump_json(indent=1) + "\n")
        plot_losses(FOLDER, fitter.losses).savefig(staging / LOSS_PLOT, dpi=60)
    if checkpoints is None:
        shutil.rmtree(store)
    return folder
