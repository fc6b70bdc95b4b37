"""Latency against load, by locust."""

import json
import subprocess
import sys
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from rich.progress import Progress

from fewbit_rx.errors import SetupError
from fewbit_training.benchmarks.workloads import Rig
from fewbit_training.evaluation.tables import Row

LOCUSTFILE = Path("tests/load/locustfile.py")
REQUESTS_PER_USER = 10
SECONDS = 10
USERS = (2, 4, 8, 12, 16, 20, 28)


def load_curve(rig: Rig, progress: Progress) -> dict[str, list[Row]]:
    if not LOCUSTFILE.exists() or not find_spec("locust"):
        raise SetupError(f"the load part needs fewbit-rx[load], and {LOCUSTFILE} from a checkout")
    rows: list[Row] = []
    length = ["--cycles=1"] if rig.quick else [f"--run-time={SECONDS}s", "--reset-stats"]
    with rig.server() as server:
        for users in progress.track(USERS[:1] if rig.quick else USERS, description="locust"):
            command = [sys.executable, "-m", "locust", "-f", str(LOCUSTFILE), "-H", server.url]
            command += ["--headless", f"--users={users}", "--spawn-rate=100", "--json", *length]
            command.append(f"--rate={REQUESTS_PER_USER}")
            done = subprocess.run(command, capture_output=True, check=False)
            rows.append({"users": users, **_totals(json.loads(done.stdout))})
    return {"load": rows}


def _totals(routes: list[dict[str, Any]]) -> Row:
    """Of locust's statistics for each route. It counts latencies by their rounded value in ms."""
    counts = [pair for route in routes for pair in route["response_times"].items()]
    latencies = np.repeat([float(ms) for ms, _ in counts], [count for _, count in counts])
    began = min(route["start_time"] for route in routes)
    ended = max(route["last_request_timestamp"] or began for route in routes)
    return {
        "requests_per_s": len(latencies) / (ended - began),
        "p50_ms": float(np.percentile(latencies, 50)),
        "p99_ms": float(np.percentile(latencies, 99)),
        "failures": sum(route["num_failures"] for route in routes),
    }


def plot_load(rows: Sequence[Row]) -> Figure:
    figure, users = Figure(figsize=(10, 3.6), layout="constrained"), [row["users"] for row in rows]
    figure.suptitle("One worker under locust's mix of routes")
    rate, latency = figure.subplots(1, 2)
    rate.plot(users, [row["requests_per_s"] for row in rows], "o-", color="black")
    rate.set(xlabel="locust users", ylabel="requests answered a second", ylim=0)
    for name in ("p50", "p99"):
        latency.plot(users, [row[f"{name}_ms"] for row in rows], "o-", label=name)
    latency.set(xlabel="locust users", ylabel="latency (ms)", yscale="log")
    latency.legend()
    for axes in (rate, latency):
        axes.grid(alpha=0.3)
    return figure
