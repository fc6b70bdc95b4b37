"""One SNR of one panel: all methods on the same draws, until every one has enough errors."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from fewbit_rx import Receiver
from fewbit_rx.phy.arrays import Array
from fewbit_rx.runtime.model import find_models
from fewbit_training.baselines.dnn import train_dnn
from fewbit_training.baselines.retrained import retrained_detector
from fewbit_training.channels import load_positions
from fewbit_training.evaluation.coding import Ldpc, calibrated
from fewbit_training.evaluation.figures import RETRAINED, Panel, Study
from fewbit_training.evaluation.trials import Trial
from fewbit_training.networks.fbm_detnet import FbmDetNet

ENOUGH_ERRORS = 100
ENOUGH_FAILED_BLOCKS = 30  # errors come in bursts, and one bad block is one sample
DNN_STEPS = 4000
Z_95 = 1.96
TARGET_BLER = 0.1  # the block error rate at which link adaptation usually aims


@dataclass(frozen=True)
class Point:
    """A mean over blocks with its 95% interval. With no errors, only an upper bound."""

    method: str
    snr_db: float
    value: float | None
    low: float | None
    high: float
    errors: int | None
    blocks: int


def summarize(method: str, snr_db: float, per_block: Array, trials: int | None) -> Point:
    """per_block: each block's error power, or its errors in `trials` bits or codewords."""
    blocks, mean = len(per_block), float(per_block.mean()) / (trials or 1)
    errors = int(per_block.sum()) if trials else None
    if trials and not errors:
        return Point(method, snr_db, None, None, min(1, 3 / (blocks * trials)), 0, blocks)
    # On a log scale, so that the interval stays positive when few blocks have errors.
    factor = float(np.exp(Z_95 * per_block.std(ddof=1) / blocks**0.5 / per_block.mean()))
    high = min(1, mean * factor) if trials else mean * factor
    return Point(method, snr_db, mean, mean / factor, high, errors, blocks)


def crossing_db(points: Sequence[Point], level: float) -> float | None:
    """The SNR at which a curve first falls through `level`, interpolated on a log scale."""
    for before, after in pairwise(points):
        first, second = (point.value or point.high for point in (before, after))
        if first > level >= second:
            share = np.log(first / level) / np.log(first / second)
            return float(before.snr_db + share * (after.snr_db - before.snr_db))
    return None


def block_limits(panel: Panel, users: int, quick: bool) -> tuple[int, int, int]:
    """Blocks in a batch, at the least, and at the cap."""
    batch = max(4, 128 // users)
    if quick:
        few = 2 if panel.metric == "bler" else batch // 2  # the decoder is slow
        return few, few, few
    if panel.metric == "nmse":
        return batch, 16 * batch, 16 * batch
    if panel.metric == "bler":
        return batch, 8 * batch, 8 * batch
    return batch, 12 * batch, 48 * batch


@cache
def _receiver(name: str, models: Path | None) -> Receiver:
    return Receiver.load(name, models)


@cache
def retrained(study: Study, model: str, modulation: str) -> FbmDetNet:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    folder = find_models(study.models)[model]
    return retrained_detector(folder, modulation, study.seed, study.quick, study.baselines)


def prepare(study: Study, model: str, modulation: str) -> None:
    """Train the baseline that several points share, before they run side by side."""
    with threadpool_limits(1):
        retrained(study, model, modulation)


def measure(study: Study, panel: Panel, snr_db: float) -> list[Point]:
    torch.set_num_threads(1)
    with threadpool_limits(1):
        return _measure(study, panel, snr_db)


def _measure(study: Study, panel: Panel, snr_db: float) -> list[Point]:
    receiver = _receiver(panel.model, study.models)
    positions = load_positions(study.channels) if study.channels else None
    batch, least, cap = block_limits(panel, receiver.users, study.quick)
    dnn = None
    if "DNN" in panel.methods:
        steps = 50 if study.quick else DNN_STEPS
        dnn = train_dnn(receiver.users, receiver.bits, snr_db, study.seed, steps)
    rival = retrained(study, panel.model, panel.modulation) if RETRAINED in panel.methods else None
    results: dict[str, list[float]] = {method: [] for method in panel.methods}
    trials, code = None, None
    for index in range(cap // batch):
        # The SNR is no part of the seed: a curve's points share their channels.
        seed = (study.seed, zlib.crc32(panel.channel.encode()), index, 1)
        trial = Trial(panel, receiver, snr_db, seed, batch, positions, retrained=rival)
        if panel.metric == "nmse":
            errors = {m: abs(trial.channel_by(m, dnn) - trial.sent.h) ** 2 for m in panel.methods}
            found = {method: error.mean(axis=(1, 2)) for method, error in errors.items()}
        elif panel.metric == "ber":
            wrong = {m: (trial.margins_by(m) < 0) != trial.sent.bits for m in panel.methods}
            found = {method: error.sum(axis=(1, 2, 3)) for method, error in wrong.items()}
            trials = trial.sent.bits[0].size
        else:
            code = code or Ldpc(panel.data_symbols, trial.constellation.bits_per_symbol)
            found, trials = _failed_codewords(trial, code), receiver.users
        for method, values in found.items():
            results[method].extend(values)
        if (index + 1) * batch >= least and all(map(_enough, results.values())):
            break
    return [summarize(m, snr_db, np.array(values, float), trials) for m, values in results.items()]


def _enough(per_block: list[float]) -> bool:
    failed = sum(errors > 0 for errors in per_block)
    return sum(per_block) >= ENOUGH_ERRORS and failed >= ENOUGH_FAILED_BLOCKS


def _failed_codewords(trial: Trial, code: Ldpc) -> dict[str, Array]:
    shape = (trial.blocks, trial.receiver.users, code.message_length)
    messages = np.random.default_rng([*trial.seed, 2]).integers(2, size=shape)
    trial, failed = replace(trial, bits=code.encode(messages)), {}
    for method in trial.panel.methods:
        llr = trial.margins_by(method)
        if method.startswith("FBM-DetNet"):
            llr = calibrated(llr, trial.sent.bits)
        failed[method] = (code.decode(llr) != messages).any(axis=2).sum(axis=1)
    return failed
