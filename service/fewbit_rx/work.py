"""What a call will cost a server, from its sizes alone, and its refusal if that is too much.

A unit of work is what a model's own P-DetNet does for one real sample, on the kernels. The flat
figures follow `fewbit-rx bench --parts adcs`. A frame's are fitted to the dearest way through the
engine, which has interference, a drift and leakage between subcarriers.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fewbit_rx.errors import TooLargeError
from fewbit_rx.nr.coding import ldpc
from fewbit_rx.nr.coding.block_decoder import ITERATIONS
from fewbit_rx.nr.coding.codeword import Codeword
from fewbit_rx.nr.coding.uci import small_block
from fewbit_rx.nr.coding.uci.multiplexing import sent_bits
from fewbit_rx.ofdm.bands import FEWEST_TAPS, OVERSAMPLING, band_spans, delay_window
from fewbit_rx.ofdm.plan import allocate_rows
from fewbit_rx.ofdm.reference.noise import SUB_BAND
from fewbit_rx.phy.frame import Grid
from fewbit_rx.runtime.inputs.conditions import Conditions
from fewbit_rx.runtime.manifest import EP_METHOD, METHODS
from fewbit_rx.runtime.outputs import MAX_ROUNDS, SOFT_METHOD, SOFT_OUTPUTS, Outputs
from fewbit_rx.runtime.slicing import Supervision, check_wanted, supervision

# Passes over a flat block's samples.
ANY_GAIN_PASSES = 3
THRESHOLDS_PASSES = 5
EP_PASSES, EP_USER_PASSES, EP_BLOCK_WORK = 150, 30, 4e5  # it runs in NumPy, block by block
ADDED_PASSES = 20  # a user's graph counts as FBM-DetNet's does, on ONNX Runtime
CALIBRATION_PASSES = 5
ROUND_PASSES = 1.5  # a detection, and the refiner
TRACKING_PASSES = 4  # in each round of the tracking loop
ACQUISITION_ROUNDS = 2  # before its first round, either loop costs as much as so many
FIRST_ATTEMPTS = 2  # the decoders may try again at once, with the decoded users cancelled
ANTENNAS_IN_A_VECTOR = 8  # at most
SHORTEST_LIFTING = 64  # a shorter one fills no vector, and is no faster

# The work in a round, and the bytes at the peak, for each thing that is counted below.
WORK = {
    "samples": 1,
    "products": 0.15,
    "inversions": 0.01,
    "layer samples": 1,
    "smoothing": 0.008,
    "layer antennas": 30,
    "layer symbols": 1e3,
    "calls": 2e4,
    "messages": 1e4,
    "coded bits": 0.3,
    "polar bits": 3e3,
    "word bits": 0.015 * ITERATIONS,
}
BASIS_WORK = 0.03  # it is done only once
BYTES = {"samples": 22, "elements": 40, "symbols": 130, "channels": 100, "grams": 90}
BYTES |= {"coded bits": 14, "word bits": 8}

# What a search for wrong fields may take in one call: about a second.
SEARCH_WORK = 1.2e8
DMRS_SEARCH, IDENTITY_SEARCH = 5e6, 3e7  # among one grant's neighbours, and all its identities
TRIAL = 1e5  # for laying one codeword out
DELAY_SEARCH = 1e3  # for each sample of a symbol


class SpentError(Exception):
    """An allowance has run out, which only ends the search that it was for."""


class Allowance:
    """Work that a call may do without. It is counted, and ends before a server would refuse it."""

    def __init__(self, most: float = float("inf")) -> None:
        self._left = most

    def has(self, work: float) -> bool:
        """Count this work, if there is room for it."""
        check_wanted()
        watcher = supervision.get() or Supervision()
        if work > min(self._left, watcher.max_work - watcher.work):
            return False
        self._left, watcher.work = self._left - work, watcher.work + work
        return True

    def spend(self, work: float) -> None:
        if not self.has(work):
            raise SpentError


class Cost(NamedTuple):
    """Of one flat block, frame or slot."""

    first: float  # units of work with rounds=0
    each_round: float = 0
    memory: float = 0  # bytes

    def work(self, rounds: int | None) -> float:
        return self.first + self.each_round * (MAX_ROUNDS if rounds is None else rounds)


def admit(watcher: Supervision, counts: Mapping[Cost, int], rounds: int | None) -> None:
    """Count so many blocks of each cost against a server's limits. A refusal says what fits."""
    advice = "send a block or frame of fewer symbols, subcarriers or antennas"
    if (size := max(cost.memory for cost in counts)) > watcher.max_frame_bytes:
        raise TooLargeError(
            f"one frame needs {size:.0f} bytes of memory, over the limit of "
            f"{watcher.max_frame_bytes:.0f}; {advice}"
        )
    room, dearest = watcher.max_work - watcher.work, max(counts, key=lambda cost: cost.work(rounds))
    if dearest.work(rounds) <= room:
        advice = f"send at most {room // dearest.work(rounds):.0f} blocks at a time"
    elif dearest.first <= room:
        fitting = (room - dearest.first) // dearest.each_round
        advice = f"send one block at a time, with rounds={fitting:.0f}"
    watcher.admit_work(sum(cost.work(rounds) * n for cost, n in counts.items()), advice=advice)


def detector_passes(at: Conditions) -> float:
    if at.thresholds is not None:
        return THRESHOLDS_PASSES
    return ANY_GAIN_PASSES if at.needs_any_adc else 1


