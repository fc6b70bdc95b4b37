"""Block errors against the mantissa's bits, for grids in O-RAN's block floating point."""

import json
from collections.abc import Sequence
from concurrent.futures import Executor, as_completed
from dataclasses import asdict
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from rich.progress import Progress
from threadpoolctl import threadpool_limits

from fewbit_rx import OfdmReceiver
from fewbit_rx.files import atomic_file
from fewbit_rx.ofdm.tuning import read_tunings, tuning_file
from fewbit_rx.phy import block_float
from fewbit_training.evaluation.figures import Study
from fewbit_training.evaluation.plots import save
from fewbit_training.evaluation.points import summarize
from fewbit_training.evaluation.tables import Row, write_csv
from fewbit_training.wideband.cells import CARRIER, Cell, Group

NAME = "nr_fronthaul"
BITS, USERS, ANTENNAS = (1, 2, 3, 4, 5, 9), 4, 32
SLOTS, QUICK_SLOTS = 60, 2
CELLS = (
    Cell(NAME, "16-QAM (MCS 14)", ANTENNAS, Group(USERS, 14), SLOTS, (-3,)),
    Cell(NAME, "64-QAM (MCS 22)", ANTENNAS, Group(USERS, 22), SLOTS, (5,)),
    Cell(NAME, "64-QAM (MCS 27)", ANTENNAS, Group(USERS, 27), SLOTS, (12,)),
)
OURS, MIDPOINTS, CONVENTIONAL = "/uplink", "/uplink, decompressed first", "conventional"
STYLES = {OURS: "C3D-", MIDPOINTS: "C1v:", CONVENTIONAL: "C0o--"}


def lost_blocks(cell: Cell, study: Study, index: int) -> list[list[int]]:
    """[BITS, receivers], in one slot."""
    torch.set_num_threads(1)
    with threadpool_limits(1):
        slot, receiver, found = cell.draw(study.seed, index), OfdmReceiver.load(study.models), []
        analog = slot.signal + 10 ** (-cell.snrs_db[0] / 20) * slot.noise
        grid = cell.counted.pusch.whole_grid().spectra(analog)
        call: dict[str, Any] = CARRIER | {"carrier_hz": 0, "grants": cell.grants, "explain": False}
        for bits in BITS:
            mantissas, exponents = block_float.compress(grid, bits)
            plain = block_float.midpoints(mantissas, exponents)
            replies = (
                receiver.uplink(grid=mantissas, exponents=exponents, mantissa_bits=bits, **call),
                receiver.uplink(grid=plain, **call),
                receiver.uplink(grid=plain, rounds=0, **call),
            )
            found.append([int(np.sum(~reply.crc_ok)) for reply in replies])
    return found


def evaluate_fronthaul(
    study: Study, out: Path, store: Path, pool: Executor, progress: Progress
) -> None:
    """Each slot's result is kept in `store`, for a run that resumes."""
    name = f"{NAME}-{read_tunings(tuning_file(study.models)).version}-{study.seed}"
    slots = range(QUICK_SLOTS if study.quick else SLOTS)
    files = {(c, n): store / f"{name}-{c.counted.mcs}-{n}.json" for c in CELLS for n in slots}
    running = {
        pool.submit(lost_blocks, cell, study, index): path
        for (cell, index), path in files.items()
        if not path.exists()
    }
    for done in progress.track(as_completed(running), len(running), description=NAME):
        with atomic_file(running[done]) as temporary:
            temporary.write_text(json.dumps(done.result()))
    rows: list[Row] = []
    for cell in CELLS:
        lost = np.array([json.loads(files[cell, index].read_text()) for index in slots])
        for (place, bits), (number, method) in product(enumerate(BITS), enumerate(STYLES)):
            point = summarize(method, cell.snrs_db[0], lost[:, place, number], USERS)
            rows.append({"mcs": cell.counted.mcs, "mantissa_bits": bits, **asdict(point)})
    write_csv(out / f"{NAME}.csv", rows)
    save(_plot(rows), out / f"{NAME}.png")


def _plot(rows: Sequence[Row]) -> Figure:
    figure = Figure(figsize=(11, 4), layout="constrained")
    figure.suptitle(f"5G NR on 3GPP UMi channels: {USERS} users on {ANTENNAS} antennas")
    panels = figure.subplots(1, len(CELLS), sharey=True)
    for axes, cell in zip(panels, CELLS, strict=True):
        axes.set(title=f"{cell.title} at {cell.snrs_db[0]} dB", xlabel="mantissa bits")
        axes.grid(alpha=0.3)
        for method, style in STYLES.items():
            own = [r for r in rows if (r["mcs"], r["method"]) == (cell.counted.mcs, method)]
            mean, *ends = np.array([[r[n] or 0 for r in own] for n in ("value", "low", "high")])
            places = [str(bits) for bits in BITS]
            axes.errorbar(places, mean, abs(ends - mean), fmt=style, elinewidth=0.6, label=method)
    panels[0].set(ylabel="transport block error rate", ylim=(-0.03, 1.03))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure
