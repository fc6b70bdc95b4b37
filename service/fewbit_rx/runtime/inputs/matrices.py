"""Checks of a caller's channel and pilot, and of how their shapes meet the samples'."""

import numpy as np

from fewbit_rx.errors import InvalidInputError, quoted
from fewbit_rx.phy.arrays import Array, to_pairs
from fewbit_rx.runtime.inputs.checks import choice, complex_array, refuse
from fewbit_rx.runtime.inputs.samples import MAX_ANTENNAS, Samples
from fewbit_rx.runtime.manifest import PILOT_KINDS
from fewbit_rx.runtime.model import Model

POWER_RANGE = 1e3  # times the expected mean power, either way
BLOCK_POWER_RANGE = 1e6  # wider, because one block may be in a deep fade
MAX_PILOT_LENGTH = 4096


def check_antennas(y: Samples, users: int) -> None:
    if not users <= y.antennas <= MAX_ANTENNAS:
        raise refuse(
            y.field,
            f"has shape {y.shape}, so {y.antennas} antennas; expected {users} (one a user) to "
            f"{MAX_ANTENNAS}. The axes are [B, N, T, 2]: are they swapped?",
        )


def check_same_blocks(y_pilot: Samples, y_data: Samples) -> None:
    if (y_pilot.batched, y_pilot.values.shape[:2]) != (y_data.batched, y_data.values.shape[:2]):
        cause = ". Its axes look swapped" * (y_data.times == y_pilot.antennas)
        raise refuse(
            "y_data",
            f"has shape {y_data.shape} and y_pilot has {y_pilot.shape}; expected [B, N, T, 2] "
            f"with the same blocks B and antennas N{cause}",
        )


def choose_pilot(model: Model, value: object) -> tuple[str | None, Array]:
    """The pilot's kind (None for the caller's own) and its complex [K, T]."""
    kind = choice("pilot", value, PILOT_KINDS) if isinstance(value, str) else None
    return kind, model.pilots[kind] if kind else _own_pilot(model, value)


def check_pilot_samples(model: Model, kind: str | None, pilot: Array, y: Samples) -> None:
    users, length = pilot.shape
    if y.times != length:
        if length in y.values.shape[:2]:
            cause = "The axes are [B, N, T, 2]: they look swapped"
        else:
            cause = "Is it the model and pilot that the users sent?"
        raise refuse(
            y.field,
            f"has shape {y.shape}, so {y.times} symbol times; expected {length}, the length of "
            f"{f'the pilot of {quoted(model.name)}' if kind else 'the given pilot'}. {cause}",
        )
    check_antennas(y, users)


def _own_pilot(model: Model, value: object) -> Array:
    return check_own_pilot(complex_array("pilot", value, "K, T"), model.users)


def check_own_pilot(pilot: Array, most_users: int, field: str = "pilot") -> Array:
    users, length = pilot.shape
    if users > most_users or not users <= length <= MAX_PILOT_LENGTH:
        raise refuse(
            field,
            f"has shape [{users}, {length}]; expected [K, T] with K at most {most_users} and T "
            f"from K to {MAX_PILOT_LENGTH}{'. Its axes look swapped' * (length < users)}",
        )
    power = float(np.mean(np.square(to_pairs(pilot), dtype=np.float64))) * 2
    if not 1 / 30 < power < 30:
        raise refuse(field, f"has mean power {power:.3g}; expected about 1, as the data have")
    return pilot


def read_channel(model: Model, value: object, y: Samples) -> Array:
    """complex64 [B, N, K]."""
    h = complex_array("h", value, "B, N, K" if y.batched else "N, K")
    shape, h = list(h.shape), h if y.batched else h[None]
    if h.shape[:2] != y.values.shape[:2]:
        field, cause = "h", ""
        if h.shape[2] == y.antennas:
            cause = ". The axes of h look swapped"
        elif h.shape[1] in (y.times, y.blocks):
            field, cause = "y", ". The axes of y look swapped"
        raise InvalidInputError(
            f"h has shape {shape} and y has {y.shape}; expected [B, N, K] and [B, N, T, 2] with "
            f"the same blocks B and antennas N{cause}",
            field,
        )
    if h.shape[2] > model.users:
        raise refuse(
            "h",
            f"has shape {shape}, so {h.shape[2]} users; model {quoted(model.name)} takes at most "
            f"{model.users}. Choose a larger model, or check for swapped axes",
        )
    check_antennas(y, h.shape[2])
    return h


def check_channel_power(h: Array, step_ratio: Array) -> Array:
    """That of an entry, [B]. Gain control ties the step to it, so a mismatch means other units."""
    flat = to_pairs(h).reshape(len(h), -1)
    size = flat.shape[1] / 2
    # In float32 first: it is several times faster, and its overflow is out of range too.
    energy = np.einsum("bi,bi->b", flat, flat)
    sums = (energy / (step_ratio * step_ratio)).tolist()
    if min(sums) > size / POWER_RANGE and max(sums) < size * POWER_RANGE:
        return np.asarray(energy / size)
    power = np.einsum("bi,bi->b", flat, flat, dtype=np.float64) / size
    ratio = power / step_ratio**2
    where, picked = "", slice(None)
    if 1 / POWER_RANGE < ratio.mean() < POWER_RANGE:
        wrong = (ratio < 1 / BLOCK_POWER_RANGE) | (ratio > BLOCK_POWER_RANGE)
        if not wrong.any():
            return np.asarray(power)
        block = int(wrong.argmax())
        where, picked = f" in block {block}", slice(block, block + 1)
    cause = "still carry path loss" if ratio[picked].mean() < 1 else "carry a gain, or ADC counts"
    raise refuse(
        "h",
        f"has mean power {power[picked].mean():.2g}{where}, but the step implies about "
        f"{np.mean(step_ratio[picked] ** 2):.2g}. Does it {cause}? Scale it to mean power 1 per "
        "antenna and user",
    )