def detection_cost(antennas: int, users: int, out: Outputs, passes: float) -> Cost:
    """Of a block of `detect`: so many passes, and what its method and its outputs add."""
    is_ep = out.method == EP_METHOD
    if is_ep:
        passes += EP_PASSES + EP_USER_PASSES * users
    elif out.method != SOFT_METHOD:
        has_llrs = not out.arrays.keys().isdisjoint(SOFT_OUTPUTS)
        passes += ADDED_PASSES * (out.method not in METHODS) + CALIBRATION_PASSES * has_llrs
    return Cost(block_cost(antennas, users, out.times, passes).first + EP_BLOCK_WORK * is_ep)


def estimator_passes(at: Conditions) -> float:
    """Behind any other ADC, each sample has its own site in a 2K by 2K covariance."""
    return 10 + 2 * at.users if at.needs_any_adc else 1


def reception_passes(at: Conditions, pilot_share: float) -> tuple[float, float]:
    """Those with rounds=0, and those of each round. The pilot has that share of the times."""
    # Behind any other ADC: the channel's estimate, and twice its iterations for the SNR's.
    estimation = 3 * estimator_passes(at) * pilot_share * at.needs_any_adc
    return detector_passes(at) + estimation, ROUND_PASSES * detector_passes(at)


def block_cost(antennas: int, users: int, times: int, first: float, each_round: float = 0) -> Cost:
    """Of a flat block, in so many passes. Its channel counts as four times for each user."""
    samples = 2 * antennas * (times + 4 * users)
    return Cost(first * samples, each_round * samples)


def tracking_cost(antennas: int, users: int, times: int, rounds: int) -> float:
    """Of a flat block that does not hold still, on top of its cost if it did."""
    return block_cost(
        antennas, users, times, ACQUISITION_ROUNDS * TRACKING_PASSES, TRACKING_PASSES
    ).work(rounds)


def frame_cost(
    grid: Grid, spans: Sequence[slice], antennas: int, codewords: Sequence[Codeword] = ()
) -> Cost:
    """Of layers on these spans of the grid's ascending subcarriers, and of their decoders."""
    allocations, (early, late) = allocate_rows(spans), delay_window(grid)
    rows, layers = max(each.rows.stop for each in allocations), len(spans)
    symbols, subcarriers = len(grid.prefixes), len(grid.subcarriers)
    bands = [
        (len(a.layers), s.start, s.stop) for a in allocations for s in band_spans(grid, a.span)
    ]
    sharing, start, stop = np.array(bands).T
    widths, reach = stop - start, grid.subcarriers[stop - 1] - grid.subcarriers[start] + 1
    taps = OVERSAMPLING * reach * (late - early) / grid.fft_size + FEWEST_TAPS
    engine = _total(
        WORK,
        {
            "samples": antennas * symbols * grid.fft_size,
            "products": antennas * subcarriers * rows * (symbols + rows),
            "inversions": symbols * subcarriers * rows**3,
            "layer samples": layers * symbols * grid.fft_size,
            "smoothing": sharing @ (taps * (antennas * (widths + taps) + taps**2)),
            "layer antennas": sharing.sum() * antennas,
            "layer symbols": layers * symbols,
            "calls": len(bands) + layers + subcarriers / SUB_BAND * (1 + antennas / SUB_BAND),
        },
    )
    bases = (widths * taps) @ (taps + sharing * (taps / OVERSAMPLING**2 + sharing))
    # The kernels take under half of NumPy's bytes for an antenna, but they fill up whole vectors.
    lanes = max(antennas, ANTENNAS_IN_A_VECTOR // 2)
    held = {
        "samples": lanes * grid.end,
        "elements": lanes * symbols * subcarriers,
        "symbols": rows * symbols * subcarriers + symbols * grid.fft_size // 2,
        "channels": rows * lanes * subcarriers,
        "grams": rows * rows * subcarriers,
    }
    coded = [_coded(codeword) for codeword in codewords]
    decoders = sum(_total(WORK, counts) for counts in coded)
    return Cost(
        float(BASIS_WORK * bases + ACQUISITION_ROUNDS * engine + FIRST_ATTEMPTS * decoders),
        engine + decoders,
        sum(_total(BYTES, counts) for counts in (held, *coded)),
    )


def with_bins(cost: Cost) -> Cost:
    """A grid in block floating point may be received twice: by its bins, and by their midpoints."""
    return Cost(2 * cost.first, 2 * cost.each_round, 2 * cost.memory)


def trial_cost(codeword: Codeword) -> float:
    """Of descrambling it, and decoding one of its code blocks."""
    counts, parts = _coded(codeword), codeword.segmentation
    word = counts["word bits"] / (parts.count if parts else 1)
    return TRIAL + _total(WORK, {"coded bits": counts["coded bits"], "word bits": word})


def _coded(codeword: Codeword) -> dict[str, float]:
    """A soft buffer may hold the whole graph."""
    controls, parts = sent_bits(codeword.grant), codeword.segmentation
    words = parts.count * ldpc.COLUMNS[parts.base_graph] if parts else 0
    symbols = codeword.elements * codeword.grant.layers
    return {
        "messages": 1 + sum(map(bool, controls)),
        "coded bits": symbols * codeword.constellation.bits_per_symbol,
        "polar bits": sum(bits for bits in controls if bits > small_block.MOST_BITS),
        "word bits": words * max(parts.lifting, SHORTEST_LIFTING) if parts else 0,
    }


def _total(prices: Mapping[str, float], counts: Mapping[str, float]) -> float:
    return float(sum(prices.get(name, 0) * count for name, count in counts.items()))
