"""`fewbit-rx train`: from a seed to one complete, verified model folder."""

import contextlib
import io
import re
import shutil
from dataclasses import asdict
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
from fewbit_training.export import export_graph
from fewbit_training.kept import Kept
from fewbit_training.recipe import Settings, Trained, train_networks
from fewbit_training.resume import claim_folder
from fewbit_training.signatures import SIGNATURES, family_of, verification_examples
from fewbit_training.stages.fit import Fitter
from fewbit_training.validation import validate
from fewbit_training.weights import weights_file

LOSS_PLOT = "loss.png"


def train(
    settings: Settings,
    out: Path,
    progress: Progress,
    checkpoints: Path | None = None,
    keep: Path | None = None,
) -> Path:
    """Train, export and validate a model, and return its folder.

    An interrupted run resumes from its checkpoints. They are removed afterwards, unless the
    caller named their folder. The pilots and the paper's networks are those of the model folder
    `keep`; by default, those of the model being replaced, if it was trained with these settings.
    """
    folder = model_folder(out, settings)
    store = checkpoints or folder.with_name(f".{folder.name}.checkpoints")
    replaced = _earlier_model(folder)
    kept = Kept.read(keep) if keep else replaced if _has_settings(replaced, settings) else None
    if kept and (kept.manifest.users, kept.manifest.bits) != (settings.users, settings.bits):
        sizes = f"k{kept.manifest.users}-b{kept.manifest.bits}"
        raise SetupError(f"--from holds a {sizes} model; this one is {settings.name}")
    claim_folder(store, {**settings.describe(), "from": kept and kept.manifest.version})
    torch.set_flush_denormal(True)
    try:
        fitter = Fitter(settings.seed, store, progress)
        trained = train_networks(settings, fitter, kept)
    finally:
        torch.set_flush_denormal(False)

    with atomic_folder(folder) as staging:
        manifest = _export(settings, trained, kept, staging, progress)
        earlier = (m.versions_served_by(manifest.checksums) for m in (kept, replaced) if m)
        replaces = sorted(set().union(*earlier) - {manifest.version})
        manifest = manifest.model_copy(update={"replaces": replaces})
        manifest.write(staging)
        blocks = 16 if settings.quick else 400
        figures = validate(Receiver(Model(staging, backend="auto")), settings.seed, blocks)
        manifest.model_copy(update={"validation": figures}).write(staging)
        _plot_losses(settings.name, fitter.losses).savefig(staging / LOSS_PLOT, dpi=60)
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
    if folder.is_dir():
        names = {path.name for path in folder.iterdir()}
        if foreign := sorted(names - {*REQUIRED_FILES, WEIGHTS_FILE, MANIFEST_FILE, LOSS_PLOT}):
            raise SetupError(
                f"{folder} would be replaced, but {foreign[0]!r} in it is no part of a model; "
                "move it, or choose another --out"
            )
    elif folder.exists() or (out.exists() and not out.is_dir()):
        raise SetupError(f"{out} is a file; --out names a folder")
    return folder


def _earlier_model(folder: Path) -> Kept | None:
    with contextlib.suppress(ModelError):  # absent, or too damaged to keep anything of
        return Kept.read(folder)
    return None


def _has_settings(model: Kept | None, settings: Settings) -> bool:
    """Whether these settings made it. Other hardware would round its pilot differently."""
    wanted = asdict(settings).items()
    return model is not None and all(model.manifest.training.get(k) == v for k, v in wanted)


def _export(
    settings: Settings, trained: Trained, kept: Kept | None, folder: Path, progress: Progress
) -> Manifest:
    files = {**(kept.files if kept else {}), WEIGHTS_FILE: weights_file(trained.networks)}
    for name in progress.track(GRAPHS, description="export"):
        if f"{name}.onnx" not in files:
            examples = verification_examples(name, settings.users, settings.bits)
            signature = SIGNATURES[family_of(name)]
            files[f"{name}.onnx"] = export_graph(name, trained.networks[name], signature, examples)
    for kind, front in trained.front_ends.items():
        np.save(buffer := io.BytesIO(), front.pilot)
        files.setdefault(f"pilot-{kind}.npy", buffer.getvalue())
    for name, content in files.items():
        (folder / name).write_bytes(content)
    software = {name: version(name).split("+")[0] for name in ("fewbit-rx", "torch", "numpy")}
    training: dict[str, Any] = {**settings.describe(), "threads": torch.get_num_threads()}
    if kept:
        training["kept"] = kept.provenance()
    manifest = Manifest(
        version="",
        users=settings.users,
        bits=settings.bits,
        layers=training.pop("layers"),
        h_error_var={kind: front.error_var for kind, front in trained.front_ends.items()},
        checksums={name: checksum(files[name]) for name in sorted(files)},
        training={**training, "software": software},
    )
    return manifest.model_copy(update={"version": manifest.content_hash()})


def _plot_losses(title: str, losses: dict[str, list[float]]) -> Figure:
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
