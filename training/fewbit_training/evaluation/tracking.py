"""The figure of bit errors against phase noise, a carrier offset and Doppler."""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from rich.progress import Progress
from threadpoolctl import threadpool_limits

from fewbit_rx import Receiver
from fewbit_rx.phy.arrays import Array, complex_normal, from_rows, to_rows
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.sim.troubles import TroubledUplink, Troubles, transmit
from fewbit_training.baselines.bmmse import bmmse
from fewbit_training.baselines.calls import by_symbol
from fewbit_training.baselines.observation import Observation, as_channel
from fewbit_training.baselines.phase_locked import LOOP_GAINS, phase_locked
from fewbit_training.evaluation import plots
from fewbit_training.evaluation.figures import Study
from fewbit_training.evaluation.points import Point, summarize
from fewbit_training.evaluation.tables import write_csv

NAME = "ber_tracking"
MODEL, ANTENNAS, MODULATION, SNR_DB, SYMBOLS, BLOCKS = "k4-b2", 32, "16qam", 8.0, 500, 200
SWEEPS = {
    "phase_noise": ("phase noise (degrees a symbol)", (0.1, 0.2, 0.5, 1, 2, 3, 5)),
    "cfo": ("carrier offset (cycles a symbol)", (3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.02)),
    "doppler": ("Doppler (cycles a symbol)", (3e-5, 1e-4, 3e-4, 6e-4, 1e-3, 1.5e-3, 3e-3)),
}
BASELINE = "BMMSE with a phase-locked loop"
STYLES = {
    BASELINE: plots.STYLES["BMMSE"],
    "/receive, impairments=none": plots.STYLES["/receive, impairments=none"],
    "/estimate and /detect": plots.STYLES["/estimate"],
    "/receive": plots.STYLES["/receive"],
}


def evaluate_tracking(study: Study, out: Path, pool: Executor, progress: Progress) -> None:
    """A point's `snr_db` holds the trouble's size."""
    figure, rows = Figure(figsize=(13.2, 4.6), layout="constrained"), []
    panels = figure.subplots(1, len(SWEEPS), sharey=True)
    for axes, (trouble, (label, sizes)) in zip(panels, SWEEPS.items(), strict=True):
        sizes_run = sizes[::6] if study.quick else sizes
        found = pool.map(partial(_measure, study, trouble), sizes_run)
        points = [
            p for each in progress.track(found, len(sizes_run), description=trouble) for p in each
        ]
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


def _measure(study: Study, trouble: str, size: float) -> list[Point]:
    receiver, rng = Receiver.load(MODEL, study.models), np.random.default_rng(study.seed)
    h = complex_normal(rng, 4 if study.quick else BLOCKS, ANTENNAS, receiver.users)
    sizes: dict[str, Any] = {trouble: size}
    sent = transmit(
        rng,
        h,
        receiver.pilot().pilot,
        replace(Troubles(), **sizes),
        adc_bits=receiver.bits,
        snr_db=SNR_DB,
        modulation=MODULATION,
        data_symbols=SYMBOLS,
    )
    with threadpool_limits(1):
        receive = partial(receiver.receive, sent.y_pilot, sent.y_data, modulation=MODULATION)
        estimate = receiver.estimate(sent.y_pilot)
        decided = [
            min(
                _phase_locked(receiver, sent), key=lambda bits: np.count_nonzero(bits != sent.bits)
            ),
            receive(impairments="none").bits,
            receiver.detect(sent.y_data, estimate.h, modulation=MODULATION).bits,
            receive().bits,
        ]
    return [
        summarize(method, size, np.sum(bits != sent.bits, axis=(1, 2, 3)), sent.bits[0].size)
        for method, bits in zip(STYLES, decided, strict=True)
    ]


def _phase_locked(receiver: Receiver, sent: TroubledUplink) -> Iterator[Array]:
    """The baseline's bits under each of its settings. It is told the SNR, and ours is not."""
    pilot, constellation = receiver.pilot().pilot, CONSTELLATIONS[MODULATION]
    h = as_channel(
        bmmse(Observation.of_pilot(sent.y_pilot, pilot, receiver.bits, SNR_DB)), len(sent.h)
    )
    link = (
        receiver.bits,
        SNR_DB,
        float(np.mean(receiver.model.h_error_var("learned", np.array([SNR_DB])))),
    )
    training, data = (
        from_rows(bmmse(Observation.of_data(y, h, *link), unbiased=True))
        for y in (sent.y_pilot, sent.y_data)
    )
    for gain, common in product(LOOP_GAINS, (False, True)):
        values = phase_locked(training, pilot, data, constellation, gain, common)
        yield by_symbol(constellation.margins(to_rows(values))) < 0
