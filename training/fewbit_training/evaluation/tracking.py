"""The figure of bit errors against phase noise, a carrier offset and Doppler."""

from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from rich.progress import Progress

from fewbit_rx.sim.troubles import Troubles
from fewbit_training.evaluation import plots
from fewbit_training.evaluation.curves import measure_curves
from fewbit_training.evaluation.figures import Panel, Study
from fewbit_training.evaluation.methods import PHASE_LOCKED
from fewbit_training.evaluation.tables import write_csv

NAME = "ber_tracking"
MODEL, ANTENNAS, MODULATION, SNR_DB, SYMBOLS, BLOCKS = "k4-b2", 32, "16qam", 8.0, 500, 192
SWEEPS = {
    "phase_noise": ("phase noise (degrees a symbol)", (0.1, 0.2, 0.5, 1, 2, 3, 5)),
    "cfo": ("carrier offset (cycles a symbol)", (3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.02)),
    "doppler": ("Doppler (cycles a symbol)", (3e-5, 1e-4, 3e-4, 6e-4, 1e-3, 1.5e-3, 3e-3)),
}
STYLES = {
    PHASE_LOCKED: plots.STYLES["BMMSE"],
    "/receive, impairments=none": plots.STYLES["/receive, impairments=none"],
    "/estimate and /detect": plots.STYLES["/estimate"],
    "/receive": plots.STYLES["/receive"],
}


def _panel(trouble: str, size: float) -> Panel:
    sizes: dict[str, Any] = {trouble: size}
    plain = Panel("ber", MODEL, tuple(STYLES), ANTENNAS, MODULATION, data_symbols=SYMBOLS)
    return replace(
        plain,
        troubles=Troubles(**sizes),
        full_snrs_db=(SNR_DB,),
        tells_snr=False,
        most_blocks=BLOCKS,
    )


def evaluate_tracking(
    study: Study, out: Path, store: Path, pool: Executor, progress: Progress
) -> None:
    figure, rows = Figure(figsize=(13.2, 4.6), layout="constrained"), []
    panels = figure.subplots(1, len(SWEEPS), sharey=True)
    for axes, (trouble, (label, sizes)) in zip(panels, SWEEPS.items(), strict=True):
        scenes = {size: _panel(trouble, size) for size in (sizes[::6] if study.quick else sizes)}
        curves = measure_curves(study, [*scenes.values()], store, progress, pool)
        # A point's `snr_db` is what it is drawn against.
        points = [replace(p, snr_db=size) for size, scene in scenes.items() for p in curves[scene]]
        for method, style in STYLES.items():
            plots.draw_curve(axes, [p for p in points if p.method == method], style)
        axes.set(xlabel=label, xscale="log", yscale="log")
        axes.grid(alpha=0.3)
        rows += [
            {"trouble": trouble, "size": p.snr_db, "method": p.method, "ber": p.value}
            | {"ci_low": p.low, "ci_high": p.high, "errors": p.errors, "blocks": p.blocks}
            for p in points
        ]
    panels[0].set_ylabel(plots.LABELS["ber"])
    figure.suptitle(f"{MODEL}, N={ANTENNAS}, {MODULATION}, {SNR_DB:g} dB, {SYMBOLS} data symbols")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    write_csv(out / f"{NAME}.csv", rows)
    plots.save(figure, out / f"{NAME}.png")
