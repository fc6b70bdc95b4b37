"""What a file's numbers are: codes in some scale, or samples at full resolution."""

import math
from dataclasses import dataclass

import numpy as np

from fewbit_rx.errors import InvalidInputError
from fewbit_rx.phy.arrays import Array
from fewbit_rx.runtime.inputs.checks import numeric_array

MOST_LEVELS = 256
FEW_LEVELS = 16  # of the finest ADC that the receiver models
TOLERANCE = 0.05  # of a step
CLIPPED_SHARE = 2e-3  # on the two outer levels: a tenth of that of 4 bits under gain control
MID_TREAD = 0.25  # steps from a level; the mean of few-bit codes lies midway between two


@dataclass(frozen=True)
class Levels:
    """Evenly spaced values, which stand for the offset codes."""

    lowest: float
    spacing: float
    count: int

    def holds(self, values: Array) -> bool:
        places = (values.astype(np.float32) - self.lowest) / self.spacing
        return bool(abs(places - np.rint(places).clip(0, self.count - 1)).max() <= TOLERANCE)

    def codes(self, values: Array) -> Array:
        values = numeric_array("the capture", values).astype(np.float32)
        if not self.holds(values):
            raise InvalidInputError(
                f"the capture leaves the {self.count} levels that it had elsewhere, from "
                f"{self.lowest:.6g} in steps of {self.spacing:.6g}"
            )
        return np.asarray(np.rint((values - self.lowest) / self.spacing), np.uint8)


def find_levels(values: Array) -> Levels | None:
    """The levels of few-bit codes in any scale, from the lowest in use to the highest.

    Quiet noise has few levels in a fine ADC too. But nothing piles up on the outermost of those,
    and they are the steps of an integer, or lie around a middle one.
    """
    if (levels := _even_levels(values)) is None:
        return None
    places = (values - np.float64(levels.lowest)) / levels.spacing
    is_clipped = np.mean(np.isin(np.rint(places), (0, levels.count - 1))) > CLIPPED_SHARE
    is_fine = levels.spacing == 1 or abs(places.mean() - np.rint(places.mean())) < MID_TREAD
    return None if is_fine and not (is_clipped and levels.count.bit_count() == 1) else levels


def _even_levels(values: Array) -> Levels | None:
    used = np.unique(values).astype(float)
    if not 2 <= len(used) <= MOST_LEVELS:
        return None
    steps = round(float(np.ptp(used) / np.diff(used).min()))
    levels = Levels(float(used[0]), float(np.ptp(used)) / steps, steps + 1)
    return levels if levels.count <= MOST_LEVELS and levels.holds(used) else None


def few_bit_depth(values: Array) -> int | None:
    """The bits of the ADC whose codes these are, or None at full resolution."""
    levels = find_levels(values)
    return (levels.count - 1).bit_length() if levels and levels.count <= FEW_LEVELS else None


def adc_levels(values: Array, bits: int) -> Levels | None:
    """The levels of a `bits`-bit ADC that these values are on, if they settle it."""
    found, count = _even_levels(values), 2**bits
    if found is None or found.count > count:
        return None
    if found.count == count and find_levels(values):
        return found
    # A weak signal leaves the outer levels unused, so only a full scale by custom can place them.
    customs = [Levels(-1, 2 / count, count), Levels(-1, 2 / (count - 1), count)]
    if values.dtype.kind in "iu":
        limits = np.iinfo(values.dtype)
        customs = [Levels(limits.min, (limits.max - limits.min + 1) / count, count)]
    fitting = (c for c in customs if math.isclose(c.spacing, found.spacing, rel_tol=0.01))
    return next((custom for custom in fitting if custom.holds(values.astype(float))), None)


def zero_level(values: Array) -> float:
    """The value that stands for no signal, for samples that are to be quantized again."""
    levels, mean = find_levels(values), float(np.mean(values, dtype=float))
    if levels and levels.count.bit_count() == 1 and levels.count <= FEW_LEVELS:
        return levels.lowest + levels.spacing * (levels.count - 1) / 2
    if values.dtype.kind != "u" and (values.min() < 0 or not mean):
        return 0.0
    # An unsigned ADC rests at mid-scale, whichever bits of the word it fills.
    middle = 2.0 ** round(math.log2(max(mean, 1e-30))) - 0.5 * (mean > 2)
    return middle if abs(mean - middle) < 0.2 * float(np.std(values, dtype=float)) else mean
