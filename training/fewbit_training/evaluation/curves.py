"""The one loop over panels and SNRs, behind `evaluate` and `compare`. It keeps each point."""

import json
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor, as_completed
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from rich.progress import Progress

from fewbit_rx.files import atomic_file
from fewbit_rx.runtime.manifest import checksum
from fewbit_training.evaluation.figures import RETRAINED, Panel, Study
from fewbit_training.evaluation.methods import Method, retrained
from fewbit_training.evaluation.points import Point, first_trial, measure
from fewbit_training.evaluation.tables import Row
from fewbit_training.evaluation.trials import Trial

PROGRESS_FOLDER = ".points"
PROBED_BLOCKS = 2
SETTINGS = ("model", "antennas", "modulation", "channel", "pilot", "data_symbols", "fault")
ONLY_OF_DATA = ("modulation", "data_symbols", "fault")


def measure_curves(
    study: Study,
    panels: Sequence[Panel],
    store: Path,
    progress: Progress,
    pool: Executor | None = None,
    own: Mapping[str, Method] | None = None,
    fingerprint: Callable[[Trial], object] = lambda _: None,
) -> dict[Panel, list[Point]]:
    """Without a pool, in this process. A point in `store` counts if its inputs are the same.

    For the methods in `own`, `fingerprint` says what those are.
    """

    def file_of(panel: Panel, snr_db: float) -> Path:
        trial = first_trial(study, panel, snr_db, PROBED_BLOCKS)
        arrays = (trial.pilot, trial.positions if panel.channel == "measured" else None)
        inputs = [study.seed, study.quick, version("fewbit-rx"), snr_db, fingerprint(trial)]
        inputs += [trial.model and trial.model.version, asdict(panel) | {"full_snrs_db": None}]
        inputs += [checksum(each.tobytes()) for each in arrays if each is not None]
        return store / f"{checksum(json.dumps(inputs).encode())[:20]}.json"

    files = {(k, snr_db): file_of(k, snr_db) for k in panels for snr_db in k.snrs_db(study.quick)}
    missing = {point: path for point, path in files.items() if not path.exists()}
    task = progress.add_task("points", total=len(files), completed=len(files) - len(missing))
    if pool:
        # Several points share a baseline, which is trained before they run side by side.
        shared = sorted({(k.model, k.modulation) for k, _ in missing if RETRAINED in k.methods})
        training = [pool.submit(_train, study, *each) for each in shared]
        for each in progress.track(as_completed(training), len(training), description="baselines"):
            each.result()
        running = {pool.submit(measure, study, *point): path for point, path in missing.items()}
        measured = ((running[done], done.result()) for done in as_completed(running))
    else:
        measured = ((path, measure(study, *point, own)) for point, path in missing.items())
    for path, points in measured:
        with atomic_file(path) as temporary:
            temporary.write_text(json.dumps([asdict(point) for point in points]))
        progress.advance(task)
    curves: dict[Panel, list[Point]] = {panel: [] for panel in panels}
    for (panel, _), path in files.items():
        curves[panel] += [Point(**fields) for fields in json.loads(path.read_text())]
    return curves


def _train(study: Study, model: str, modulation: str) -> None:
    retrained(study, model, modulation)


def row_of(panel: Panel, point: Point) -> Row:
    is_nmse = panel.metric == "nmse"
    row: dict[str, Any] = {
        k: getattr(panel, k) for k in SETTINGS if not (is_nmse and k in ONLY_OF_DATA)
    }
    row |= {"method": point.method, "snr_db": point.snr_db}
    values = {panel.metric: point.value, "ci_low": point.low, "ci_high": point.high}
    if is_nmse:
        in_db = {f"{name}_db": float(10 * np.log10(v or np.nan)) for name, v in values.items()}
        return {**row, **in_db, "blocks": point.blocks}
    counts = {"upper_bound_only": int(point.value is None), "errors": point.errors}
    return {**row, **values, **counts, "blocks": point.blocks}
