"""The benchmark's settings and inputs."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fewbit_rx import OfdmReceiver, Receiver, pack_codes
from fewbit_rx.phy.arrays import complex_normal
from fewbit_rx.runtime.manifest import METHODS
from fewbit_rx.serving.local import LocalServer, local_server
from fewbit_rx.sim.flat import transmit

SNR_DB = 10.0
DISTINCT_BLOCKS = 16  # larger batches repeat them; time does not depend on the values


@dataclass(frozen=True)
class Rig:
    models: Path | None
    provider: str
    quick: bool
    backend: str | None = None
    ocudu: Path | None = None  # the folder of its build

    def receiver(self, name: str, threads: int = 1) -> Receiver:
        options: dict[str, Any] = {"provider": self.provider, "backend": self.backend}
        return Receiver.load(name, self.models, threads=threads, **options)

    def ofdm_receiver(self, threads: int = 1) -> OfdmReceiver:
        return OfdmReceiver.load(self.models, threads=threads, backend=self.backend)

    def server(self, **settings: object) -> AbstractContextManager[LocalServer]:
        return local_server(
            models=self.models, provider=self.provider, backend=self.backend, **settings
        )


@dataclass(frozen=True)
class Workload:
    model: str
    antennas: int
    modulation: str
    blocks: int = 64
    symbols: int = 168

    @property
    def vectors(self) -> int:
        return self.blocks * self.symbols

    def requests(self, receiver: Receiver) -> dict[str, dict[str, Any]]:
        """The fields of each operation, from ADC codes to bits."""
        rng = np.random.default_rng(0)
        sent = transmit(
            rng,
            complex_normal(rng, min(self.blocks, DISTINCT_BLOCKS), self.antennas, receiver.users),
            receiver.pilot().pilot,
            adc_bits=receiver.bits,
            snr_db=SNR_DB,
            modulation=self.modulation,
            data_symbols=self.symbols,
        )
        picks = np.arange(self.blocks) % DISTINCT_BLOCKS
        y_pilot, y_data, h = sent.y_pilot[picks], sent.y_data[picks], sent.h[picks]
        common = {"model": self.model, "snr_db": SNR_DB}
        options = {**common, "modulation": self.modulation, "outputs": "bits"}
        return {
            "estimate": {"y": y_pilot, **common},
            "detect": {"y": y_data, "h": h, **options},
            "receive": {"y_pilot": y_pilot, "y_data": y_data, **options},
        }

    def packed_detection(self, receiver: Receiver) -> dict[str, Any]:
        """The fields of `detect`, from packed codes to packed bits and 8-bit LLRs."""
        fields = self.requests(receiver)["detect"]
        compact = {"encoding": "packed", "times": self.symbols, "outputs": "packed_bits,llr8"}
        return {**fields, **compact, "y": pack_codes(fields["y"], receiver.bits)}


WORKLOADS = (
    Workload("k4-b1", 32, "qpsk"),
    Workload("k8-b2", 64, "16qam"),
    Workload("k16-b3", 64, "16qam"),
)


def receiver_calls(
    receiver: Receiver, requests: dict[str, dict[str, Any]]
) -> dict[str, Callable[[], Any]]:
    detectors = {m: partial(receiver.detect, method=m, **requests["detect"]) for m in METHODS}
    return {
        "estimate": partial(receiver.estimate, **requests["estimate"]),
        **detectors,
        "receive": partial(receiver.receive, **requests["receive"]),
    }
