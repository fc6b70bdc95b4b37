"""How time and memory grow with the input, and throughput with threads and workers."""

import io
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from functools import partial
from http.client import HTTPConnection
from multiprocessing import get_context
from typing import Any

import numpy as np
from rich.progress import Progress

from fewbit_rx.formats import npz_format
from fewbit_training.benchmarks.instruments import MB, Call, PeakMemory, interleave, post
from fewbit_training.benchmarks.workloads import WORKLOADS, Rig, Workload, receiver_calls
from fewbit_training.evaluation.tables import Row, measured

AXES = ("blocks", "symbols", "antennas")
CALLERS = 6
BATCHES = {"k4-b1": 640, "k8-b2": 256, "k16-b3": 128}  # blocks that outweigh a call's fixed cost
CARRIER_VECTORS_PER_S = 16.8e6  # of 20 MHz


def scaling(rig: Rig, progress: Progress) -> dict[str, list[Row]]:
    growth: list[Row] = []
    parallel: list[Row] = []
    packed: list[Row] = []
    for load in progress.track(WORKLOADS[:1] if rig.quick else WORKLOADS, description="scaling"):
        growth += _growth(rig, replace(load, blocks=8) if rig.quick else load)
        batch = replace(load, blocks=8 if rig.quick else BATCHES[load.model])
        parallel += _parallel(rig, batch)
        packed.append(_packed(rig, batch))
    return {"growth": growth, "parallel": parallel, "packed": packed, "codec": _codec(rig)}


def _growth(rig: Rig, base: Workload) -> list[Row]:
    receiver, rows = rig.receiver(base.model), []
    loads = {"base": base} | {a: replace(base, **{a: 10 * getattr(base, a)}) for a in AXES}
    calls = {
        axis: receiver_calls(receiver, load.requests(receiver)) for axis, load in loads.items()
    }
    for name in ("receive",) if rig.quick else ("p-detnet", "receive"):
        times = interleave({axis: calls[axis][name] for axis in loads}, 0.1 if rig.quick else 2)
        # A fresh process each, since ONNX Runtime's arena stays resident.
        with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
            memory = {a: pool.submit(_working_mb, rig, w, name).result() for a, w in loads.items()}
        for axis in AXES:
            ratio = float(np.median(times[axis]) / np.median(times["base"]))
            rows.append(
                {"model": base.model, "call": name}
                | dict(measured(f"time for 10 times the {axis}", ratio))
                | {"working_mb_before": memory["base"], "working_mb_after": memory[axis]}
            )
    return [*rows]


def _working_mb(rig: Rig, load: Workload, name: str) -> float | None:
    """Peak memory of one call beyond its input and output."""
    receiver = rig.receiver(load.model)
    call = receiver_calls(receiver, load.requests(receiver))[name]
    gauge = PeakMemory()
    output = sum(getattr(value, "nbytes", 0) for value in call().fields().values())
    rise = gauge.rise_mb()
    return None if rise is None else round(rise - output / MB, 1)


def _parallel(rig: Rig, load: Workload) -> list[Row]:
    receivers = {str(threads): rig.receiver(load.model, threads) for threads in (1, 2)}
    fields = load.packed_detection(receivers["1"])
    calls = {name: partial(receiver.detect, **fields) for name, receiver in receivers.items()}
    times = interleave(calls, 0.2 if rig.quick else 3)
    body, rates = npz_format.encode(fields), []
    with rig.server() as one, rig.server(threads=2) as threads, rig.server(workers=2) as workers:
        for _ in range(1 if rig.quick else 5):
            seconds = 0.3 if rig.quick else 2
            rates.append([throughput(s.port, body, seconds) for s in (one, threads, workers)])
    gains = np.median(np.array(rates) / np.array(rates)[:, :1], axis=0)
    ratios = {
        "Receiver, two threads over one": np.median(times["1"]) / np.median(times["2"]),
        "HTTP, two threads over one": gains[1],
        "HTTP, two workers over one": gains[2],
    }
    rows = [measured(what, float(ratio)) for what, ratio in ratios.items()]
    if load.model == WORKLOADS[0].model:
        share = load.vectors / np.median(times["2"]) / CARRIER_VECTORS_PER_S
        rows.append(measured("20 MHz carriers in real time, on two threads", float(share)))
    return [{"model": load.model, "blocks": load.blocks, **row} for row in rows]


def _packed(rig: Rig, load: Workload) -> Row:
    """What HTTP costs with the fewest bytes, for one caller on a kept connection."""
    receiver = rig.receiver(load.model)
    fields = load.packed_detection(receiver)
    body = npz_format.encode(fields)
    with rig.server() as server, closing(HTTPConnection("127.0.0.1", server.port)) as connection:
        calls: dict[str, Call] = {
            "in_process": partial(receiver.detect, **fields),
            "http": lambda: npz_format.decode(post(connection, "/detect", body), 2**31),
        }
        times = interleave(calls, 0.2 if rig.quick else 3)
    rates = {name: load.vectors / float(np.median(taken)) for name, taken in times.items()}
    share = measured("HTTP, share of in-process", rates["http"] / rates["in_process"])
    columns = {f"{name}_vectors_per_s": round(rate) for name, rate in rates.items()}
    return {"model": load.model, "blocks": load.blocks, **columns, **share}


def _codec(rig: Rig) -> list[Row]:
    """Reading a request and writing its reply: our own zip code, and the standard library's."""
    receiver, rows = rig.receiver(WORKLOADS[0].model), list[Row]()
    for blocks in (1, 8, 640):
        fields = replace(WORKLOADS[0], blocks=blocks).packed_detection(receiver)
        body, reply = npz_format.encode(fields), receiver.detect(**fields).fields()
        calls: dict[str, Call] = {
            "own": partial(_own_round_trip, body, reply),
            "zipfile": partial(_zipfile_round_trip, body, reply),
            "detect": partial(receiver.detect, **fields),
        }
        times = interleave(calls, 0.05 if rig.quick else 0.5)
        rows.append(
            {"blocks": blocks} | {f"{k}_us": round(1e6 * np.median(t)) for k, t in times.items()}
        )
    return rows


def _own_round_trip(body: bytes, reply: dict[str, Any]) -> None:
    npz_format.decode(body, 2**31)
    npz_format.encode(reply)


def _zipfile_round_trip(body: bytes, reply: dict[str, Any]) -> None:
    """An archive with a comment is left to zipfile; the parser of its members stays the same."""
    npz_format.decode(body[:-2] + b"\1\0 ", 2**31)
    np.savez(io.BytesIO(), **reply)


def throughput(port: int, body: bytes, seconds: float, keep: bool = False) -> float:
    """Replies a second from /detect, with several callers that each wait for their answer.

    Unless they `keep` it, each request has a new connection: a kept one stays with one worker.
    """
    began = time.perf_counter()

    def call_until_done(_: int) -> int:
        count = 0
        with closing(HTTPConnection("127.0.0.1", port)) as connection:
            while not count or time.perf_counter() < began + seconds:
                post(connection, "/detect", body)
                count += 1
                if not keep:
                    connection.close()
        return count

    with ThreadPoolExecutor(CALLERS) as pool:
        return sum(pool.map(call_until_done, range(CALLERS))) / (time.perf_counter() - began)
