"""`fewbit-rx evaluate`: measure every point, resumably, and write the tables and plots."""

import json
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from dataclasses import asdict, replace
from importlib.metadata import version
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
from rich.progress import Progress

from fewbit_rx import Receiver
from fewbit_rx.errors import InvalidInputError
from fewbit_rx.files import atomic_file
from fewbit_rx.ofdm.tuning import TUNING_FILE
from fewbit_rx.processes import check_working_folder, stop_with_parent
from fewbit_rx.runtime.manifest import Manifest, checksum, read_folder
from fewbit_rx.runtime.model import find_models
from fewbit_training.baselines.sionna_peer import peer_installed
from fewbit_training.channels import load_positions
from fewbit_training.evaluation import plots, tracking
from fewbit_training.evaluation.figures import RETRAINED, Panel, Study, plan, plan_for_models
from fewbit_training.evaluation.points import TARGET_BLER, Point, crossing_db, measure, prepare
from fewbit_training.evaluation.tables import Row, write_csv
from fewbit_training.wideband import evaluate as wideband
from fewbit_training.wideband import fronthaul, requirements

PROGRESS_FOLDER = ".points"


def evaluate(study: Study, out: Path, only: str, jobs: int, progress: Progress) -> list[str]:
    """Returns notes on whatever was left out."""
    check_working_folder()
    study = replace(study, baselines=out / PROGRESS_FOLDER)
    manifests = {name: read_folder(path)[0] for name, path in find_models(study.models).items()}
    figures, notes = _feasible(study, manifests, only)
    common = [study.seed, study.quick, version("fewbit-rx")]
    measured = checksum(study.channels.read_bytes()) if study.channels else ""

    def cache_file(panel: Panel, snr_db: float) -> Path:
        inputs = [*common, manifests[panel.model].version, asdict(panel), snr_db]
        inputs.append(measured if panel.channel == "measured" else "")
        return out / PROGRESS_FOLDER / f"{checksum(json.dumps(inputs).encode())[:20]}.json"

    files = {
        (panel, snr_db): cache_file(panel, snr_db)
        for panels in figures.values()
        for panel in panels
        for snr_db in panel.snrs_db(study.quick)
    }
    pool = ProcessPoolExecutor(jobs, get_context("spawn"), initializer=stop_with_parent)
    try:
        _measure_missing(study, files, pool, progress)
        if _wants_tracking(manifests, only):
            tracking.evaluate_tracking(study, out, pool, progress)
        if _wants_requirements(study, only):
            requirements.evaluate_requirements(study, out, out / PROGRESS_FOLDER, pool, progress)
        if _wants_fronthaul(study, only):
            fronthaul.evaluate_fronthaul(study, out, out / PROGRESS_FOLDER, pool, progress)
        if _wants_slots(study, only):
            wideband.evaluate_slots(study, out, out / PROGRESS_FOLDER, pool, progress, only)
    finally:
        pool.shutdown(cancel_futures=True)
    for name, panels in figures.items():
        curves = {
            panel: [p for snr in panel.snrs_db(study.quick) for p in _load(files[panel, snr])]
            for panel in panels
        }
        write_csv(out / f"{name}.csv", [_row(k, p) for k, points in curves.items() for p in points])
        plots.save(plots.plot_curves(curves), out / f"{name}.png")
        if name == "bler":
            write_csv(out / "bler_gain.csv", _coding_gains(curves))
    if not only:
        shown = "k4-b1" if "k4-b1" in manifests else next(iter(manifests))
        plots.save(plots.plot_pilot(Receiver.load(shown, study.models)), out / "learned_pilot.png")
        plots.save(plots.plot_soft_quantizer(), out / "soft_quantizer.png")
        plots.save(plots.plot_projector(), out / "projector.png")
    return notes


def _wants_tracking(manifests: Mapping[str, Manifest], only: str) -> bool:
    return tracking.NAME.startswith(only) and tracking.MODEL in manifests


def _wants_nr(study: Study, only: str) -> bool:
    """A folder of flat models alone says nothing of NR, so there the figure must be asked for."""
    return bool(only or study.models is None or (study.models / TUNING_FILE).exists())


def _wants_requirements(study: Study, only: str) -> bool:
    return _wants_nr(study, only) and requirements.NAME.startswith(only)


def _wants_fronthaul(study: Study, only: str) -> bool:
    return _wants_nr(study, only) and fronthaul.NAME.startswith(only) and peer_installed()


def _wants_slots(study: Study, only: str) -> bool:
    return _wants_nr(study, only) and bool(wideband.chosen_cells(study, only)) and peer_installed()


