"""Codes of fewer bits than the model's."""

import math

import numpy as np

from fewbit_rx.phy.adc import thresholds
from fewbit_rx.phy.arrays import Array
from fewbit_rx.runtime.inputs.codes import UNPACKED, Codes

JUDGED_BYTES = 1 << 16
FEWEST_MISSING = 40  # codes that the unused levels should have had


def uses_its_depth(codes: Codes) -> bool:
    """A quick proof from one row: a shallower ADC cannot make so many different bytes."""
    if codes.bits == 1:
        return True
    per_byte = UNPACKED // codes.width
    return len(set(codes.rows[0, 0, :256].tobytes())) > 1 << (codes.bits - 1) * per_byte


def diagnose_depth(
    codes: Codes, power: Array, step: Array, remedy: str = "a model of fewer bits"
) -> list[str]:
    """power [B] is what an antenna's input should have, and step [B] the ADC's."""
    blocks = slice(None, None, 1 + codes.rows.size // JUDGED_BYTES)
    some = codes[blocks].during(slice(4 + 4 * (JUDGED_BYTES // codes.rows.shape[1] // 8)))
    used = np.bincount(some.unpacked().ravel(), minlength=2**codes.bits) > 0
    count = int(used.sum())
    if count > 2 ** (codes.bits - 1):
        return []
    edges = thresholds(codes.bits) / (np.median(np.sqrt(power) / step) + 1e-20)
    missing = np.diff([-1, *map(math.erf, edges), 1])[~used].sum() / 2
    if missing < 0.1 or missing * some.size < FEWEST_MISSING:
        return []
    if count == 1:
        return ["depth: every sample has the same code, so they hold no signal"]
    central = used[2 ** (codes.bits - 1) - count // 2 :][:count].all()
    other_cause = ". Or else the gain is far below what the step implies" * bool(central)
    return [
        f"depth: the samples use only {count} of the {2**codes.bits} levels of the ADC, "
        f"though {missing:.0%} of them should lie in the rest: they look like "
        f"{(count - 1).bit_length()}-bit codes, which need {remedy}{other_cause}"
    ]
