"""The service under stress: a long soak, and five times the load that it can carry."""

import time
from contextlib import closing
from dataclasses import replace
from http.client import HTTPConnection

import numpy as np
from rich.progress import Progress

from fewbit_rx.formats import npz_format
from fewbit_rx.runtime.model import find_models
from fewbit_training.benchmarks.flood import flood
from fewbit_training.benchmarks.instruments import PeakMemory, post, resident_mb
from fewbit_training.benchmarks.scaling import throughput
from fewbit_training.benchmarks.workloads import WORKLOADS, Rig, Workload
from fewbit_training.evaluation.tables import Row, measured

OVERLOAD_FACTOR = 5


def soak(rig: Rig, progress: Progress) -> dict[str, list[Row]]:
    """Every model, route and modulation in turn, in random shapes."""
    seconds, rng, bodies = 2 if rig.quick else 300, np.random.default_rng(0), []
    for name in find_models(rig.models):
        receiver = rig.receiver(name)
        for modulation in ("qpsk", "16qam", "64qam") * 3:
            antennas, blocks, symbols = map(int, rng.integers((32, 1, 1), (129, 33, 337)))
            requests = Workload(name, antennas, modulation, blocks, symbols).requests(receiver)
            bodies += [
                (f"/{route}", npz_format.encode(fields)) for route, fields in requests.items()
            ]
    task, began = progress.add_task("soak", total=seconds), time.perf_counter()
    sizes: list[float] = []
    with rig.server() as server, closing(HTTPConnection("127.0.0.1", server.port)) as connection:
        ready, idle = time.perf_counter() - began, resident_mb(server.process.pid)
        while (elapsed := time.perf_counter() - began - ready) < seconds or len(sizes) < 5:
            post(connection, *bodies[rng.integers(len(bodies))])
            sizes.append(resident_mb(server.process.pid))
            progress.update(task, completed=int(elapsed) + 1)
    fifths = [float(np.median(part)) for part in np.array_split(sizes, 5)]
    rows = [
        measured("seconds until ready", ready),
        measured("resident MB when idle", idle),
        measured(f"highest resident MB over {len(sizes)} requests", max(sizes)),
        measured("MB gained from the second fifth to the last", fifths[-1] - fifths[1]),
    ]
    return {"soak": rows}


def overload(rig: Rig, progress: Progress) -> dict[str, list[Row]]:
    rows: list[Row] = []
    loads = [replace(load, blocks=blocks) for load in WORKLOADS[:2] for blocks in (8, 64)]
    for load in progress.track(loads[-1:] if rig.quick else loads, description="overload"):
        body = npz_format.encode(load.packed_detection(rig.receiver(load.model)))
        seconds = 1 if rig.quick else 6
        with rig.server() as server:
            before = throughput(server.port, body, seconds / 2, keep=True)
            gauge = PeakMemory(server.process.pid)
            seen = flood(server.port, body, OVERLOAD_FACTOR * before, seconds)
            rise = gauge.rise_mb()
            capacity = (before + throughput(server.port, body, seconds / 2, keep=True)) / 2
        share = seen.pop("goodput_per_s") / capacity
        rows.append(
            {"model": load.model, "blocks": load.blocks, "capacity_per_s": capacity}
            | {
                **measured("goodput over capacity", share),
                **seen,
                "peak_rise_mb": rise,
            }
        )
    return {"overload": rows}
