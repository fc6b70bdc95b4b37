"""What a file's numbers are: codes in some scale, or samples at full resolution."""

import math
from dataclasses import dataclass

import numpy as np

from fewbit_rx.errors import InvalidInputError
from fewbit_rx.phy.arrays import Array
from fewbit_rx.recordings.recording import Recording
from fewbit_rx.runtime.inputs.checks import numeric_array
from fewbit_rx.runtime.slicing import even_slices

JUDGED_VALUES = 1 << 17
JUDGED_PLACES = 4
MOST_LEVELS = 256
FEW_LEVELS = 16  # of the finest ADC that the receiver models
TOLERANCE = 0.05  # of a step


@dataclass(frozen=True)
class Ladder:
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


def some_values(recording: Recording) -> Array:
    """A flat sample of the recording's numbers, from all along it."""
    blocks = max(1, JUDGED_VALUES // JUDGED_PLACES // recording.block_values)
    parts = even_slices(0, recording.blocks, blocks)
    picked = parts[:: -(-len(parts) // JUDGED_PLACES)]
    values = [
        y.ravel()[:: 1 + y.size // JUDGED_VALUES | 1] for p in picked for y in recording.read(p)
    ]
    return numeric_array("the capture", np.concatenate(values))


def find_ladder(values: Array) -> Ladder | None:
    """The levels of few-bit codes in any scale, from the lowest in use to the highest."""
    levels = np.unique(values).astype(float)
    if not 2 <= len(levels) <= MOST_LEVELS:
        return None
    steps = round(float(np.ptp(levels) / np.diff(levels).min()))
    ladder = Ladder(float(levels[0]), float(np.ptp(levels)) / steps, steps + 1)
    return ladder if ladder.count <= MOST_LEVELS and ladder.holds(levels) else None


def few_bit_depth(values: Array) -> int | None:
    """The bits of the ADC whose codes these are, or None at full resolution."""
    ladder = find_ladder(values)
    return (ladder.count - 1).bit_length() if ladder and ladder.count <= FEW_LEVELS else None


def model_ladder(values: Array, bits: int) -> Ladder | None:
    """The ladder of a `bits`-bit ADC that these values are on, if they settle it."""
    found, count = find_ladder(values), 2**bits
    if found is None or found.count > count:
        return None
    if found.count == count:
        return found
    # A weak signal leaves the outer levels unused, so only a full scale by custom can place them.
    customs = [Ladder(-1, 2 / count, count), Ladder(-1, 2 / (count - 1), count)]
    if values.dtype.kind in "iu":
        limits = np.iinfo(values.dtype)
        customs = [Ladder(limits.min, (limits.max - limits.min + 1) / count, count)]
    fitting = (c for c in customs if math.isclose(c.spacing, found.spacing, rel_tol=0.01))
    return next((custom for custom in fitting if custom.holds(values.astype(float))), None)


def zero_level(values: Array) -> float:
    """The value that stands for no signal, for samples that are to be quantized again."""
    ladder, mean = find_ladder(values), float(np.mean(values, dtype=float))
    if ladder and ladder.count.bit_count() == 1 and ladder.count <= FEW_LEVELS:
        return ladder.lowest + ladder.spacing * (ladder.count - 1) / 2
    if values.dtype.kind != "u" and (values.min() < 0 or not mean):
        return 0.0
    # An unsigned ADC rests at mid-scale, whichever bits of the word it fills.
    middle = 2.0 ** round(math.log2(max(mean, 1e-30))) - 0.5 * (mean > 2)
    return middle if abs(mean - middle) < 0.2 * float(np.std(values, dtype=float)) else mean
