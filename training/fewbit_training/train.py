"""`fewbit-rx train`: from a seed to one complete, verified model folder."""

import contextlib
import io
import re
import shutil
from dataclasses import asdict, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from rich.progress import Progress

from fewbit_rx import Receiver
from fewbit_rx.errors import ModelError, SetupError
from fewbit_rx.files import atomic_folder
from fewbit_rx.runtime.manifest import (
    GRAPHS,
    MANIFEST_FILE,
    REQUIRED_FILES,
    WEIGHTS_FILE,
    Manifest,
    checksum,
)
from fewbit_rx.runtime.model import Model
from fewbit_training.export.graphs import export_graph, family_of
from fewbit_training.export.signatures import SIGNATURES, verification_examples
from fewbit_training.export.weights import weights_file
from fewbit_training.kept import PILOT_FILES, Kept
from fewbit_training.problem import Problem
from fewbit_training.recipe import Settings, Trained, train_networks
from fewbit_training.resume import claim_folder
from fewbit_training.stages.fit import Fitter, flushed_denormals
from fewbit_training.validation import validate

LOSS_PLOT = "loss.png"


def train(
    settings: Settings,
    out: Path,
    progress: Progress,
    checkpoints: Path | None = None,
    keep: Path | None = None,
    problem: Problem | None = None,
) -> Path:
    """Train, export and validate a model, and return its folder.

    An interrupted run resumes from its checkpoints. They are removed afterwards, unless the
    caller named their folder. The pilots and the paper's networks are those of the model folder
    `keep`; by default, those of the model being replaced, if it was trained with these settings.
    """
    folder = model_folder(out, settings)
    store = checkpoints or folder.with_name(f".{folder.name}.checkpoints")
    problem, replaced = problem or Problem(), _earlier_model(folder)
    kept = replaced if _has_settings(replaced, asdict(settings) | problem.describe()) else None
    if keep:
        kept = Kept.read(keep)
        settings = _continuing(kept, settings, problem)
    problem.check(settings.users, settings.bits, settings.pilot_times)
    sources = {"from": kept and kept.manifest.version, **problem.describe()}
    claim_folder(store, settings.describe() | sources)
    fitter = Fitter(settings.seed, store, progress)
    with flushed_denormals():
        trained = train_networks(settings, fitter, kept, problem)

    with atomic_folder(folder) as staging:
        manifest = _export(settings, trained, kept, problem, staging, progress)
        earlier = (m.versions_served_by(manifest.checksums) for m in (kept, replaced) if m)
        replaces = sorted(set().union(*earlier) - {manifest.version})
        manifest = manifest.model_copy(update={"replaces": replaces})
        manifest.write(staging)
        blocks = 16 if settings.quick else 400
        figures = validate(Receiver(Model(staging, backend="auto")), settings.seed, blocks)
        manifest.model_copy(update={"validation": figures}).write(staging)
        if fitter.losses:
            plot_losses(settings.name, fitter.losses).savefig(staging / LOSS_PLOT, dpi=60)
        elif kept and ((keep or folder) / LOSS_PLOT).exists():  # nothing was left to train
            shutil.copy((keep or folder) / LOSS_PLOT, staging)
        model_folder(folder, settings)  # the folder may have gained files while this trained
    if checkpoints is None:
        shutil.rmtree(store)
    return folder


def model_folder(out: Path, settings: Settings) -> Path:
    """`out` if it is named like a model or holds one; otherwise the model's folder inside it."""
    out = out.resolve()
    named = re.fullmatch(r"k\d+-b\d", out.name)
    if named and out.name != settings.name:
        raise SetupError(f"{out} is named for another model; this one is {settings.name}")
    folder = out if named or (out / MANIFEST_FILE).exists() else out / settings.name
    check_replaceable(folder, {*REQUIRED_FILES, WEIGHTS_FILE, MANIFEST_FILE, LOSS_PLOT})
    return folder


def check_replaceable(folder: Path, own_files: set[str]) -> None:
    """Raise unless the folder is absent, or holds only what training writes."""
    if folder.is_dir():
        if foreign := sorted({path.name for path in folder.iterdir()} - own_files):
            raise SetupError(
                f"{folder} would be replaced, but {foreign[0]!r} in it is no part of a model; "
                "move it, or choose another --out"
            )
    elif file := next((path for path in (folder, folder.parent) if path.is_file()), None):
        raise SetupError(f"{file} is a file; --out names a folder")


