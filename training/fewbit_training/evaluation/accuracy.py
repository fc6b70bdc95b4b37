"""`fewbit-rx evaluate`: measure every point, resumably, and write the tables and plots."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import chain
from multiprocessing import get_context
from pathlib import Path

from rich.progress import Progress

from fewbit_rx import Receiver
from fewbit_rx.errors import InvalidInputError
from fewbit_rx.ofdm.tuning import TUNING_FILE
from fewbit_rx.processes import check_working_folder, stop_with_parent
from fewbit_rx.runtime.manifest import Manifest, read_folder
from fewbit_rx.runtime.model import find_models
from fewbit_training.baselines.sionna_peer import peer_installed
from fewbit_training.channels import load_positions
from fewbit_training.evaluation import plots, tracking
from fewbit_training.evaluation.curves import PROGRESS_FOLDER, measure_curves, row_of
from fewbit_training.evaluation.figures import RETRAINED, Panel, Study, plan, plan_for_models
from fewbit_training.evaluation.points import TARGET_BLER, Point, crossing_db, needed_snr_db
from fewbit_training.evaluation.tables import Row, write_csv
from fewbit_training.wideband import evaluate as wideband
from fewbit_training.wideband import fronthaul, requirements


def evaluate(study: Study, out: Path, only: str, jobs: int, progress: Progress) -> list[str]:
    """Returns notes on whatever was left out."""
    check_working_folder()
    study = replace(study, baselines=out / PROGRESS_FOLDER)
    manifests = {name: read_folder(path)[0] for name, path in find_models(study.models).items()}
    figures, notes = _feasible(study, manifests, only)
    store = out / PROGRESS_FOLDER
    pool = ProcessPoolExecutor(jobs, get_context("spawn"), initializer=stop_with_parent)
    try:
        curves = measure_curves(study, [*chain(*figures.values())], store, progress, pool)
        if _wants_tracking(manifests, only):
            tracking.evaluate_tracking(study, out, store, pool, progress)
        if _wants_requirements(study, only):
            requirements.evaluate_requirements(study, out, store, pool, progress)
        if _wants_fronthaul(study, only):
            fronthaul.evaluate_fronthaul(study, out, store, pool, progress)
        if _wants_slots(study, only):
            wideband.evaluate_slots(study, out, store, pool, progress, only)
    finally:
        pool.shutdown(cancel_futures=True)
    for name, panels in figures.items():
        own = {panel: curves[panel] for panel in panels}
        write_csv(out / f"{name}.csv", [row_of(k, p) for k, points in own.items() for p in points])
        plots.save(plots.plot_curves(own), out / f"{name}.png")
        if name == "bler":
            write_csv(out / "bler_gain.csv", _coding_gains(own))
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
            _, early, late = needed_snr_db(own_points[method], TARGET_BLER)
            row["error_db"] = None if early is None or late is None else (late - early) / 2
            for name, rival in rivals.items():
                theirs = needed[rival]
                gain = None if own is None or theirs is None else theirs - own
                row[f"gain_over_{name}_db"] = gain
            rows.append(row)
    return rows
