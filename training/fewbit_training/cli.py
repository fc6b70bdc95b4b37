"""The commands that training adds to `fewbit-rx`. Each imports torch only when it runs."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from rich.progress import Progress
from typer import BadParameter, Option

from fewbit_rx.cli import common
from fewbit_rx.runtime.manifest import MANIFEST_FILE

Quick = Annotated[bool, Option("--quick", help="A short run that exercises everything.")]


class Preset(StrEnum):
    FAST = "fast"
    PAPER = "paper"


def _own(text: str, **limits: Any) -> Any:
    return Option(help=text, rich_help_panel="Your own detector", **limits)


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
    snr_db: Annotated[
        float | None,
        Option(
            min=-10, max=30, help="Train the paper's networks, or --detector, at this SNR only."
        ),
    ] = None,
    detector: Annotated[
        str | None, _own("FILE.py:CLASS, a torch module with FBM-DetNet's inputs.")
    ] = None,
    model: Annotated[str | None, _own("The model that gets it: a name, or a folder.")] = None,
    name: Annotated[str | None, _own("What `method` calls it; by default, as its file.")] = None,
    modulation: Annotated[str | None, _own("qpsk (the default), 16qam or 64qam.")] = None,
    antennas: Annotated[int | None, _own("By default, the paper's.", min=1, max=1024)] = None,
    steps: Annotated[int | None, _own("By default, FBM-DetNet's 800.", min=1)] = None,
    learning_rate: Annotated[
        float | None, _own("Adam's highest; by default 0.04.", min=1e-9)
    ] = None,
) -> None:
    """Train and export one complete model, or add your own detector. Run it again to resume."""
    from threadpoolctl import threadpool_limits

    if out is None:
        raise BadParameter("it is required", param_hint="--out")
    of_a_model = any((users, bits, keep, channels, pilot, pilot_length, layers, detectors_from))
    if detector:
        of_others = (users, bits, keep, pilot, pilot_length, layers, detectors_from, checkpoints)
        if any(of_others) or ofdm or tracking or any_adc or preset != Preset.FAST:
            raise BadParameter("its sizes and its pilot come from --model", param_hint="--detector")
        link = {
            "modulation": modulation,
            "antennas": antennas,
            "snr_db": snr_db,
            "channels": channels,
        }
        schedule = {"steps": steps, "learning_rate": learning_rate, "seed": seed, "quick": quick}
        _add_detector({"detector": detector, "name": name, **link, **schedule}, model, out, threads)
        return
    if any((model, name, modulation, antennas, steps, learning_rate)):
        raise BadParameter("the flags for your own detector need it", param_hint="--detector")
    of_a_model |= snr_db is not None
    if ofdm or tracking:
        if of_a_model or checkpoints or any_adc or (ofdm and tracking):
            flag = "--ofdm" if ofdm else "--tracking"
            raise BadParameter("it takes only --out, --seed and --quick", param_hint=flag)
        with threadpool_limits(1), common.progress_bar(is_logged=True) as progress:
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
    with threadpool_limits(1, "blas"), common.progress_bar(is_logged=True) as progress:
        if bits is None:
            recipe = shared.Settings.quick(seed) if quick else shared.Settings(seed)
            folder = shared.train_any_adc(recipe, out, progress, checkpoints)
        else:
            problem = Problem.read(channels, pilot, detectors_from)
            given_users, given_length = (0, None) if problem.pilot is None else problem.pilot.shape
            length = pilot_length or given_length
            settings = Settings(
                users or given_users, bits, seed, preset.value, quick, length, layers, snr_db
            )
            folder = run(settings, out, progress, checkpoints, keep, problem)
    print(f"wrote {folder}")


def _add_detector(options: dict[str, Any], model: str | None, out: Path, threads: int) -> None:
    import torch
    from threadpoolctl import threadpool_limits

    from fewbit_rx import Receiver
    from fewbit_training.added import Addition, add_detector

    if model is None:
        raise BadParameter("it needs --model, such as k4-b2", param_hint="--detector")
    source = Receiver.load(
        out / model if (out / model / MANIFEST_FILE).exists() else model
    ).model.folder
    torch.set_num_threads(threads)
    with threadpool_limits(1, "blas"), common.progress_bar(is_logged=True) as progress:
        asked = Addition(**{name: value for name, value in options.items() if value is not None})
        folder, name = add_detector(asked, source, out, progress)
    print(f"wrote {folder}, which serves /detect?method={name}")


def _train_ofdm(seed: int, quick: bool, out: Path, progress: Progress) -> Path:
    from fewbit_training.wideband.search import Settings
    from fewbit_training.wideband.train import train_ofdm

    return train_ofdm(Settings.quick(seed) if quick else Settings(seed), out, progress)


def _train_tracking(seed: int, quick: bool, out: Path, progress: Progress) -> Path:
    from fewbit_training.tracking import Settings, train_tracking

    return train_tracking(Settings.quick(seed) if quick else Settings(seed), out, progress)


def compare(
    detectors: Annotated[
        str,
        Option(
            help="Of p-detnet, fbm-detnet, b-detnet, receive, ep, bmmse, bzf, bwzf, svm, ml, "
            "sionna-lmmse, sionna-ep, those added to the model, and FILE.py:FUNCTION."
        ),
    ] = "",
    estimators: Annotated[
        str,
        Option(help="Of fbm-cenet, estimate, ep, bmmse, bzf, bwzf, svm, dnn and FILE.py:FUNCTION."),
    ] = "",
    snr_db: Annotated[str, Option(help="A list such as -5,0,5, or first:last:step.")] = "-10:20:5",
    model: Annotated[str | None, Option(help="By default, the smallest that fits.")] = None,
    models: common.Models = None,
    users: Annotated[int | None, Option(min=1, help="By default, the model's.")] = None,
    adc_bits: Annotated[int | None, Option(min=1, max=4, help="By default, the model's.")] = None,
    antennas: common.Antennas = 32,
    modulation: common.Modulation = "qpsk",
    pilot: Annotated[
        str | None, Option(help="learned, dft, zadoff-chu, random-qpsk, or a file.")
    ] = None,
    channel: Annotated[
        str,
        Option(
            "--channel",
            "--channels",
            help="rayleigh, unequal, few-path, planar, or a .npy file of (positions, antennas).",
        ),
    ] = "rayleigh",
    troubles: Annotated[str | None, Option(help="Such as cfo=0.004,phase_noise=1.")] = None,
    known_channel: Annotated[
        bool, Option("--known-channel", help="Give the detectors the true channel.")
    ] = False,
    code_rate: Annotated[
        float | None, Option(help="Count the errors of LDPC-coded blocks.")
    ] = None,
    data_symbols: Annotated[
        int | None, Option(min=1, help="In a block: by default 32, or 168 with a code.")
    ] = None,
    target: Annotated[
        float | None, Option(help="The error rate to find the SNR for: 1e-3, or 0.1 with a code.")
    ] = None,
    target_nmse_db: Annotated[float, Option(help="The same for the estimators.")] = -10.0,
    errors: Annotated[int, Option(min=1, help="A point ends when each method has so many.")] = 100,
    most_blocks: Annotated[int, Option(min=2, help="Or else after so many blocks.")] = 2000,
    seed: common.Seed = 0,
    out: Annotated[Path, Option(help="The folder for the tables and plots.")] = Path("results"),
) -> None:
    """Your own estimator or detector beside ours, on the same draws. Run it again to resume."""
    arguments = dict(locals())
    from fewbit_training.comparison import compare as run

    print(run(**arguments), f"wrote {out}", sep="\n")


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

    with common.progress_bar(is_logged=True) as progress:
        notes = run(Study(seed, quick, models, channels), out, only, jobs, progress)
    print(*notes, f"wrote {out}", sep="\n")


def bench(
    out: Annotated[Path | None, Option(help="Also write CSV and PNG files here.")] = None,
    quick: Quick = False,
    parts: Annotated[
        str,
        Option(
            help="Of speed, sionna, scaling, adcs, slots, uplink, ocudu, profile, soak, overload "
            "and load."
        ),
    ] = "speed,sionna,scaling,slots,uplink,profile",
    models: common.Models = None,
    provider: Annotated[str, Option(help="The execution provider.")] = "CPUExecutionProvider",
    backend: common.Backend = None,
    ocudu: Annotated[
        Path | None, Option(help="For the part ocudu: the folder in which CMake has built OCUDU.")
    ] = None,
) -> None:
    """Speed tables. Run it on an idle machine."""
    from fewbit_training.benchmarks.bench import bench as run
    from fewbit_training.benchmarks.workloads import Rig

    run(Rig(models, provider, quick, backend, ocudu), parts, out)