def software_versions() -> dict[str, str]:
    return {name: version(name).split("+")[0] for name in ("fewbit-rx", "torch", "numpy")}


def _earlier_model(folder: Path) -> Kept | None:
    with contextlib.suppress(ModelError):  # absent, or too damaged to keep anything of
        return Kept.read(folder)
    return None


def _continuing(kept: Kept, settings: Settings, problem: Problem) -> Settings:
    """The settings with the kept model's pilot length and depth, which no flag may contradict."""
    manifest, length = kept.manifest, kept.pilot("learned").shape[1]
    if (manifest.users, manifest.bits) != (settings.users, settings.bits):
        sizes = f"k{manifest.users}-b{manifest.bits}"
        raise SetupError(f"--from holds a {sizes} model; this one is {settings.name}")
    if problem.pilot is not None or settings.pilot_length not in (None, length):
        raise SetupError("--from keeps that model's pilot; drop --pilot and --pilot-length")
    if settings.snr_db not in (None, manifest.training.get("snr_db")):
        raise SetupError("--from keeps the networks that --snr-db is for; drop one of the two")
    if settings.depth not in (None, manifest.layers["paper"]):
        raise SetupError(
            f"--from keeps networks of {manifest.layers['paper']} layers; drop --layers"
        )
    return replace(
        settings,
        pilot_length=settings.pilot_length or manifest.training.get("pilot_length"),
        depth=settings.depth or manifest.training.get("depth"),
        snr_db=manifest.training.get("snr_db"),
    )


def _has_settings(model: Kept | None, settings: dict[str, Any]) -> bool:
    """Whether these settings made it. Other hardware would round its pilot differently."""
    wanted = settings.items()
    return model is not None and all(model.manifest.training.get(k) == v for k, v in wanted)


def _export(
    settings: Settings,
    trained: Trained,
    kept: Kept | None,
    problem: Problem,
    folder: Path,
    progress: Progress,
) -> Manifest:
    files = {name: kept.files[name] for name in PILOT_FILES} if kept else {}
    files[WEIGHTS_FILE] = weights_file(trained.networks)
    for name in progress.track(GRAPHS, description="export"):
        examples = verification_examples(name, settings.users, settings.bits, settings.pilot_times)
        signature = SIGNATURES[family_of(name)]
        files[f"{name}.onnx"] = export_graph(name, trained.networks[name], signature, examples)
    for kind, front in trained.front_ends.items():
        np.save(buffer := io.BytesIO(), front.pilot)
        files.setdefault(f"pilot-{kind}.npy", buffer.getvalue())
    for name, content in files.items():
        (folder / name).write_bytes(content)
    training: dict[str, Any] = {**settings.describe(), "threads": torch.get_num_threads()}
    training |= problem.describe()
    layers = training.pop("layers")
    if kept:
        training["kept"] = kept.provenance()
    if problem.detectors:
        training["detectors"] = problem.detectors.provenance
        training["p-detnet"] = training["detectors"]["training"]["p-detnet"]
        layers["p-detnet"] = problem.detectors.layers
    manifest = Manifest(
        version="",
        users=settings.users,
        bits=settings.bits,
        layers=layers,
        h_error_var={kind: front.error_var for kind, front in trained.front_ends.items()},
        checksums={name: checksum(files[name]) for name in sorted(files)},
        training={**training, "software": software_versions()},
    )
    return manifest.model_copy(update={"version": manifest.content_hash()})


def plot_losses(title: str, losses: dict[str, list[float]]) -> Figure:
    rows = -(-len(losses) // 4)
    figure = Figure(figsize=(14, 1 + 2.4 * rows), layout="constrained")
    figure.suptitle(f"{title}: training loss, and its running mean")
    figure.supxlabel("step")
    for index, (name, curve) in enumerate(losses.items(), 1):
        axes = figure.add_subplot(rows, 4, index, title=name)
        window = max(1, len(curve) // 20)
        mean = np.convolve(curve, np.ones(window) / window, mode="valid")
        axes.plot(curve, color="0.8", linewidth=0.5)
        axes.plot(np.arange(len(mean)) + window // 2, mean)
    return figure
