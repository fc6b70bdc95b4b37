"""`fewbit-rx train --detector`: a user's own network, trained and exported into a model folder.

It takes FBM-DetNet's inputs and trains on FBM-DetNet's data. The folder gets only its graph.
"""

import inspect
import re
import shutil
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from rich.progress import Progress
from torch import Tensor, nn

from fewbit_rx.errors import InvalidInputError, SetupError, quoted
from fewbit_rx.files import atomic_folder
from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.runtime.inputs.checks import choice
from fewbit_rx.runtime.manifest import (
    ADDED_NAME,
    EP_METHOD,
    ESTIMATORS,
    MANIFEST_FILE,
    METHODS,
    SNR_GRID_DB,
    Manifest,
    added_graph,
    checksum,
    read_folder,
)
from fewbit_rx.runtime.model import Model
from fewbit_training import user_code
from fewbit_training.channels import load_positions
from fewbit_training.export.graphs import export_graph
from fewbit_training.export.signatures import SIGNATURES, example_inputs
from fewbit_training.loading import load_networks
from fewbit_training.networks.fbm_cenet import FbmCeNet
from fewbit_training.recipe import BUDGETS, QUICK_STEPS
from fewbit_training.resume import claim_folder
from fewbit_training.site import Site
from fewbit_training.stages.batches import channel_matrix, tensor
from fewbit_training.stages.fit import Fitter, Schedule, flushed_denormals
from fewbit_training.stages.paper_detection import draw_scene, paper_antennas, symbol_loss
from fewbit_training.stages.scenes import FrontEnd
from fewbit_training.train import plot_losses, software_versions

SIGNATURE, BUDGET = SIGNATURES["fbm-detnet"], BUDGETS["fbm-detnet"]
EXPECTED = (
    "forward(h [B, 2N, 2K], q_up [B, 2N, T], q_low [B, 2N, T], snr_db []) to give x [B, 2K, T]"
)
PILOT_FILE = "pilot-learned.npy"


@dataclass(frozen=True)
class Addition:
    detector: str  # FILE.py:CLASS
    name: str = ""  # by default the file's
    modulation: str = "qpsk"
    antennas: int = 0  # by default the paper's
    steps: int = 0  # by default FBM-DetNet's
    learning_rate: float = BUDGET.rate
    snr_db: float | None = None  # by default all
    channels: Path | None = None
    seed: int = 0
    quick: bool = False

    @property
    def graph(self) -> str:
        return added_graph(self.name, self.modulation)


def add_detector(asked: Addition, source: Path, out: Path, progress: Progress) -> tuple[Path, str]:
    """Gives the model's folder in `out`, and the detector's name.

    That folder starts as a copy of `source`, unless it is there already.
    """
    out = out.resolve()
    folder = out if (out / MANIFEST_FILE).exists() or out.name == source.name else out / source.name
    if (folder / MANIFEST_FILE).exists():
        if len({read_folder(each)[0].checksums[PILOT_FILE] for each in (source, folder)}) > 1:
            raise SetupError(f"{folder} holds another model than {source}; choose another --out")
        source = folder
    elif folder.is_file() or (folder.is_dir() and any(folder.iterdir())):
        raise SetupError(f"{folder} is in the way, and is no model; choose another --out")
    manifest, build = read_folder(source)[0], user_code.load(asked.detector)
    site = Site(load_positions(asked.channels)) if asked.channels else None
    asked = _settled(asked, manifest, site)
    graph, store = asked.graph, folder.with_name(f".{folder.name}.{asked.graph}.checkpoints")
    torch.manual_seed(zlib.crc32(f"{asked.seed} {graph}".encode()))
    network = _built(build, asked, manifest)
    examples = _examples(network, asked, manifest)
    _export(network, asked, examples)  # so that no training is spent on what cannot be served

    record = _record(asked, manifest)
    claim_folder(store, record)
    fitter = Fitter(asked.seed, store, progress)
    with flushed_denormals():
        _fit(network.train(), asked, _front_end(source, manifest, site), fitter)
    content = _export(network, asked, examples)
    with atomic_folder(folder) as staging:
        shutil.copytree(source, staging, dirs_exist_ok=True)
        (staging / f"{graph}.onnx").write_bytes(content)
        plot_losses(folder.name, fitter.losses).savefig(staging / f"{graph}.png", dpi=60)
        # Read again, since another detector may have been added during the training.
        _with_detector(read_folder(source)[0], asked, record, content).write(staging)
        Model(staging, backend="auto")
    shutil.rmtree(store)
    return folder, asked.name


def _settled(asked: Addition, manifest: Manifest, site: Site | None) -> Addition:
    name = (asked.name or user_code.file_of(asked.detector).stem).lower().replace("_", "-")
    if not re.fullmatch(ADDED_NAME, name):
        raise InvalidInputError(
            f"the detector would be named {quoted(name)}; give it a --name of up to 32 letters, "
            "digits and hyphens, with a letter first"
        )
    # A call's method is read without its hyphens.
    for taken in (*METHODS, EP_METHOD, *ESTIMATORS, *manifest.detectors.keys() - {name}):
        if taken.replace("-", "") == name.replace("-", ""):
            raise InvalidInputError(f"the name {name} is taken by {taken}; give another --name")
    modulation = choice("--modulation", asked.modulation, CONSTELLATIONS)
    antennas = asked.antennas or paper_antennas(manifest.users, modulation)
    antennas = min(antennas, site.antennas) if site else antennas
    if min(antennas, len(site.positions) if site else antennas) < manifest.users:
        raise InvalidInputError(
            f"{manifest.users} users need at least as many antennas and positions"
        )
    return replace(
        asked,
        name=name,
        modulation=modulation,
        antennas=antennas,
        steps=asked.steps or (QUICK_STEPS if asked.quick else BUDGET.steps),
    )


