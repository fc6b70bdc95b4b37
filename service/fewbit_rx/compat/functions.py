"""Functions of earlier releases that the receiver itself no longer calls."""

from fractions import Fraction
from pathlib import Path

import numpy as np

from fewbit_rx.nr import mcs
from fewbit_rx.nr.pusch import Pusch
from fewbit_rx.phy import correlation
from fewbit_rx.phy.arrays import Array, from_pairs, to_pairs
from fewbit_rx.phy.constellations import Constellation
from fewbit_rx.phy.dequantize import innovation
from fewbit_rx.recordings.arrays import as_recording, read_arrays
from fewbit_rx.recordings.recording import Layout, Recording
from fewbit_rx.runtime.inputs.matrices import check_pilot_samples, choose_pilot
from fewbit_rx.runtime.inputs.samples import Samples
from fewbit_rx.runtime.model import Model

surprise = innovation


def level_logits(values: Array, noise_var: Array, constellation: Constellation) -> Array:
    """Log-likelihoods [levels, ..., 2] of each axis's levels, for complex values [...]."""
    levels = constellation.levels.astype(np.float32).reshape(-1, *[1] * (values.ndim + 1))
    return np.asarray(-((to_pairs(values) - levels) ** 2) / noise_var[..., None])


def bit_llr(values: Array, noise_var: Array, constellation: Constellation) -> Array:
    """Max-log ln P(0)/P(1) as real rows [B, Q/2, 2K, T], from values and noise_var [B, K, T]."""
    logits = level_logits(values, noise_var, constellation)
    ones = constellation.margins(constellation.levels[None, None])[0, :, 0] < 0
    llr = np.stack([logits[~one].max(axis=0) - logits[one].max(axis=0) for one in ones], axis=1)
    return np.asarray(llr.swapaxes(3, 4).reshape(*llr.shape[:2], -1, llr.shape[3]))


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


def decoder_installed() -> bool:
    """It is now part of every install."""
    return True


def block_size(pusch: Pusch, x_overhead: int, order: int, rate: float) -> int:
    """That of one user's transport block, in bits."""
    counted = int(pusch.data_mask().sum()) // pusch.prbs - x_overhead
    return mcs.block_size(counted, pusch.prbs, 1, order, Fraction(rate))
