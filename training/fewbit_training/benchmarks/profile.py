"""Where the ONNX back end's time goes, by ONNX Runtime's profiler."""

import json
import tempfile
import time
from collections import Counter
from pathlib import Path

from rich.progress import Progress

from fewbit_rx import Receiver
from fewbit_rx.runtime.model import Model, find_models
from fewbit_training.benchmarks.workloads import WORKLOADS, Rig, Workload, receiver_calls
from fewbit_training.evaluation.tables import Row

KINDS = {"MatMul": "matmul", "Gemm": "matmul", "Sigmoid": "sigmoid"}


def profile(rig: Rig, progress: Progress) -> dict[str, list[Row]]:
    cases = [(load, name) for load in WORKLOADS for name in ("fbm-detnet", "p-detnet", "receive")]
    tracked = progress.track(cases[:2] if rig.quick else cases, description="profile")
    return {"profile": [_shares(rig, load, name) for load, name in tracked]}


def _shares(rig: Rig, load: Workload, name: str) -> Row:
    """Percent of the time. The profiler's own bookkeeping, between nodes, is left out."""
    with tempfile.TemporaryDirectory() as folder:
        model = Model(find_models(rig.models)[load.model], rig.provider, Path(folder))
        receiver = Receiver(model)
        call = receiver_calls(receiver, load.requests(receiver))[name]
        began = time.perf_counter()
        for _ in range(1 if rig.quick else 4):
            call()
        spent = Counter({"python": round(1e6 * (time.perf_counter() - began))})
        for graph in model.graphs.values():
            for event in json.loads(Path(graph.session.end_profiling()).read_text()):
                if event["name"] == "model_run":
                    spent["python"] -= event["dur"]
                elif event["name"].endswith("_kernel_time"):
                    spent[KINDS.get(event["args"]["op_name"], "other_nodes")] += event["dur"]
    kinds = ("matmul", "sigmoid", "other_nodes", "python")
    shares = {f"{kind}_percent": round(100 * spent[kind] / spent.total()) for kind in kinds}
    return {"model": load.model, "call": name, **shares}
