"""The time of an NR slot: over HTTP beside Sionna's receiver, and as the carrier widens."""

from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from http.client import HTTPConnection
from typing import Any

import numpy as np
from rich.progress import Progress

from fewbit_rx.formats import npz_format
from fewbit_rx.nr.rules import read_pusch
from fewbit_rx.phy.arrays import Array
from fewbit_rx.sim import multipath
from fewbit_training.baselines.sionna_peer import peer_installed
from fewbit_training.benchmarks.instruments import Call, PeakMemory, interleave, post, resident_mb
from fewbit_training.benchmarks.workloads import Rig
from fewbit_training.evaluation.tables import Row
from fewbit_training.wideband.sionna_receiver import SionnaReceiver, linearized
from fewbit_training.wideband.standard_paths import CARRIER_HZ, standard_paths

OURS, LINEAR = "/pusch", "/pusch, rounds=0"
DEFAULT, FASTEST = "Sionna, default", "Sionna, lmmse_matrix and Demapper"


@dataclass(frozen=True)
class Load:
    users: int
    antennas: int
    adc_bits: int
    snr_db: float
    modulation: str
    mcs: int
    prbs: int = 24
    fft_size: int = 512

    @property
    def cell(self) -> dict[str, Any]:
        dmrs = {"dmrs_ports": np.arange(self.users), "dmrs_length": 1 + (self.users > 4)}
        carrier = {"carrier_prbs": self.prbs, "fft_size": self.fft_size, "carrier_hz": CARRIER_HZ}
        return {**carrier, **dmrs, "dmrs_additional_position": 1}

    def codes(self, seed: int, standard: bool) -> Array:
        """On a 3GPP UMi channel, or else on plain scattered paths."""
        rng, pusch = np.random.default_rng(seed), read_pusch(**self.cell)
        paths = (
            standard_paths(rng, pusch, self.antennas)
            if standard
            else multipath.scattered_paths(rng, self.users, self.antennas, self.fft_size / 200)
        )
        link: dict[str, Any] = {"adc_bits": self.adc_bits, "snr_db": self.snr_db}
        return multipath.transmit(rng, pusch.frame(), paths, modulation=self.modulation, **link).y

    def body(self, y: Array, **options: Any) -> bytes:
        link = {"adc_bits": self.adc_bits, "modulation": self.modulation, "outputs": "llr"}
        return npz_format.encode({"y": y, **link, **self.cell, **options})


LOADS = (Load(4, 32, 1, 5, "16qam", 14), Load(8, 64, 2, 10, "64qam", 22))
WIDTHS = ((24, 512), (51, 1024), (106, 2048), (273, 4096))


def slots(rig: Rig, progress: Progress) -> dict[str, list[Row]]:
    rows: list[Row] = []
    widths: list[Row] = []
    with rig.server() as server, closing(HTTPConnection("127.0.0.1", server.port)) as connection:

        def over_http(body: bytes) -> Any:
            return npz_format.decode(post(connection, "/pusch", body), 2**31)

        for load in progress.track(LOADS[:1] if rig.quick else LOADS, description="NR slots"):
            rows += _beside_sionna(load, over_http, rig.quick)
        for prbs, size in progress.track(WIDTHS[:1] if rig.quick else WIDTHS, description="widths"):
            load = replace(LOADS[1], prbs=prbs, fft_size=size)
            call = partial(over_http, load.body(load.codes(0, False)))
            gauge, idle = PeakMemory(server.process.pid), resident_mb(server.process.pid)
            seconds = np.median(interleave({"": call}, 0.1 if rig.quick else 2)[""])
            widths.append(
                {"prbs": prbs, "fft_size": size, "ms": 1e3 * seconds}
                | {"us_per_sample": 1e6 * seconds / (15 * size)}
                | {"worker_peak_mb": round(idle + (gauge.rise_mb() or 0))}
            )
    return {"slots": rows, "slot_widths": widths}


def _beside_sionna(load: Load, over_http: Any, quick: bool) -> list[Row]:
    """Several slots, since the rounds that one takes depend on its channel."""
    peer, pusch = peer_installed(), read_pusch(**load.cell)
    sionna = SionnaReceiver(pusch, load.mcs) if peer else None
    times: list[dict[str, float]] = []
    for seed in range(1 if quick else 6):
        y = load.codes(seed, peer)
        calls: dict[str, Call] = {
            OURS: partial(over_http, load.body(y)),
            LINEAR: partial(over_http, load.body(y, rounds=0)),
        }
        if sionna:
            noise_var = 10 ** (-load.snr_db / 10)
            power = load.users * load.prbs * 12 / load.fft_size + noise_var
            samples, distortion = linearized(y, load.adc_bits, power)
            calls[DEFAULT] = partial(sionna.default, samples, noise_var + distortion)
            calls[FASTEST] = partial(sionna.reduced, samples, noise_var + distortion)
        taken = interleave(calls, 0.05 if quick else 0.5)
        times.append({name: float(np.median(own)) for name, own in taken.items()})
    ms = {name: 1e3 * float(np.mean([each[name] for each in times])) for name in times[0]}
    row: dict[str, float] = {
        "users": load.users,
        "antennas": load.antennas,
        "adc_bits": load.adc_bits,
    }
    row |= {f"{name}: ms": value for name, value in ms.items()}
    if peer:
        row["/pusch over the faster Sionna"] = min(ms[DEFAULT], ms[FASTEST]) / ms[OURS]
    return [row]
