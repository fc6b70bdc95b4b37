"""One worker's state, and the one path from a request's fields to the Receiver."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from fewbit_rx.flat.receiver import Receiver
from fewbit_rx.http.schemas import WIDEBAND, check_fields
from fewbit_rx.runtime.diagnoses import kind_of
from fewbit_rx.runtime.results import Result
from fewbit_rx.runtime.slicing import Supervision, supervision
from fewbit_rx.serving.admission import Admission
from fewbit_rx.serving.metrics import Metrics
from fewbit_rx.serving.registry import Registry
from fewbit_rx.serving.settings import Settings
from fewbit_rx.uplink.receiver import OfdmReceiver


class Service:
    def __init__(self, settings: Settings, spares: Path | None = None) -> None:
        """Load the models. `spares` is where workers keep copies of good ones for each other."""
        self.settings, self.metrics, self.draining = settings, Metrics(), False
        self.admission = Admission(settings, self.metrics.queue_depth)
        self.registry = Registry(
            settings.models, settings.default_model, settings.provider, spares, settings.backend
        )
        self.metrics.refused_models.set(len(self.registry.refused))

    @property
    def ready(self) -> bool:
        return bool(self.registry.receivers) and not self.draining

    def reload(self) -> None:
        self.registry.refresh()
        self.metrics.refused_models.set(len(self.registry.refused))

    def perform(
        self,
        operation: str,
        fields: Mapping[str, Any],
        query: Iterable[tuple[str, Any]] = (),
        watcher: Supervision | None = None,
    ) -> dict[str, Any]:
        """Run one request, and count it in the metrics."""
        token = supervision.set(watcher)
        try:
            name, result = self.compute(operation, fields, query)
        finally:
            supervision.reset(token)
        if watcher and watcher.vectors:
            self.metrics.count_work(name, operation, watcher)
        for warning in result.warnings:
            self.metrics.warnings.labels(kind_of(warning)).inc()
        return result.fields()

    def compute(
        self, operation: str, fields: Mapping[str, Any], query: Iterable[tuple[str, Any]] = ()
    ) -> tuple[str, Result]:
        """One call of a receiver, and its name. It is looked up once, so versions never mix."""
        keywords = check_fields(operation, fields, query)
        if operation in WIDEBAND:
            receiver: Receiver | OfdmReceiver = self.registry.wideband
        else:
            receiver = self.registry.get(keywords.pop("model"))
        return receiver.name, getattr(receiver, operation)(**keywords)
