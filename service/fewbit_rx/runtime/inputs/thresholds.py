"""A caller's ADC thresholds, and whether the codes can have come through them."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from fewbit_rx.phy import adc
from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.thresholds import bin_edges, look_up
from fewbit_rx.runtime.inputs.checks import LARGEST_VALUE, numeric_array, refuse
from fewbit_rx.runtime.inputs.codes import Codes
from fewbit_rx.runtime.inputs.samples import Samples
from fewbit_rx.runtime.slicing import block_slices, time_slices

UNIFORM_TOLERANCE = 1e-5  # in steps; it allows for float32
# The ADC's input has a deviation of 0.7 to 5 in the units of the signal model.
USUAL_SIZES = (1e-3, 1e4)


def read_adc(
    bits: int, antennas: int, encoding: str, step: ArrayLike | None, thresholds: object
) -> tuple[ArrayLike | None, Array | None]:
    """The step and the thresholds [1, N or 1, 2, 2^b - 1] to use; one or both are None.

    Thresholds that are those of a uniform ADC come back as its step.
    """
    if thresholds is None:
        return step, None
    if step is not None:
        raise refuse("thresholds", "replaces step, but both are given; leave one out")
    checked = read_thresholds(thresholds, bits, antennas)
    if bits == 1 and not checked.any():
        return None, None
    spacing = float(checked.max()) / (2 ** (bits - 1) - 1) if bits > 1 else np.inf
    if 0 < spacing < np.inf:
        error = abs(checked - spacing * adc.thresholds(bits)).max()
        if error < UNIFORM_TOLERANCE * spacing:
            return spacing, None
    if encoding == "levels":
        raise refuse(
            "encoding",
            "is levels, which only a uniform ADC has; with thresholds, send offset codes",
        )
    return None, checked


def read_thresholds(value: object, bits: int, antennas: int) -> Array:
    """float32 [1, N or 1, 2, 2^b - 1], with ±inf for the comparators that are not there."""
    array, count = with_infinities(value), 2**bits - 1
    if array.size == count and (array.ndim < 2 or max(array.shape) == count):
        array = np.broadcast_to(array.reshape(count), (1, 2, count))
    elif bits == 1 and array.shape == (antennas, 2):  # MATLAB drops a last axis of length 1
        array = array[..., None]
    elif array.shape != (antennas, 2, count):
        raise refuse(
            "thresholds",
            f"has shape {list(array.shape)}; the model's {bits}-bit ADC has {count}, so expected "
            f"[{count}] for all antennas, or [{antennas}, 2, {count}] for each antenna's I and Q",
        )
    if (falling := array[..., 1:] < array[..., :-1]).any():
        antenna, axis, _ = np.argwhere(falling)[0]
        where = f" for antenna {antenna}'s {'IQ'[axis]}" * (len(array) > 1)
        raise refuse("thresholds", f"is not ascending{where}; a missing comparator goes at an end")
    sizes = abs(array[np.isfinite(array)])
    if not sizes.size:
        raise refuse("thresholds", "has no finite value, so the codes would say nothing")
    if sizes.max() > USUAL_SIZES[1] or (bits > 1 and 0 < sizes.max() < USUAL_SIZES[0]):
        raise refuse(
            "thresholds",
            f"reaches {sizes.max():.3g}; expected units where symbols and channel entries have "
            "power 1 (not volts or counts), and 1e30 or more for a comparator that is not there",
        )
    return np.ascontiguousarray(array[None], np.float32)


def with_infinities(value: object) -> Array:
    """Real thresholds of any shape. JSON has no infinity, so ±1e30 and beyond stand for it."""
    array = numeric_array("thresholds", value, finite=False)
    if array.dtype.kind in "bc" or np.isnan(array).any():
        held = "NaN or null" if array.dtype.kind == "f" else f"{array.dtype.name} values"
        raise refuse("thresholds", f"holds {held}; expected real numbers")
    array = array.astype(np.float64)
    return np.where(abs(array) >= LARGEST_VALUE, np.copysign(np.inf, array), array)


def read_codes(samples: Samples, encoding: str, bits: int, thresholds: Array) -> Codes:
    """A code is refused if its bin is empty, as those beyond a missing comparator are."""
    codes = replace(samples, mid_rise=False).checked(encoding, bits, lambda: None)
    edges = bin_edges(thresholds)
    empty = edges[..., 1:] <= edges[..., :-1]
    if not empty.any():
        return codes
    antennas = codes.rows.shape[1]
    for blocks in block_slices(len(codes), antennas, 1, codes.times):
        for span in time_slices(antennas, codes.times):
            piece = codes[blocks].during(span).unpacked()
            if (impossible := look_up(empty, piece)).any():
                block, antenna, time, axis = np.argwhere(impossible)[0]
                possible = np.flatnonzero(~empty[0, antenna % empty.shape[1], axis])
                raise refuse(
                    samples.field,
                    f"has the code {piece[block, antenna, time, axis]} on antenna {antenna}'s "
                    f"{'IQ'[axis]}, whose thresholds give only {', '.join(map(str, possible))}. "
                    "A code counts the thresholds below its sample, the infinite ones too",
                )
    return codes
