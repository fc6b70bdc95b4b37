"""The options of a reception: a file's own, weighed against the flags and the samples."""

from collections.abc import Callable
from dataclasses import replace
from itertools import permutations
from typing import Any

import numpy as np

from fewbit_rx.errors import InvalidInputError
from fewbit_rx.phy.adc import UNIT_STEP, default_step
from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.bussgang import input_deviation
from fewbit_rx.recordings.codes import converter
from fewbit_rx.recordings.flat.array_files import OPTIONS
from fewbit_rx.runtime.inputs import packed
from fewbit_rx.runtime.inputs.checks import choice
from fewbit_rx.runtime.inputs.conditions import read_step
from fewbit_rx.runtime.inputs.samples import Samples

Convert = Callable[[Array, Array], tuple[Array, Array]]  # a file's y_pilot and y_data to codes
TEXT_OPTIONS = ("model", "modulation", "encoding", "pilot")  # each has a flag
STEP_TOLERANCE = 2.5  # times the step that the codes show, either way


def settle(stated: dict[str, Any], flags: dict[str, Any], again: bool) -> dict[str, Any]:
    """The file's own options, overridden by the flags. `again` is --requantize."""
    given = {name: value for name, value in flags.items() if value is not None}
    options = {name: stated[name] for name in OPTIONS if name in stated}
    for name in [name for name, value in options.items() if value is None and name not in given]:
        if name in TEXT_OPTIONS:
            raise InvalidInputError(
                f"the file's {name} is a MATLAB string, which only MATLAB can read; give "
                f"--{name}, or save it as char, in single quotes"
            )
        del options[name]
    for name in ("model", "modulation"):
        if not isinstance(given.get(name, options.get(name)), str):
            raise InvalidInputError(f"--{name} is needed: the file does not state it")
    if again:
        if "encoding" in given or "step" in given:
            raise InvalidInputError("--requantize makes its own codes: drop --encoding and --step")
        options.pop("encoding", None)
        options.pop("step", None)
    if again or "step" in given:  # either replaces the file's ADC
        options.pop("thresholds", None)
    options |= given
    if "encoding" in options:
        options["encoding"] = choice("encoding", options["encoding"], packed.ALL_ENCODINGS)
    return options


def unpacked(
    stated: dict[str, Any], options: dict[str, Any], bits: int, pilot: Array, times: int | None
) -> dict[str, Any]:
    """An array file's variables, with packed samples as plain codes. `times` is the data's T."""
    if options.get("encoding") != packed.PACKED:
        return stated
    del options["encoding"]
    times = times or stated.get("times")
    fields: tuple[Samples, ...] = (
        packed.read_training("y_pilot", stated["y_pilot"], packed.PACKED, bits, pilot.shape[1]),
        packed.read_data("y_data", stated["y_data"], packed.PACKED, bits, times),
    )
    fields = tuple(replace(y, mid_rise="thresholds" not in options) for y in fields)
    codes = {y.field: y.checked(packed.PACKED, bits, lambda: None).unpacked() for y in fields}
    return stated | {name: y if fields[0].batched else y[0] for name, y in codes.items()}


def conversion(sample: Array, bits: int, encoding: str | None, again: bool) -> Convert | None:
    """`converter`, for a block's pilot and data together."""
    if (convert := converter(sample, bits, encoding, again, "--model")) is None:
        return None

    def both(y_pilot: Array, y_data: Array) -> tuple[Array, Array]:
        codes = convert(np.concatenate([y_pilot, y_data], axis=2))
        return codes[:, :, : y_pilot.shape[2]], codes[:, :, y_pilot.shape[2] :]

    return both


def settle_thresholds(options: dict[str, Any], bits: int, antennas: int) -> tuple[str, ...]:
    """Let the file's thresholds replace its step, or drop them with a warning if they are none.

    A workspace may well have another variable of that name.
    """
    if "thresholds" not in options:
        return ()
    stated, count = np.asarray(options.pop("thresholds")), 2**bits - 1
    values = np.squeeze(stated)
    are_numbers = stated.dtype.kind in "iuf"
    readings = _threshold_readings(values, count, antennas) if are_numbers else []
    if not (readings or (are_numbers and (stated.ndim == 3 or stated.size == count))):
        return (
            f"the file's variable thresholds was ignored: it is {stated.dtype.name} "
            f"{list(stated.shape)}, where a {bits}-bit ADC has [{count}] or [N, 2, {count}]",
        )
    if any(not np.array_equal(each, readings[0]) for each in readings):
        raise InvalidInputError(
            f"the axes of the file's thresholds {list(stated.shape)} are ambiguous; save them as "
            f"[{antennas}, 2, {count}], for each antenna's I and Q"
        )
    options["thresholds"] = readings[0] if readings else stated  # the receiver names the fault
    options.pop("step", None)
    return ()


def _threshold_readings(values: Array, count: int, antennas: int) -> list[Array]:
    """Each [N, 2, M] that they can stand for. The antennas, or I and Q, may share theirs."""
    whole, found = (antennas, 2, count), []
    if values.shape == whole[: 3 - (count == 1)]:
        return [values.reshape(whole)]
    for axes in permutations(range(3), values.ndim):
        sizes = dict(zip(axes, values.shape, strict=True))
        ordered = values.transpose(np.argsort(axes)).reshape([sizes.get(a, 1) for a in range(3)])
        if np.isinf(ordered[..., [0, -1]]).all() and ordered.shape[2] == count + 2:
            ordered = ordered[..., 1:-1]  # the edges of all bins
        is_ascending = (ordered[..., 1:] >= ordered[..., :-1]).all()
        fits = ordered.shape[0] in (1, antennas) and ordered.shape[1] <= 2
        if fits and ordered.shape[2] == count and is_ascending:
            found.append(np.broadcast_to(ordered, whole))
    return found


def stray_step(options: dict[str, Any], codes: Array, bits: int, users: int, blocks: int) -> str:
    """Why the file's `step` cannot be the ADC's, given some offset codes; or else nothing.

    A workspace often has a variable of that name, for a loop or a filter.
    """
    ignored = "the file's variable step was ignored: it is {}. Give --step to use one anyway"
    try:
        steps = read_step(options["step"], blocks, default_step(bits, users, 0))
    except InvalidInputError:
        return ignored.format("not a number near 1, or one for each block")
    if bits == 1:  # signs fit any step
        return ""
    stated = np.asarray(options.get("snr_db"))
    snrs_db = [np.median(stated)] if stated.dtype.kind in "iuf" else [30, -10]
    # How far the codes spread gives the step, in units where the input's power is K + N0.
    ratio = 1 / (input_deviation(codes.reshape(1, -1), bits)[0] * UNIT_STEP[bits])
    shown = ratio * default_step(bits, users, snrs_db)
    least, most = shown.min() / STEP_TOLERANCE, max(shown.min() * STEP_TOLERANCE, shown.max() * 1.2)
    if least < steps.max() and steps.min() < most:
        return ""
    return ignored.format(f"{np.median(steps):.3g}, where the codes show about {shown.min():.2g}")
