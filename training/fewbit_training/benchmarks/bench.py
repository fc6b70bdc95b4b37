"""Runs the parts of the benchmark, and prints and saves their tables."""

from pathlib import Path

import torch
from rich.console import Console
from rich.table import Table
from threadpoolctl import threadpool_limits

from fewbit_rx.cli.common import progress_bar
from fewbit_rx.processes import check_working_folder
from fewbit_rx.runtime.inputs.checks import choices
from fewbit_training.benchmarks.adcs import adcs
from fewbit_training.benchmarks.beside_ocudu import beside_ocudu
from fewbit_training.benchmarks.contest import contest, fastest_rival
from fewbit_training.benchmarks.endurance import overload, soak
from fewbit_training.benchmarks.instruments import describe_machine
from fewbit_training.benchmarks.load_curve import load_curve, plot_load
from fewbit_training.benchmarks.profile import profile
from fewbit_training.benchmarks.scaling import scaling
from fewbit_training.benchmarks.slots import slots
from fewbit_training.benchmarks.uplink import uplink
from fewbit_training.benchmarks.workloads import Rig
from fewbit_training.evaluation.plots import save
from fewbit_training.evaluation.tables import Row, cell, write_csv

PARTS = {
    "speed": contest,
    "sionna": fastest_rival,
    "scaling": scaling,
    "adcs": adcs,
    "slots": slots,
    "uplink": uplink,
    "ocudu": beside_ocudu,
    "profile": profile,
    "soak": soak,
    "overload": overload,
    "load": load_curve,
}


def bench(rig: Rig, parts: str, out: Path | None) -> None:
    chosen = choices("--parts", parts, PARTS)
    check_working_folder()
    torch.set_num_threads(1)
    _publish("machine", [describe_machine()], out)
    for part in (run for name, run in PARTS.items() if name in chosen):
        with threadpool_limits(1), progress_bar() as progress:
            tables = part(rig, progress)
        for name, rows in tables.items():
            _publish(name, rows, out)


def _publish(name: str, rows: list[Row], out: Path | None) -> None:
    table = Table(*rows[0], title=name, box=None, title_justify="left")
    for row in rows:
        table.add_row(*map(cell, row.values()))
    Console(width=200, markup=False).print(table, "")
    if out:
        write_csv(out / f"{name}.csv", rows)
        if name == "load":
            save(plot_load(rows), out / "load.png")
