"""Prometheus metrics. Labels come from route templates and loaded models, never from callers."""

import os
from pathlib import Path

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, generate_latest
from prometheus_client.multiprocess import MultiProcessCollector

from fewbit_rx.runtime.slicing import Supervision

SHARED_FOLDER_VARIABLE = "PROMETHEUS_MULTIPROC_DIR"
LATENCY_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)


class Metrics:
    """With several workers, each writes to a shared folder, and any of them reports the sum."""

    def __init__(self) -> None:
        own = self._registry = CollectorRegistry()
        self.requests = Counter(
            "fewbit_requests", "Requests answered.", ["route", "status"], registry=own
        )
        self._refusals: dict[str, Counter] = {}
        self.latency = Histogram(
            "fewbit_request_seconds",
            "Time from a request's headers to the end of its reply.",
            ["route"],
            buckets=LATENCY_BUCKETS,
            registry=own,
        )
        self.queue_depth = Gauge(
            "fewbit_queue_depth",
            "Requests waiting or being computed.",
            multiprocess_mode="livesum",
            registry=own,
        )
        self.refused_models = Gauge(
            "fewbit_refused_models",
            "Model folders that failed to load.",
            multiprocess_mode="livemax",
            registry=own,
        )
        self._vectors = Counter(
            "fewbit_vectors", "Received vectors processed.", ["model", "operation"], registry=own
        )
        self._samples = Counter("fewbit_adc_samples", "Real samples.", ["model"], registry=own)
        self._saturated = Counter(
            "fewbit_adc_saturated_samples",
            "Real samples in the two outermost bins. Divide by fewbit_adc_samples for the share.",
            ["model"],
            registry=own,
        )
        self.warnings = Counter(
            "fewbit_warnings", "Results that are probably wrong, by cause.", ["kind"], registry=own
        )

    def count_refusal(self, route: str) -> None:
        """One that took no time, so the latency histogram leaves it out."""
        if route not in self._refusals:
            self._refusals[route] = self.requests.labels(route, 503)
        self._refusals[route].inc()

    def count_work(self, model: str, operation: str, work: Supervision) -> None:
        self._vectors.labels(model, operation).inc(work.vectors)
        self._samples.labels(model).inc(work.samples)
        self._saturated.labels(model).inc(work.saturated)

    def render(self) -> bytes:
        registry = self._registry
        if folder := os.environ.get(SHARED_FOLDER_VARIABLE):
            _forget_dead_workers(Path(folder))
            MultiProcessCollector(registry := CollectorRegistry())
        return generate_latest(registry)


def _forget_dead_workers(folder: Path) -> None:
    """A killed worker's counts still add up, but its queue is gone."""
    for path in folder.glob("gauge_live*.db") if os.name == "posix" else ():
        try:
            os.kill(int(path.stem.rpartition("_")[2]), 0)
        except (ProcessLookupError, PermissionError):
            path.unlink(missing_ok=True)
