"""What a frame will cost in work and in memory, from its sizes alone.

A unit of work is what a flat detector does for one real sample. Each term is fitted to the dearest
way through the engine, which has interference, a drift and leakage between subcarriers.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from fewbit_rx.errors import TooLargeError
from fewbit_rx.ofdm.bands import FEWEST_TAPS, OVERSAMPLING, delay_window
from fewbit_rx.ofdm.noise import SUB_BAND
from fewbit_rx.ofdm.plan import GridPlan
from fewbit_rx.runtime.outputs import MAX_ROUNDS
from fewbit_rx.runtime.slicing import Supervision

ACQUISITION_PASSES = 2  # it costs as much as so many rounds
# Units of work for each of what `work_counts` counts.
WORK = {
    "samples": 1,
    "products": 0.15,
    "inversions": 0.01,
    "layer samples": 1,
    "smoothing": 0.008,
    "layer antennas": 30,
    "layer symbols": 1e3,
    "calls": 2e4,
    "bases": 0.03,
}
ANTENNAS_IN_A_VECTOR = 8  # at most
SMALLER = "send a frame of fewer symbols, subcarriers or antennas"
# Bytes at the peak, for each of what `frame_bytes` counts.
BYTES = {"samples": 22, "elements": 40, "symbols": 130, "channels": 100, "grams": 90}


def work_counts(plan: GridPlan, antennas: int, rounds: int | None) -> dict[str, float]:
    (rows, symbols, subcarriers), layers = plan.shape, len(plan.layers)
    early, late = delay_window(plan)
    places = [(len(a.layers), s.start, s.stop - 1) for a, s in plan.band_places]
    sharing, first, last = np.array(places).T
    reach = plan.subcarriers[last] - plan.subcarriers[first] + 1
    taps = OVERSAMPLING * reach * (late - early) / plan.fft_size + FEWEST_TAPS
    widths = last - first + 1
    in_a_round = {
        "samples": antennas * symbols * plan.fft_size,
        "products": antennas * subcarriers * rows * (symbols + rows),
        "inversions": symbols * subcarriers * rows**3,
        "layer samples": layers * symbols * plan.fft_size,
        "smoothing": sharing @ (taps * (antennas * (widths + taps) + taps**2)),
        "layer antennas": sharing.sum() * antennas,
        "layer symbols": layers * symbols,
        "calls": len(places) + layers + subcarriers / SUB_BAND * (1 + antennas / SUB_BAND),
    }
    passes = ACQUISITION_PASSES + (MAX_ROUNDS if rounds is None else rounds)
    bases = float((widths * taps) @ (taps + sharing * (taps / OVERSAMPLING**2 + sharing)))
    return {name: float(passes * count) for name, count in in_a_round.items()} | {"bases": bases}


def frame_work(plan: GridPlan, antennas: int, rounds: int | None) -> float:
    return sum(WORK[name] * count for name, count in work_counts(plan, antennas, rounds).items())


def frame_bytes(plan: GridPlan, antennas: int) -> int:
    rows, symbols, subcarriers = plan.shape
    # The kernels take under half of NumPy's bytes for an antenna, but they fill up whole vectors.
    antennas = max(antennas, ANTENNAS_IN_A_VECTOR // 2)
    counts = {
        "samples": antennas * plan.end,
        "elements": antennas * symbols * subcarriers,
        "symbols": rows * symbols * subcarriers + symbols * plan.fft_size // 2,
        "channels": rows * antennas * subcarriers,
        "grams": rows * rows * subcarriers,
    }
    return sum(BYTES[name] * count for name, count in counts.items())


def admit_frames(
    watcher: Supervision, plan: GridPlan, blocks: int, antennas: int, rounds: int | None
) -> None:
    """Refuse frames that are over a server's limits, and say what would fit."""
    admit_memory(watcher, frame_bytes(plan, antennas))
    work = frame_work(plan, antennas, rounds)
    admit_work(watcher, blocks * work, work, partial(frame_work, plan, antennas))


def admit_memory(watcher: Supervision, size: int) -> None:
    if size > watcher.max_frame_bytes:
        raise TooLargeError(
            f"one frame needs {size} bytes of memory, over the limit of "
            f"{watcher.max_frame_bytes:.0f}; {SMALLER}"
        )


def admit_work(
    watcher: Supervision, total: float, largest: float, in_rounds: Callable[[int], float]
) -> None:
    """`largest` is the work of the dearest frame, and `in_rounds` gives it for other rounds."""
    room = watcher.max_work - watcher.work
    if total <= room:
        advice = ""
    elif largest <= room:
        advice = f"send at most {int(room / largest)} blocks at a time"
    else:
        fitting = [rounds for rounds in range(MAX_ROUNDS) if in_rounds(rounds) <= room]
        advice = f"send one block at a time, with rounds={fitting[-1]}" if fitting else SMALLER
    watcher.admit_work(total, advice=advice)
