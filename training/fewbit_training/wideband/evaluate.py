"""The NR figure of `fewbit-rx evaluate`: its curves, and what each ADC resolution costs."""

import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor, as_completed
from dataclasses import asdict
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from rich.progress import Progress

from fewbit_rx.files import atomic_file
from fewbit_rx.ofdm.tuning import read_tunings, tuning_file
from fewbit_training.evaluation.figures import Study
from fewbit_training.evaluation.plots import save
from fewbit_training.evaluation.points import Point, crossing_db, summarize
from fewbit_training.evaluation.tables import Row, write_csv
from fewbit_training.wideband import block_errors as link

FIGURE = "nr_bler"
SLOTS, QUICK_SLOTS = 48, 2
TARGET_BLER = 0.1
LINES = {link.OURS: ("o", "-"), link.SIONNA: ("x", "--"), link.BOUND: ("", ":")}
COLOURS = {1: "tab:red", 2: "tab:orange", 3: "tab:green", 4: "tab:blue", link.UNQUANTIZED: "black"}
Curve = tuple[str, int]  # a receiver, and its ADC's bits
Counts = Mapping[Curve, np.ndarray]  # the blocks lost, [slots, SNRs]


def evaluate_slots(
    study: Study, out: Path, store: Path, pool: Executor, progress: Progress
) -> None:
    """Each slot's result is kept in `store`, for a run that resumes."""
    snrs_db = link.SNRS_DB[1::6] if study.quick else link.SNRS_DB
    name = f"slot-{read_tunings(tuning_file(study.models)).version}-{study.seed}-{len(snrs_db)}"
    files = [store / f"{name}-{i}.json" for i in range(QUICK_SLOTS if study.quick else SLOTS)]
    running = {
        pool.submit(link.lost_blocks, study.seed, index, snrs_db, study.models): path
        for index, path in enumerate(files)
        if not path.exists()
    }
    for done in progress.track(as_completed(running), len(running), description="NR slots"):
        with atomic_file(running[done]) as temporary:
            temporary.write_text(json.dumps(done.result()))
    counts: Counts = defaultdict(lambda: np.zeros((len(files), len(snrs_db))))
    for index, path in enumerate(files):
        for receiver, bits, snr_db, lost in json.loads(path.read_text()):
            counts[receiver, bits][index, snrs_db.index(snr_db)] = lost
    curves = {curve: _points(curve, lost, snrs_db) for curve, lost in counts.items()}
    rows = [
        {"adc_bits": bits or None, **asdict(p)} for (_, bits), own in curves.items() for p in own
    ]
    write_csv(out / f"{FIGURE}.csv", rows)
    write_csv(out / f"{FIGURE}_cost.csv", _costs(counts, snrs_db))
    save(_plot(curves), out / f"{FIGURE}.png")


def _points(curve: Curve, lost: np.ndarray, snrs_db: Sequence[int]) -> list[Point]:
    return [summarize(curve[0], snr, lost[:, i], link.USERS) for i, snr in enumerate(snrs_db)]


def _costs(counts: Counts, snrs_db: Sequence[int]) -> list[Row]:
    """The SNR at 10%, and its excess over ours without an ADC. Errors are a bootstrap's."""
    slots, rng = len(next(iter(counts.values()))), np.random.default_rng(0)
    draws = [np.arange(slots), *rng.integers(slots, size=(100, slots))]
    needed = {
        curve: np.array(
            [crossing_db(_points(curve, lost[d], snrs_db), TARGET_BLER) for d in draws], float
        )
        for curve, lost in counts.items()
    }
    rows: list[Row] = []
    for (receiver, bits), own in sorted(needed.items()):
        cost = own - needed[link.OURS, link.UNQUANTIZED]
        crossed = cost[np.isfinite(cost)]
        values = [own[0], cost[0], 1.96 * crossed.std()] if np.isfinite(cost[0]) else [None] * 3
        figures = zip(("snr_db_at_10_percent", "cost_db", "cost_error_db"), values, strict=True)
        rows.append({"receiver": receiver, "adc_bits": bits or None, **dict(figures)})
    return rows


def _plot(curves: Mapping[Curve, Sequence[Point]]) -> Figure:
    figure = Figure(figsize=(9, 4.4), layout="constrained")
    axes = figure.add_subplot(xlabel="SNR (dB)", ylabel="transport block error rate", yscale="log")
    axes.set_title(f"5G NR uplink, 3GPP UMi: {link.USERS} users, {link.ANTENNAS} antennas, 16-QAM")
    for (receiver, bits), points in curves.items():
        snr_db, value, low, high = np.array(
            [(p.snr_db, p.value, p.low, p.high) for p in points], float
        ).T
        axes.plot(snr_db, value, "".join(LINES[receiver]), color=COLOURS[bits], ms=4, lw=1.2)
        axes.vlines(snr_db, low, high, color=COLOURS[bits], alpha=0.3, linewidth=1)
    axes.axhline(TARGET_BLER, color="0.5", linewidth=0.6)
    axes.set_ylim(5e-3, 1.1)
    axes.grid(alpha=0.3)
    key = [
        Line2D([], [], color="0.4", marker=marker, ls=line, ms=4, label=receiver)
        for receiver, (marker, line) in LINES.items()
    ]
    for bits, colour in COLOURS.items():
        adc = f"{bits} bit{'s' * (bits > 1)}" if bits else "unquantized"
        key.append(Line2D([], [], color=colour, lw=4, label=adc))
    figure.legend(handles=key, loc="outside right center")
    return figure
