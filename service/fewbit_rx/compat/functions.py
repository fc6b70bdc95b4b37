"""Functions of the first release that the receiver itself no longer calls."""

from pathlib import Path

import numpy as np

from fewbit_rx.phy import correlation
from fewbit_rx.phy.arrays import Array, from_pairs
from fewbit_rx.recordings.arrays import as_recording, read_arrays
from fewbit_rx.recordings.recording import Layout, Recording
from fewbit_rx.runtime.inputs.matrices import check_pilot_samples, choose_pilot
from fewbit_rx.runtime.inputs.samples import Samples
from fewbit_rx.runtime.model import Model


def saturated_count(codes: Array, bits: int) -> int:
    """How many of the codes [B, ...] lie in the two outermost bins. At one bit, all do."""
    if bits == 1:
        return codes.size
    pieces = np.array_split(codes, min(len(codes), 1 + (codes.size >> 18)))
    # Subtracting 1 wraps code 0 round to 255.
    return sum(int(np.count_nonzero(piece - np.uint8(1) >= 2**bits - 2)) for piece in pieces)


def read_pilot(model: Model, value: object, y: Samples) -> tuple[str | None, Array]:
    """`choose_pilot`, for samples that must be of that pilot."""
    kind, pilot = choose_pilot(model, value)
    check_pilot_samples(model, kind, pilot, y)
    return kind, pilot


def pilot_strength(y_pilot: Array, pilot: Array) -> Array:
    """[B]: the samples' power in the span of the pilot [K, T], over what noise would put there.

    It is infinite for a pilot too short to tell.
    """
    users, length = pilot.shape
    if 3 * users > length:
        return np.full(len(y_pilot), np.inf)
    values = y_pilot.astype(np.float32)
    received = from_pairs(values - values.mean(axis=(1, 2, 3), keepdims=True))
    share = correlation.share_in_span(received, correlation.pilot_span(pilot))
    return np.asarray(share * length / users)


def open_arrays(path: Path, layout: Layout) -> Recording:
    return as_recording(read_arrays([path], layout), layout, None)
