"""The main table: every contender on every workload."""

from contextlib import closing
from dataclasses import replace
from functools import partial
from http.client import HTTPConnection
from typing import Any

import numpy as np
from rich.progress import Progress

from fewbit_rx.formats import json_format, npz_format
from fewbit_rx.serving.local import LocalServer
from fewbit_training.baselines.sionna_peer import peer_installed
from fewbit_training.benchmarks import rivals
from fewbit_training.benchmarks.instruments import (
    PeakMemory,
    interleave,
    post,
    sgemm_flops,
)
from fewbit_training.benchmarks.workloads import WORKLOADS, Rig, Workload, receiver_calls
from fewbit_training.evaluation.tables import Row

NPZ, JSON = "HTTP npz, p-detnet", "HTTP JSON, p-detnet"


def contest(rig: Rig, progress: Progress) -> dict[str, list[Row]]:
    sizes = (1, 8) if rig.quick else (1, 64, 640)
    loads = [replace(load, blocks=blocks) for load in WORKLOADS for blocks in sizes]
    if rig.quick:
        loads = [load for load in loads if load.blocks == 1 or load.model == loads[0].model]
    peak, rows = sgemm_flops(), []
    with rig.server() as server:
        for load in progress.track(loads, description="contenders"):
            rows += _time_all(rig, server, load, peak)
    gemm = [{"single_thread_sgemm_gflops": peak / 1e9}]
    return {"sgemm": [*gemm], "speed": rows}


def fastest_rival(rig: Rig, progress: Progress) -> dict[str, list[Row]]:
    """`detect` beside Sionna's LMMSE with either demapper, and its lead over the faster one."""
    sizes, rows = (1,) if rig.quick else (1, 64), list[Row]()
    loads = [replace(load, blocks=blocks) for load in WORKLOADS for blocks in sizes]
    for load in progress.track(loads if peer_installed() else [], description="Sionna"):
        receiver = rig.receiver(load.model)
        requests = load.requests(receiver)
        calls = {"detect": receiver_calls(receiver, requests)["p-detnet"]}
        calls |= rivals.sionna_calls(receiver, load, requests["detect"], ("lmmse", "lmmse-maxlog"))
        rates = {
            f"{name}: vectors_per_s": round(load.blocks * load.symbols / np.median(times))
            for name, times in interleave(calls, 0.1 if rig.quick else 1.5).items()
        }
        ours, *theirs = rates.values()
        rows.append(
            {"model": load.model, "blocks": load.blocks, **rates, "lead": ours / max(theirs)}
        )
    return {"sionna": rows} if rows else {}


def _time_all(rig: Rig, server: LocalServer, load: Workload, peak: float) -> list[Row]:
    receiver = rig.receiver(load.model)
    requests = load.requests(receiver)
    calls, flops = rivals.eager_calls(receiver, load)
    small = replace(load, blocks=1)
    for warm_up in rivals.sionna_calls(
        receiver, small, small.requests(receiver)["detect"]
    ).values():
        warm_up()
    fields = requests["detect"]

    connection = HTTPConnection("127.0.0.1", server.port)

    def over_http(body: bytes, decode: Any) -> Any:
        try:
            return decode(post(connection, "/detect", body))
        except ConnectionError:  # the slow contenders' turn outlasted the server's keep-alive
            connection.close()
            return decode(post(connection, "/detect", body))

    reference = receiver_calls(replace(rig, backend="onnx").receiver(load.model), requests)
    del reference["b-detnet"]  # it runs there on either back end
    flops |= {f"ONNX {name}": flops[name] for name in reference}
    calls = {
        **receiver_calls(receiver, requests),
        **{f"ONNX {name}": call for name, call in reference.items()},
        NPZ: partial(over_http, npz_format.encode(fields), lambda b: npz_format.decode(b, 2**31)),
        JSON: partial(over_http, json_format.encode(fields), lambda b: json_format.decode(b, 8)),
        **calls,
        **rivals.sionna_calls(receiver, load, fields),
    }
    flops[NPZ] = flops[JSON] = flops["p-detnet"]
    memory: dict[str, float | None] = {}

    for name, call in calls.items():
        if not name.startswith("Sionna") or load.blocks <= 64:
            gauge = PeakMemory(server.process.pid if name in (NPZ, JSON) else None)
            call()
            memory[name] = gauge.rise_mb()
    rows: list[Row] = []
    with closing(connection):
        latencies = interleave(calls, 0.1 if rig.quick else 1.5)
    for name, times in latencies.items():
        low, median, high, tail = map(float, np.percentile(times, [25, 50, 75, 99]))
        vectors = load.blocks * (
            receiver.pilot().pilot.shape[1] if "estimate" in name else load.symbols
        )
        rows.append(
            {"model": load.model, "blocks": load.blocks, "contender": name}
            | {"vectors_per_s": round(vectors / median), "p50_ms": 1e3 * median}
            | {"p99_ms": 1e3 * tail, "iqr_percent": round(100 * (high - low) / median, 1)}
            | {"calls": len(times), "peak_mb": memory.get(name)}
            | {"sgemm_percent": round(100 * flops[name] / median / peak) if name in flops else None}
        )
    return rows
