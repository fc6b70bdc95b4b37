"""The commands that training adds to `fewbit-rx`. Each imports torch only when it runs."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import BadParameter, Option

from fewbit_rx.cli import common

Quick = Annotated[bool, Option("--quick", help="A short run that exercises everything.")]


class Preset(StrEnum):
    FAST = "fast"
    PAPER = "paper"


def train(
    users: Annotated[int | None, Option(min=1, max=32, help="K.")] = None,
    bits: Annotated[int | None, Option(min=1, max=4, help="ADC resolution.")] = None,
    out: Annotated[
        Path | None, Option(help="A folder of models, or the model's own: DIR/k4-b1. Required.")
    ] = None,
    seed: common.Seed = 0,
    preset: Annotated[Preset, Option(help="The optimiser's schedule.")] = Preset.FAST,
    quick: Quick = False,
    threads: Annotated[int, Option(min=1, help="torch threads; small batches gain little.")] = 1,
    checkpoints: Annotated[Path | None, Option(help="Keep the checkpoints here.")] = None,
    keep: Annotated[
        Path | None,
        Option("--from", help="Keep this model folder's pilots, and the paper's networks."),
    ] = None,
    ofdm: Annotated[
        bool, Option("--ofdm", help="Train the OFDM receiver instead, for every ADC.")
    ] = False,
) -> None:
    """Train and export one complete model. Run it again to resume."""
    from threadpoolctl import threadpool_limits

    if out is None:
        raise BadParameter("it is required", param_hint="--out")
    if ofdm:
        if users or bits or keep or checkpoints:
            raise BadParameter("it takes only --out, --seed and --quick", param_hint="--ofdm")
        from fewbit_training.wideband import train as wideband

        chosen = wideband.Settings.quick(seed) if quick else wideband.Settings(seed)
        with threadpool_limits(1), common.progress_bar() as progress:
            written = wideband.train_ofdm(chosen, out, progress)
        print(f"wrote {written}")
        return
    if users is None or bits is None:
        raise BadParameter("a model needs both", param_hint="--users and --bits")
    import torch

    from fewbit_training.recipe import Settings
    from fewbit_training.train import train as run

    torch.set_num_threads(threads)
    settings = Settings(users, bits, seed, preset.value, quick)
    with threadpool_limits(1, "blas"), common.progress_bar() as progress:
        folder = run(settings, out, progress, checkpoints, keep)
    print(f"wrote {folder}")


def evaluate(
    out: Annotated[Path, Option(help="The folder for CSV and PNG files.")] = Path("results"),
    quick: Quick = False,
    channels: Annotated[
        Path | None, Option(help="Also use your own complex (positions, antennas) .npy array.")
    ] = None,
    only: Annotated[str, Option(help="Only the figures whose names start with this.")] = "",
    seed: common.Seed = 0,
    jobs: Annotated[int, Option(min=1, help="Processes.")] = 2,
    models: common.Models = None,
) -> None:
    """Accuracy tables and plots, beside every baseline. Run it again to resume."""
    from fewbit_training.evaluation.accuracy import evaluate as run
    from fewbit_training.evaluation.figures import Study

    with common.progress_bar() as progress:
        notes = run(Study(seed, quick, models, channels), out, only, jobs, progress)
    print(*notes, f"wrote {out}", sep="\n")


def bench(
    out: Annotated[Path | None, Option(help="Also write CSV and PNG files here.")] = None,
    quick: Quick = False,
    parts: Annotated[
        str, Option(help="Of speed, scaling, slots, profile, soak, overload and load, with commas.")
    ] = "speed,scaling,slots,profile",
    models: common.Models = None,
    provider: Annotated[str, Option(help="The execution provider.")] = "CPUExecutionProvider",
    backend: common.Backend = None,
) -> None:
    """Speed tables. Run it on an idle machine."""
    from fewbit_training.benchmarks.bench import bench as run
    from fewbit_training.benchmarks.workloads import Rig

    run(Rig(models, provider, quick, backend), parts, out)