def _built(build: Callable[..., Any], asked: Addition, manifest: Manifest) -> nn.Module:
    """Its constructor gets those of the link's sizes that it names."""
    known = {"users": manifest.users, "antennas": asked.antennas, "adc_bits": manifest.bits}
    offered = known | {"modulation": asked.modulation}
    with user_code.blaming(asked.detector, f"a constructor that needs only {', '.join(offered)}"):
        names = inspect.signature(build).parameters
        network = build(**{name: value for name, value in offered.items() if name in names})
    if not isinstance(network, nn.Module) or not any(p.requires_grad for p in network.parameters()):
        raise InvalidInputError(f"{asked.detector} is no torch.nn.Module with parameters to train")
    return network


def _examples(network: nn.Module, asked: Addition, manifest: Manifest) -> list[dict[str, Array]]:
    """Inputs for the export. Those of other sizes are left out where the network refuses them."""
    users, antennas = manifest.users, asked.antennas

    def checked(shape: tuple[int, int, int, int], snr_db: float) -> dict[str, Array]:
        blocks, _, users, times = shape
        example = example_inputs(f"fbm-detnet-{asked.modulation}", manifest.bits, shape, snr_db)
        with user_code.blaming(asked.detector, EXPECTED):
            x = network(*(tensor(example[name]) for name in SIGNATURE.inputs))
        came = list(x.shape) if isinstance(x, Tensor) else type(x).__name__
        if came != (due := [blocks, 2 * users, times]):
            raise InvalidInputError(f"{asked.detector} gave {came} for {due}; expected {EXPECTED}")
        if not x.requires_grad:
            raise InvalidInputError(f"the output of {asked.detector} depends on no parameter")
        trained = [p for p in network.parameters() if p.requires_grad]
        slopes = torch.autograd.grad(x.sum(), trained, allow_unused=True)
        if not all(each.isfinite().all() for each in (x, *slopes) if each is not None):
            raise InvalidInputError(
                f"{asked.detector} has an output or a gradient that is not finite. The outer bins' "
                "bounds are infinite, and 0 times that is NaN; clamp q_up and q_low first"
            )
        return example

    # The sizes and the SNRs differ, so that one that the trace has frozen shows.
    found = [checked((3, antennas, users, 7), 2), checked((1, antennas, users, 1), -7)]
    for other in ((antennas + 3, users), (antennas, max(1, users - 1))):
        with suppress(InvalidInputError):
            found.append(checked((5, *other, 12), 11))
    return found


def _export(network: nn.Module, asked: Addition, examples: list[dict[str, Array]]) -> bytes:
    expected = "operators that ONNX has, and no Python number or branch that depends on an input"
    with user_code.blaming(asked.detector, expected):
        return export_graph(asked.graph, network.eval(), SIGNATURE, examples)


def _front_end(folder: Path, manifest: Manifest, site: Site | None) -> FrontEnd:
    estimator = load_networks(folder)["fbm-cenet-learned"].requires_grad_(False)
    assert isinstance(estimator, FbmCeNet)
    return FrontEnd(estimator, manifest.bits, 0, manifest.h_error_var["learned"], site)


def _fit(network: nn.Module, asked: Addition, front: FrontEnd, fitter: Fitter) -> None:
    def loss(rng: np.random.Generator) -> Tensor:
        scene = draw_scene(rng, front, asked.modulation, BUDGET.batch, asked.snr_db, asked.antennas)
        inputs = (channel_matrix(scene.h), *scene.adc.detector_bounds(scene.sent.y_data))
        # The graph takes one SNR a call, and so the network never meets any other form.
        calls = len(SNR_GRID_DB) if asked.snr_db is None else 1
        parts = zip(
            *(each.chunk(calls) for each in (*inputs, tensor(scene.adc.snr_db))), strict=True
        )
        with user_code.blaming(asked.detector, EXPECTED):
            x = torch.cat([network(*arrays, snr_db[0]) for *arrays, snr_db in parts])
        return symbol_loss(x, scene)

    fitter.fit(asked.graph, network, loss, Schedule(asked.steps, asked.learning_rate))


def _record(asked: Addition, manifest: Manifest) -> dict[str, Any]:
    """All that decides the weights. A file is named by its SHA-256, and not by its path."""
    files = {"source": user_code.file_of(asked.detector), "channels": asked.channels}
    return (
        asdict(asked)
        | {name: path and checksum(path.read_bytes()) for name, path in files.items()}
        | {"detector": asked.detector.rpartition(":")[2], "software": software_versions()}
        | {"pilot": manifest.checksums[PILOT_FILE]}
    )


def _with_detector(
    manifest: Manifest, asked: Addition, record: dict[str, Any], content: bytes
) -> Manifest:
    """The pilots stay, so the new version answers to the old one too."""
    name = asked.name
    own = manifest.detectors.get(name, {}) | {asked.modulation: record}
    checksums = {f"{asked.graph}.onnx": checksum(content)}
    changed = manifest.model_copy(
        update={
            "detectors": manifest.detectors | {name: own},
            "checksums": manifest.checksums | checksums,
        }
    )
    version = changed.content_hash()
    replaces = sorted({*manifest.replaces, manifest.version} - {version})
    return changed.model_copy(update={"version": version, "replaces": replaces})
