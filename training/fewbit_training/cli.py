"""The commands that training adds to `fewbit-rx`. Each imports torch only when it runs."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from rich.progress import Progress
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
    channels: Annotated[
        Path | None, Option(help="Train on your own complex (positions, antennas) .npy array.")
    ] = None,
    pilot: Annotated[
        Path | None, Option(help="Use this file's pilot as it is, instead of learning one.")
    ] = None,
    pilot_length: Annotated[
        int | None, Option(min=1, help="Symbols in the pilot; five for each user by default.")
    ] = None,
    layers: Annotated[
        int | None, Option(min=1, max=64, help="Of every network; by default 6 to 24, by K.")
    ] = None,
    detectors_from: Annotated[
        Path | None, Option(help="Take P-DetNet and the refiner from this model of the same bits.")
    ] = None,
    any_adc: Annotated[
        bool, Option("--any-adc", help="Train the networks that all models share for any ADC.")
    ] = False,
    tracking: Annotated[
        bool, Option("--tracking", help="Train the tracking loop's arbiter, for every model.")
    ] = False,
) -> None:
    """Train and export one complete model. Run it again to resume."""
    from threadpoolctl import threadpool_limits

    if out is None:
        raise BadParameter("it is required", param_hint="--out")
    of_a_model = any((users, bits, keep, channels, pilot, pilot_length, layers, detectors_from))
    if ofdm or tracking:
        if of_a_model or checkpoints or any_adc or (ofdm and tracking):
            flag = "--ofdm" if ofdm else "--tracking"
            raise BadParameter("it takes only --out, --seed and --quick", param_hint=flag)
        with threadpool_limits(1), common.progress_bar() as progress:
            written = (_train_ofdm if ofdm else _train_tracking)(seed, quick, out, progress)
        print(f"wrote {written}")
        return
    if any_adc and of_a_model:
        flags = "--out, --seed, --quick, --threads and --checkpoints"
        raise BadParameter(f"it takes only {flags}", param_hint="--any-adc")
    if not any_adc and (bits is None or not (users or pilot)):
        raise BadParameter("a model needs both", param_hint="--users and --bits")
    import torch

    from fewbit_training import any_adc as shared
    from fewbit_training.problem import Problem
    from fewbit_training.recipe import Settings
    from fewbit_training.train import train as run

    torch.set_num_threads(threads)
    with threadpool_limits(1, "blas"), common.progress_bar() as progress:
        if bits is None:
            recipe = shared.Settings.quick(seed) if quick else shared.Settings(seed)
            folder = shared.train_any_adc(recipe, out, progress, checkpoints)
        else:
            problem = Problem.read(channels, pilot, detectors_from)
            given_users, given_length = (0, None) if problem.pilot is None else problem.pilot.shape
            length = pilot_length or given_length
            settings = Settings(
                users or given_users, bits, seed, preset.value, quick, length, layers
            )
            folder = run(settings, out, progress, checkpoints, keep, problem)
    print(f"wrote {folder}")


def _train_ofdm(seed: int, quick: bool, out: Path, progress: Progress) -> Path:
    from fewbit_training.wideband.search import Settings
    from fewbit_training.wideband.train import train_ofdm

    return train_ofdm(Settings.quick(seed) if quick else Settings(seed), out, progress)


def _train_tracking(seed: int, quick: bool, out: Path, progress: Progress) -> Path:
    from fewbit_training.tracking import Settings, train_tracking

    return train_tracking(Settings.quick(seed) if quick else Settings(seed), out, progress)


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
        str,
        Option(
            help="Of speed, sionna, scaling, adcs, slots, uplink, profile, soak, overload, load."
        ),
    ] = "speed,sionna,scaling,slots,uplink,profile",
    models: common.Models = None,
    provider: Annotated[str, Option(help="The execution provider.")] = "CPUExecutionProvider",
    backend: common.Backend = None,
) -> None:
    """Speed tables. Run it on an idle machine."""
    from fewbit_training.benchmarks.bench import bench as run
    from fewbit_training.benchmarks.workloads import Rig

    run(Rig(models, provider, quick, backend), parts, out)
