"""What an ADC or a radio that is not ideal costs in time, beside a still one under gain control."""

from functools import partial
from typing import Any

import numpy as np
from rich.progress import Progress

from fewbit_rx import Receiver
from fewbit_rx.phy.adc import default_step
from fewbit_rx.phy.arrays import complex_normal
from fewbit_rx.phy.thresholds import uniform_thresholds
from fewbit_rx.sim import troubles
from fewbit_rx.sim.flat import transmit
from fewbit_training.benchmarks.instruments import Call, interleave
from fewbit_training.benchmarks.workloads import WORKLOADS, Rig, Workload
from fewbit_training.evaluation.tables import Row

SNR_DB = 10.0
OFFSET_SHARE = 0.1  # of the step: the deviation of each comparator's error
IDEAL = "gain control"
MOVING = troubles.Troubles(cfo=0.004, phase_noise=0.5, doppler=1e-4)  # so every block is tracked


def adcs(rig: Rig, progress: Progress) -> dict[str, list[Row]]:
    rows: list[Row] = []
    for load in progress.track(WORKLOADS[1:2] if rig.quick else WORKLOADS, description="ADCs"):
        calls = _calls(rig.receiver(load.model), load, 2 if rig.quick else 64)
        for route, by_adc in calls.items():
            seconds = {
                k: np.median(v) for k, v in interleave(by_adc, 0.02 if rig.quick else 1).items()
            }
            rows += [
                {"model": load.model, "route": route, "adc": adc, "ms": float(1e3 * taken)}
                | {"times_as_long": float(taken / seconds[IDEAL])}
                for adc, taken in seconds.items()
            ]
    return {"adcs": rows}


def _calls(receiver: Receiver, load: Workload, blocks: int) -> dict[str, dict[str, Call]]:
    """By route, and then by ADC."""
    rng, bits = np.random.default_rng(0), receiver.bits
    step = float(default_step(bits, receiver.users, SNR_DB))
    errors = rng.normal(0, OFFSET_SHARE * step, (load.antennas, 2, 2**bits - 1))
    ladders = {IDEAL: uniform_thresholds(bits, step)[0, 0, 0]}
    if bits > 1:
        ladders["gain 6 dB high"] = ladders[IDEAL] / 2
    ladders["thresholds"] = np.sort(ladders[IDEAL] + errors)
    h = complex_normal(rng, blocks, load.antennas, receiver.users)
    calls: dict[str, dict[str, Call]] = {"estimate": {}, "detect": {}, "receive": {}}
    for adc, thresholds in ladders.items():
        stated: dict[str, Any] = {"snr_db": SNR_DB, "thresholds": thresholds}
        link: dict[str, Any] = {**stated, "modulation": load.modulation}
        pilot = receiver.pilot().pilot
        sent = transmit(rng, h, pilot, adc_bits=bits, data_symbols=load.symbols, **link)
        calls["estimate"][adc] = partial(receiver.estimate, sent.y_pilot, **stated)
        calls["detect"][adc] = partial(receiver.detect, sent.y_data, h, **link)
        calls["receive"][adc] = partial(receiver.receive, sent.y_pilot, sent.y_data, **link)
    link = {"snr_db": SNR_DB, "modulation": load.modulation}
    moved = troubles.transmit(
        rng, h, pilot, MOVING, adc_bits=bits, data_symbols=load.symbols, **link
    )
    calls["detect"]["tracked"] = partial(receiver.detect, moved.y_data, moved.h_after_pilot, **link)
    calls["receive"]["tracked"] = partial(receiver.receive, moved.y_pilot, moved.y_data, **link)
    return calls
