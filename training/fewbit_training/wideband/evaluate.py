"""The NR figures of `fewbit-rx evaluate`: their curves, and what each ADC resolution costs."""

import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor, as_completed
from dataclasses import asdict, replace
from importlib.metadata import version
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from rich.progress import Progress

from fewbit_rx.files import atomic_file
from fewbit_rx.ofdm.tuning import read_tunings, tuning_file
from fewbit_rx.phy.adc import UNIT_STEP
from fewbit_rx.runtime.manifest import checksum
from fewbit_training.evaluation.figures import Study
from fewbit_training.evaluation.plots import draw_curve, save
from fewbit_training.evaluation.points import TARGET_BLER, Z_95, Point, crossing_db, summarize
from fewbit_training.evaluation.tables import Row, write_csv
from fewbit_training.wideband import block_errors as link
from fewbit_training.wideband.cells import CELLS, Cell

QUICK_SLOTS, QUICK_COVARIANCE_USERS = 2, 16
BOOTSTRAP_DRAWS = 200  # which give a standard error to within about 5%
STYLES = {
    link.OURS: ("tab:red", "D", "-"),
    link.CONVENTIONAL: ("tab:blue", "o", "-"),
    link.SIONNA: ("tab:cyan", "x", "-."),
    link.BOUND: ("tab:green", "s", "--"),
}
WITHOUT_ADC = ("black", "", ":")
Curve = tuple[str, int]  # a receiver, and its ADC's bits
Counts = Mapping[Curve, np.ndarray]  # the blocks lost, [slots, SNRs]


def chosen_cells(study: Study, only: str) -> list[Cell]:
    """Those whose figures start with `only`. A quick run takes few slots, at two SNRs."""
    cells = [cell for cell in CELLS if cell.figure.startswith(only)]
    if not study.quick:
        return cells
    few = [replace(c, slots=QUICK_SLOTS, covariance_users=QUICK_COVARIANCE_USERS) for c in cells]
    return [replace(cell, snrs_db=(cell.snrs_db[0], cell.snrs_db[-1])) for cell in few]


def evaluate_slots(
    study: Study, out: Path, store: Path, pool: Executor, progress: Progress, only: str = ""
) -> None:
    """Each slot's result is kept in `store`, for a run that resumes."""
    for cell in chosen_cells(study, only):
        counts = _count(study, cell, store, pool, progress)
        curves = {curve: _points(cell, curve, lost) for curve, lost in counts.items()}
        rows = [
            {"adc_bits": bits or None, **asdict(point)}
            for (_, bits), own in curves.items()
            for point in own
        ]
        write_csv(out / f"{cell.figure}.csv", rows)
        write_csv(out / f"{cell.figure}_cost.csv", _costs(cell, counts))
        save(_plot(cell, curves), out / f"{cell.figure}.png")


def _count(study: Study, cell: Cell, store: Path, pool: Executor, progress: Progress) -> Counts:
    tunings = read_tunings(tuning_file(study.models)).version
    inputs = [version("fewbit-rx"), tunings, study.seed, asdict(replace(cell, slots=0, title=""))]
    name = f"slot-{checksum(json.dumps(inputs).encode())[:20]}"
    files = [store / f"{name}-{index}.json" for index in range(cell.slots)]
    if missing := {index: path for index, path in enumerate(files) if not path.exists()}:
        shared = (cell.snrs_db, pool.submit(cell.covariances).result(), study.models)
        running = {
            pool.submit(link.lost_blocks, cell, study.seed, index, *shared): path
            for index, path in missing.items()
        }
        for done in progress.track(as_completed(running), len(running), description=cell.figure):
            with atomic_file(running[done]) as temporary:
                temporary.write_text(json.dumps(done.result()))
    counts: Counts = defaultdict(lambda: np.zeros((cell.slots, len(cell.snrs_db))))
    for index, path in enumerate(files):
        for receiver, bits, snr_db, lost in json.loads(path.read_text()):
            counts[receiver, bits][index, cell.snrs_db.index(snr_db)] = lost
    return counts


def _points(cell: Cell, curve: Curve, lost: np.ndarray) -> list[Point]:
    users = cell.counted.users
    return [summarize(curve[0], snr, lost[:, i], users) for i, snr in enumerate(cell.snrs_db)]


def _costs(cell: Cell, counts: Counts) -> list[Row]:
    """The SNR at 10%, and its excess over that of `/uplink`: without an ADC, and behind the same.

    Errors are those of a bootstrap over the slots.
    """
    slots, rng = len(next(iter(counts.values()))), np.random.default_rng(0)
    draws = [np.arange(slots), *rng.integers(slots, size=(BOOTSTRAP_DRAWS, slots))]
    needed = {
        curve: np.array(
            [crossing_db(_points(cell, curve, lost[d]), TARGET_BLER) for d in draws], float
        )
        for curve, lost in counts.items()
    }
    return [
        {"receiver": receiver, "adc_bits": bits or None}
        | {"snr_db_at_10_percent": own[0] if np.isfinite(own[0]) else None}
        | _with_error("cost", own - needed[link.OURS, link.UNQUANTIZED])
        | _with_error("behind_uplink", own - needed[link.OURS, bits])
        for (receiver, bits), own in sorted(needed.items())
    ]


def _with_error(name: str, draws: np.ndarray) -> dict[str, float | None]:
    """The first draw is the measured one. A curve that does not cross 10% leaves both empty."""
    if not np.isfinite(draws[0]):
        return {f"{name}_db": None, f"{name}_error_db": None}
    return {f"{name}_db": draws[0], f"{name}_error_db": Z_95 * np.nanstd(draws)}


def _plot(cell: Cell, curves: Mapping[Curve, Sequence[Point]]) -> Figure:
    figure = Figure(figsize=(13, 4.2), layout="constrained")
    figure.suptitle(f"5G NR on 3GPP UMi channels: {cell.title}")
    panels = figure.subplots(1, len(UNIT_STEP), sharex=True, sharey=True)
    ideal = [replace(p, method=f"{p.method}, no ADC") for p in curves[link.BOUND, link.UNQUANTIZED]]
    for axes, bits in zip(panels, UNIT_STEP, strict=True):
        axes.set(title=f"{bits}-bit ADCs", xlabel="SNR (dB)", yscale="log", ylim=(0.01, 1.1))
        axes.axhline(TARGET_BLER, color="0.5", linewidth=0.6)
        axes.grid(alpha=0.3)
        for receiver, style in STYLES.items():
            draw_curve(axes, curves[receiver, bits], style)
        draw_curve(axes, ideal, WITHOUT_ADC)
    panels[0].set_ylabel("transport block error rate")
    handles, _ = panels[0].get_legend_handles_labels()
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles))
    return figure
