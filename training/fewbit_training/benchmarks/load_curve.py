"""Latency against load, by locust."""

import csv
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from matplotlib.figure import Figure
from rich.progress import Progress

from fewbit_rx.errors import SetupError
from fewbit_training.benchmarks.workloads import Rig
from fewbit_training.evaluation.tables import Row

LOCUSTFILE = Path("tests/load/locustfile.py")
REQUESTS_PER_USER = 10
USERS = (2, 4, 8, 12, 16, 20, 28)


def load_curve(rig: Rig, progress: Progress) -> dict[str, list[Row]]:
    if not LOCUSTFILE.exists() or not find_spec("locust"):
        raise SetupError(f"the load part needs fewbit-rx[load], and {LOCUSTFILE} from a checkout")
    rows: list[Row] = []
    with rig.server() as server, tempfile.TemporaryDirectory() as folder:
        for users in progress.track(USERS[:1] if rig.quick else USERS, description="locust"):
            options = f"--headless -u {users} -r 100 -t {2 if rig.quick else 10}s --reset-stats"
            command = [sys.executable, "-m", "locust", "-f", str(LOCUSTFILE), "-H", server.url]
            command += [*options.split(), f"--rate={REQUESTS_PER_USER}", f"--csv={folder}/run"]
            subprocess.run(command, capture_output=True, check=False)
            with open(f"{folder}/run_stats.csv", newline="") as file:
                total = list(csv.DictReader(file))[-1]
            rows.append(
                {"users": users, "requests_per_s": float(total["Requests/s"])}
                | {"p50_ms": float(total["50%"]), "p99_ms": float(total["99%"])}
                | {"failures": int(total["Failure Count"])}
            )
    return {"load": rows}


def plot_load(rows: Sequence[Row]) -> Figure:
    figure = Figure(figsize=(6.5, 3.8), layout="constrained")
    axes = figure.add_subplot(
        xlabel="requests answered a second", ylabel="latency (ms)", yscale="log"
    )
    for name in ("p50", "p99"):
        curve = [(row["requests_per_s"], row[f"{name}_ms"]) for row in rows]
        axes.plot(*zip(*curve, strict=True), "o-", label=name)
    axes.set_title("One worker under locust's mix of routes")
    axes.grid(which="both", alpha=0.3)
    axes.legend()
    return figure
