"""`fewbit-rx evaluate`: measure every point, resumably, and write the tables and plots."""

import json
from collections.abc import Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import asdict
from importlib.metadata import version
from itertools import pairwise
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
from rich.progress import Progress

from fewbit_rx import Receiver
from fewbit_rx.errors import InvalidInputError
from fewbit_rx.files import atomic_file
from fewbit_rx.processes import stop_with_parent
from fewbit_rx.runtime.manifest import Manifest, checksum, read_folder
from fewbit_rx.runtime.model import find_models
from fewbit_training.baselines.sionna_peer import peer_installed
from fewbit_training.channels import load_positions
from fewbit_training.evaluation import plots
from fewbit_training.evaluation.figures import Panel, Study, plan
from fewbit_training.evaluation.points import Point, measure
from fewbit_training.evaluation.tables import Row, write_csv

PROGRESS_FOLDER = ".points"
TARGET_BLER = 0.1


def evaluate(study: Study, out: Path, only: str, jobs: int, progress: Progress) -> list[str]:
    """Returns notes on whatever was left out."""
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
    _measure_missing(study, files, jobs, progress)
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


def _feasible(
    study: Study, manifests: Mapping[str, Manifest], only: str
) -> tuple[dict[str, list[Panel]], list[str]]:
    positions, antennas = load_positions(study.channels).shape if study.channels else (0, None)
    peer, figures = peer_installed(), {}
    notes = [] if peer else ["left out Sionna and the coded figure: install fewbit-rx[peer]"]
    planned = plan(peer, antennas)
    for name, panels in planned.items():
        kept = []
        for panel in panels if name.startswith(only) else ():
            if panel.model not in manifests:
                notes.append(f"left out the panels of {panel.model}: there is no such model")
            elif panel.channel == "measured" and manifests[panel.model].users > min(
                positions, panel.antennas
            ):
                notes.append(f"left out {panel.model} on {study.channels}: the array is too small")
            else:
                kept.append(panel)
        if kept:
            figures[name] = kept
    if not figures:
        reasons = "; ".join(dict.fromkeys(notes)) or f"--only takes {', '.join(planned)}"
        raise InvalidInputError(f"there is nothing to evaluate: {reasons}")
    return figures, list(dict.fromkeys(notes))


def _measure_missing(
    study: Study, files: Mapping[tuple[Panel, int], Path], jobs: int, progress: Progress
) -> None:
    missing = {point: path for point, path in files.items() if not path.exists()}
    task = progress.add_task("points", total=len(files), completed=len(files) - len(missing))
    pool = ProcessPoolExecutor(jobs, get_context("spawn"), initializer=stop_with_parent)
    try:
        running = {pool.submit(measure, study, *point): path for point, path in missing.items()}
        for done in as_completed(running):
            with atomic_file(running[done]) as temporary:
                temporary.write_text(json.dumps([asdict(point) for point in done.result()]))
            progress.advance(task)
    finally:
        pool.shutdown(cancel_futures=True)


def _load(path: Path) -> list[Point]:
    return [Point(**fields) for fields in json.loads(path.read_text())]


def _row(panel: Panel, point: Point) -> Row:
    row: dict[str, Any] = {k: v for k, v in asdict(panel).items() if k not in ("metric", "methods")}
    row |= {"method": point.method, "snr_db": point.snr_db}
    values = {panel.metric: point.value, "ci_low": point.low, "ci_high": point.high}
    if panel.metric == "nmse":
        del row["modulation"], row["data_symbols"], row["fault"]
        in_db = {f"{name}_db": float(10 * np.log10(v or np.nan)) for name, v in values.items()}
        return {**row, **in_db, "blocks": point.blocks}
    counts = {"upper_bound_only": int(point.value is None), "errors": point.errors}
    return {**row, **values, **counts, "blocks": point.blocks}


def crossing_db(points: Sequence[Point], level: float) -> float | None:
    """The SNR at which a curve first falls through `level`, interpolated on a log scale."""
    for before, after in pairwise(points):
        first, second = (point.value or point.high for point in (before, after))
        if first > level >= second:
            share = np.log(first / level) / np.log(first / second)
            return float(before.snr_db + share * (after.snr_db - before.snr_db))
    return None


def _coding_gains(curves: Mapping[Panel, Sequence[Point]]) -> list[Row]:
    """A cell is empty where a curve does not cross 10% within the SNRs measured."""
    rows: list[Row] = []
    for panel, points in curves.items():
        needed = {
            method: crossing_db([p for p in points if p.method == method], TARGET_BLER)
            for method in panel.methods
        }
        for method, own in needed.items():
            row = {"channel": panel.channel, "method": method, "snr_db_at_10_percent": own}
            for name, rival in (("paper", "FBM-DetNet"), ("sionna_lmmse", "Sionna LMMSE")):
                theirs = needed[rival]
                row[f"gain_over_{name}_db"] = (
                    None if own is None or theirs is None else theirs - own
                )
            rows.append(row)
    return rows
