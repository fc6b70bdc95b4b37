"""On a few of the blocks that fit poorly, tests of what the caller may have got wrong."""

import numpy as np

from fewbit_rx.flat.diagnoses.channels import diagnose_channel
from fewbit_rx.flat.diagnoses.pilots import diagnose_pilot
from fewbit_rx.flat.diagnoses.units import diagnose_units
from fewbit_rx.flat.estimator import Estimator
from fewbit_rx.flat.gain import channel_power, is_off
from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.phy.thresholds import bin_centroids, look_up
from fewbit_rx.runtime.backends.interface import Observed
from fewbit_rx.runtime.backends.linear import equalize_linearly
from fewbit_rx.runtime.diagnoses.depth import diagnose_depth, uses_its_depth
from fewbit_rx.runtime.diagnoses.modulation import diagnose_modulation
from fewbit_rx.runtime.inputs.codes import Codes
from fewbit_rx.runtime.inputs.conditions import Conditions

DIAGNOSED_BLOCKS = 4
DIAGNOSED_TIMES, PILOT_SEARCH_TIMES = 256, 1024


def adc(seen: Observed, user_power: Array | float, h: Array, suspects: Array) -> list[str]:
    """Codes of fewer bits, or thresholds in other units. `seen.at` is as the caller stated it."""
    codes, at = seen.codes, seen.at
    if at.thresholds is None and uses_its_depth(codes):
        return []
    power = at.users * user_power + at.noise_var
    if at.thresholds is None:
        return diagnose_depth(codes, power, at.step)
    suspects = suspects | is_off(channel_power(h), h[0].size)
    if not suspects.any():
        return []
    some = codes[_some_of(suspects)].during(slice(DIAGNOSED_TIMES)).unpacked()
    return diagnose_units(some, at.thresholds / np.sqrt(np.median(power) / 2))


def pilots(estimator: Estimator, fields: list[Codes], at: Conditions, suspects: Array) -> list[str]:
    """The fields are the pilot's codes and any data's, and `suspects` is bool [B]."""
    if not suspects.any():
        return []
    blocks = _some_of(suspects)
    seen = (
        Observed(codes[blocks].during(slice(PILOT_SEARCH_TIMES * bool(n) or None)), at[blocks])
        for n, codes in enumerate(fields)
    )
    codes = np.concatenate([*map(_linear_codes, seen)], axis=2)
    warnings = diagnose_pilot(estimator.model, estimator.pilot, codes, at.noise_var[blocks])
    if warnings and suspects.mean() < 1 / DIAGNOSED_BLOCKS and blocks[0]:
        return [f"{warnings[0]} (seen in block {blocks[0]}, but not in most)"]
    return warnings


def detection(
    data: Observed, h: Array, h_error_var: Array, modulation: str, suspects: Array, any_scale: bool
) -> list[str]:
    """With `any_scale` the scale of h has been measured, and so is no mistake."""
    if not suspects.any():
        return []
    blocks = _some_of(suspects)
    seen = Observed(data.codes[blocks].during(slice(DIAGNOSED_TIMES)), data.at[blocks])
    return diagnose_channel(seen, h[blocks], h_error_var[blocks], modulation, any_scale)


def reception(
    estimator: Estimator,
    fields: list[Codes],
    at: Conditions,
    h: Array,
    modulation: str,
    suspects: Array,
) -> list[str]:
    """The fields are the pilot's codes and the data's."""
    if not suspects.any():
        return []
    blocks = _some_of(suspects)
    seen = Observed(fields[1][blocks].during(slice(DIAGNOSED_TIMES)), at[blocks])
    values = equalize_linearly(
        seen, h[blocks], np.zeros(len(blocks)), CONSTELLATIONS[modulation]
    ).values
    return pilots(estimator, fields, at, suspects) or diagnose_modulation(
        values, modulation, h[blocks], seen.at
    )


def _some_of(suspects: Array) -> Array:
    blocks = np.flatnonzero(suspects)
    return blocks[:: -(-len(blocks) // DIAGNOSED_BLOCKS)]


def _linear_codes(seen: Observed) -> Array:
    """Codes [B, N, T, 2], or behind thresholds their bins' centroids on the same scale.

    The tests of the pilot correlate with them, and so need zero input in the middle of the range.
    """
    codes, at = seen.codes.unpacked(), seen.at
    if at.thresholds is None:
        return codes
    centroids = bin_centroids(at.thresholds / np.sqrt((at.users + at.noise_var.mean()) / 2))
    return np.asarray(look_up(centroids, codes) + (2**at.bits - 1) / 2, np.float32)