def _feasible(
    study: Study, manifests: Mapping[str, Manifest], only: str
) -> tuple[dict[str, list[Panel]], list[str]]:
    positions, antennas = load_positions(study.channels).shape if study.channels else (0, None)
    peer, figures = peer_installed(), {}
    notes = [] if peer else ["left out Sionna and the coded figures: install fewbit-rx[peer]"]
    planned = plan(peer, antennas)
    # The shipped models that the other figures show need no panels of their own.
    shown = set() if study.models else {p.model for panels in planned.values() for p in panels}
    users = {name: manifest.users for name, manifest in manifests.items() if name not in shown}
    planned |= plan_for_models(users, antennas)
    absent: dict[str, None] = {}
    for name, panels in planned.items():
        kept = []
        for panel in panels if name.startswith(only) else ():
            if panel.model not in manifests:
                absent[panel.model] = None
            elif panel.channel == "measured" and manifests[panel.model].users > min(
                positions, panel.antennas
            ):
                notes.append(f"left out {panel.model} on {study.channels}: the array is too small")
            else:
                kept.append(panel)
        if kept:
            figures[name] = kept
    if absent:
        notes.append(f"left out the panels of {', '.join(absent)}: there is no such model")
    is_nr = any(f(study, only) for f in (_wants_slots, _wants_requirements, _wants_fronthaul))
    if not (figures or is_nr or _wants_tracking(manifests, only)):
        names = ", ".join([*planned, tracking.NAME, "nr_bler", fronthaul.NAME, requirements.NAME])
        reasons = "; ".join(dict.fromkeys(notes)) or f"--only takes {names}"
        raise InvalidInputError(f"there is nothing to evaluate: {reasons}")
    return figures, list(dict.fromkeys(notes))


def _measure_missing(
    study: Study, files: Mapping[tuple[Panel, float], Path], pool: Executor, progress: Progress
) -> None:
    missing = {point: path for point, path in files.items() if not path.exists()}
    task = progress.add_task("points", total=len(files), completed=len(files) - len(missing))
    shared = sorted({(p.model, p.modulation) for p, _ in missing if RETRAINED in p.methods})
    training = [pool.submit(prepare, study, *each) for each in shared]
    for each in progress.track(as_completed(training), len(training), description="baselines"):
        each.result()
    running = {pool.submit(measure, study, *point): path for point, path in missing.items()}
    for done in as_completed(running):
        with atomic_file(running[done]) as temporary:
            temporary.write_text(json.dumps([asdict(point) for point in done.result()]))
        progress.advance(task)


def _load(path: Path) -> list[Point]:
    return [Point(**fields) for fields in json.loads(path.read_text())]


def _row(panel: Panel, point: Point) -> Row:
    row: dict[str, Any] = asdict(panel)
    del row["metric"], row["methods"], row["full_snrs_db"]
    row |= {"method": point.method, "snr_db": point.snr_db}
    values = {panel.metric: point.value, "ci_low": point.low, "ci_high": point.high}
    if panel.metric == "nmse":
        del row["modulation"], row["data_symbols"], row["fault"]
        in_db = {f"{name}_db": float(10 * np.log10(v or np.nan)) for name, v in values.items()}
        return {**row, **in_db, "blocks": point.blocks}
    counts = {"upper_bound_only": int(point.value is None), "errors": point.errors}
    return {**row, **values, **counts, "blocks": point.blocks}


def _coding_gains(curves: Mapping[Panel, Sequence[Point]]) -> list[Row]:
    """A cell is empty where a curve does not cross 10% within the SNRs measured.

    A crossing's error is half the distance between those of its interval's two ends.
    """
    rows: list[Row] = []
    rivals = {"paper": "FBM-DetNet", "retrained": RETRAINED, "sionna_lmmse": "Sionna LMMSE"}
    for panel, points in curves.items():
        own_points = {m: [p for p in points if p.method == m] for m in panel.methods}
        needed = {method: crossing_db(own, TARGET_BLER) for method, own in own_points.items()}
        for method, own in needed.items():
            row = {"channel": panel.channel, "method": method, "snr_db_at_10_percent": own}
            early, late = (
                crossing_db(
                    [replace(p, value=getattr(p, end)) for p in own_points[method]], TARGET_BLER
                )
                for end in ("low", "high")
            )
            row["error_db"] = None if early is None or late is None else (late - early) / 2
            for name, rival in rivals.items():
                theirs = needed[rival]
                gain = None if own is None or theirs is None else theirs - own
                row[f"gain_over_{name}_db"] = gain
            rows.append(row)
    return rows
