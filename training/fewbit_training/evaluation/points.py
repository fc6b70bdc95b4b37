"""One SNR of one panel: all methods on the same draws, until every one has enough errors."""

import time
import zlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from fewbit_rx import Receiver
from fewbit_rx.phy.arrays import TINY, Array
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_training.channels import load_positions
from fewbit_training.evaluation.coding import Ldpc, calibrated
from fewbit_training.evaluation.figures import Panel, Study
from fewbit_training.evaluation.methods import Method, margins_of, method_named
from fewbit_training.evaluation.trials import Trial

ENOUGH_FAILED_BLOCKS = 30  # errors come in bursts, and one bad block is one sample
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
    seconds: float | None = None  # for one received vector, in the median batch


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


def needed_snr_db(points: Sequence[Point], level: float) -> list[float | None]:
    """That SNR, and where the two ends of the curve's intervals fall through the level."""
    ends = ([p.low or TINY for p in points], [p.high for p in points])
    curves = ([replace(p, value=v) for p, v in zip(points, own, strict=True)] for own in ends)
    return [crossing_db(curve, level) for curve in (points, *curves)]


def block_limits(panel: Panel, users: int, quick: bool) -> tuple[int, int, int]:
    """Blocks in a batch, at the least, and at the cap."""
    batch = max(4, 128 // users)
    if quick:
        few = 2 if panel.metric == "bler" else batch // 2  # the decoder is slow
        return few, few, few
    if panel.metric == "nmse":
        count = min(panel.most_blocks or 16 * batch, 16 * batch)
        return batch, count, count
    if panel.most_blocks:
        return batch, 4 * batch, panel.most_blocks
    if panel.metric == "bler":
        return batch, 8 * batch, 8 * batch
    return batch, 12 * batch, 48 * batch


@cache
def _receiver(name: str, models: Path | None) -> Receiver:
    return Receiver.load(name, models)


def first_trial(study: Study, panel: Panel, snr_db: float, blocks: int) -> Trial:
    """The SNR is no part of the seed: a curve's points share their channels."""
    receiver = _receiver(panel.model, study.models) if panel.model else None
    positions = load_positions(study.channels) if study.channels else None
    seed = (study.seed, zlib.crc32(panel.channel.encode()), 0, 1)
    return Trial(panel, receiver, snr_db, seed, blocks, positions)


def measure(
    study: Study, panel: Panel, snr_db: float, own: Mapping[str, Method] | None = None
) -> list[Point]:
    """On one thread. `own` holds those of the panel's methods that are a user's."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1):
            methods = {
                m: (own or {}).get(m) or method_named(study, panel, m) for m in panel.methods
            }
            return _measure(study, panel, snr_db, methods)
    finally:
        torch.set_num_threads(threads)


def _measure(
    study: Study, panel: Panel, snr_db: float, methods: Mapping[str, Method]
) -> list[Point]:
    first = first_trial(study, panel, snr_db, 0)
    batch, least, cap = block_limits(panel, first.users, study.quick)
    order = CONSTELLATIONS[panel.modulation].bits_per_symbol
    code = Ldpc(panel.data_symbols, order, panel.code_rate) if panel.metric == "bler" else None
    errors, seconds = defaultdict[str, list[float]](list), defaultdict[str, list[float]](list)
    for number, done in enumerate(range(0, cap, batch)):
        seed = (*first.seed[:2], number, 1)
        trial, messages = replace(first, seed=seed, blocks=min(batch, cap - done)), np.zeros(0)
        if code:
            messages = code.messages(np.random.default_rng([*seed, 2]), trial.blocks, trial.users)
            trial = replace(trial, bits=code.encode(messages))
        sent = trial.sent
        vectors = trial.blocks * (
            trial.pilot.shape[1] if panel.metric == "nmse" else panel.data_symbols
        )
        if panel.metric != "nmse":
            _ = trial.channel  # it is shared, and so is no part of a detector's time
        for name, method in methods.items():
            start = time.perf_counter()
            found = method(trial)
            seconds[name].append((time.perf_counter() - start) / vectors)
            if panel.metric == "nmse":
                errors[name].extend(np.mean(abs(found - sent.h) ** 2, axis=(1, 2)))
                continue
            margins = margins_of(found, trial.constellation)
            if code:
                llr = calibrated(margins, sent.bits) if np.iscomplexobj(found) else margins
                errors[name].extend(code.failures(llr, messages).sum(axis=1))
            else:
                errors[name].extend(((margins < 0) != sent.bits).sum(axis=(1, 2, 3)))
        if done + batch >= least and all(_enough(own, panel) for own in errors.values()):
            break
    counted = {"nmse": None, "ber": sent.bits[0].size, "bler": first.users}[panel.metric]
    return [
        replace(
            summarize(name, snr_db, np.array(own, float), counted),
            seconds=float(np.median(seconds[name])),
        )
        for name, own in errors.items()
    ]


def _enough(per_block: list[float], panel: Panel) -> bool:
    failed = sum(errors > 0 for errors in per_block)
    return sum(per_block) >= panel.enough_errors and failed >= ENOUGH_FAILED_BLOCKS
