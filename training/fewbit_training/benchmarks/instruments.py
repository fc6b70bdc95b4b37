"""Clocks and gauges: interleaved timing, memory, the machine's SGEMM rate, and an HTTP caller."""

import ctypes
import os
import platform
import re
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from http.client import HTTPConnection
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from fewbit_rx import kernels
from fewbit_rx.errors import FewbitError
from fewbit_rx.phy.arrays import Array

Call = Callable[[], Any]
ROUNDS = 7
MB = 1e6


def interleave(calls: Mapping[str, Call], seconds: float) -> dict[str, Array]:
    """Each call's latencies. They take turns, so that drift in the machine touches all alike.

    Each gets about `seconds` in all, and three turns at the least. One that needs over ten times
    that for a single call runs once.
    """
    times: dict[str, list[float]] = {name: [] for name in calls}
    for turn in range(ROUNDS):
        for name, call in calls.items():
            taken = times[name]
            if taken and (taken[0] > 10 * seconds or (turn >= 3 and sum(taken) > 2 * seconds)):
                continue
            if taken and taken[-1] < seconds / ROUNDS / 4:
                call()  # the others have had the cache since its last turn
            end = time.perf_counter() + seconds / ROUNDS
            while True:
                began = time.perf_counter()
                call()
                taken.append((now := time.perf_counter()) - began)
                if now > end:
                    break
    return {name: np.array(values) for name, values in times.items()}


def resident_mb(pid: int | None = None) -> float:
    return float(psutil.Process(pid).memory_info().rss / MB)


class PeakMemory:
    """How far a process's resident size rose above where it started. Linux only."""

    def __init__(self, pid: int | None = None) -> None:
        self._folder, self._start = Path(f"/proc/{pid or os.getpid()}"), None
        with suppress(OSError, AttributeError):
            ctypes.CDLL(None).malloc_trim(0)  # or freed memory would hide the rise
        with suppress(OSError):
            (self._folder / "clear_refs").write_text("5")
            self._start = resident_mb(pid)

    def rise_mb(self) -> float | None:
        if self._start is None:
            return None
        (kib,) = re.findall(r"VmHWM:\s+(\d+)", (self._folder / "status").read_text())
        return max(0.0, int(kib) * 1024 / MB - self._start)


def sgemm_flops() -> float:
    """The best single-thread FLOP/s of NumPy's float32 matrix product.

    It runs in a process of its own, because OpenBLAS reads once the variables that pin it to an
    older CPU's code, and some images set them.
    """
    environment = {k: v for k, v in os.environ.items() if not k.startswith("OPENBLAS_")}
    command = [sys.executable, "-c", f"import {__name__} as m; print(m._sgemm_here())"]
    return float(subprocess.check_output(command, env={**environment, "OPENBLAS_NUM_THREADS": "1"}))


def _sgemm_here() -> float:
    a = np.random.default_rng(0).standard_normal((1024, 1024), dtype=np.float32)
    b = a.T.copy()
    return float(2 * 1024**3 / interleave({"": lambda: a @ b}, 0.5)[""].min())


def describe_machine() -> dict[str, Any]:
    cpu = platform.processor()
    with suppress(OSError, IndexError):
        cpu = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    facts = {"cpu": cpu, "cores": os.cpu_count(), "python": platform.python_version()}
    facts["kernels"] = "none"
    with suppress(FewbitError):
        facts["kernels"] = kernels.instruction_sets()[0]
    for package in ("fewbit-rx", "onnxruntime", "numpy", "torch", "sionna-no-rt", "uvicorn"):
        with suppress(PackageNotFoundError):
            facts[package] = version(package)
    return facts


def post(connection: HTTPConnection, path: str, body: bytes) -> bytes:
    """The standard library's client adds the least time of its own."""
    connection.request("POST", path, body)
    reply = connection.getresponse()
    content = reply.read()
    if reply.status != 200:
        raise FewbitError(f"{path} answered {reply.status}: {content[:200]!r}")
    return content
