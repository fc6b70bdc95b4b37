"""The options of a reception: a file's own, weighed against the flags and the samples."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fewbit_rx.errors import FewbitError, InvalidInputError
from fewbit_rx.phy.adc import UNIT_STEP, default_step
from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.bussgang import input_deviation
from fewbit_rx.recordings import values
from fewbit_rx.recordings.arrays import OPTIONS
from fewbit_rx.recordings.damage import InRange
from fewbit_rx.recordings.frontend import Requantizer
from fewbit_rx.runtime.inputs import packed
from fewbit_rx.runtime.inputs.checks import choice, per_block
from fewbit_rx.runtime.inputs.samples import Samples

Convert = Callable[[Array, Array], tuple[Array, Array]]  # a file's y_pilot and y_data to codes
STEP_TOLERANCE = 2.5  # times the step that the codes show, either way


def settle(stated: dict[str, Any], flags: dict[str, Any], again: bool) -> dict[str, Any]:
    """The file's own options, overridden by the flags. `again` is --requantize."""
    given = {name: value for name, value in flags.items() if value is not None}
    options = {name: stated[name] for name in OPTIONS if name in stated}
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


def converter(
    sample: Array, bits: int, encoding: str | None, again: bool, setting: str
) -> Callable[[Array], Array] | None:
    """What makes offset codes of values like `sample`; None leaves them to the receiver.

    `again` is --requantize, and `setting` names what sets the ADC's bits.
    """
    ladder = values.model_ladder(sample, bits)
    if not again:
        if encoding == "levels" or offset_codes(sample, encoding or "offset", bits) is not None:
            return None
        # Small integers are one of the named encodings, and the refusal will say which.
        named = ("offset", "twos_complement", "odd") if sample.dtype.kind in "iu" else ()
        if any(offset_codes(sample, name, bits) is not None for name in named):
            return None
        if ladder is None:
            _refuse_other_depth(sample, bits, setting)
            return None
    return ladder.codes if ladder else Requantizer(bits, values.zero_level(sample))


def range_check(
    sample: Array, bits: int | None, encoding: str | None, requantize: bool
) -> InRange | None:
    """What tells codes like those of `sample` from other values; None if they are not codes."""
    if bits is None or encoding == "levels":
        return None
    name = encoding or "offset"
    if not requantize and offset_codes(sample, name, bits) is not None:
        return lambda some: offset_codes(some.ravel(), name, bits) is not None
    ladder = values.model_ladder(sample, bits)
    return ladder.holds if ladder else None


def _refuse_other_depth(sample: Array, bits: int, setting: str) -> None:
    if (depth := values.few_bit_depth(sample)) and (ladder := values.find_ladder(sample)):
        raise InvalidInputError(
            f"the capture has only {ladder.count} levels, from {ladder.lowest:.6g} in steps of "
            f"{ladder.spacing:.6g}: they look like {depth}-bit codes, and the ADC has "
            f"{2**bits} levels. Choose another {setting}, or use --requantize"
        )


def offset_codes(sample: Array, encoding: str, bits: int) -> Array | None:
    """Of a flat sample; None where its values are not of that encoding, or need a step."""
    pairs = (np.resize(sample, sample.size + 1) if sample.size % 2 else sample).reshape(1, 1, -1, 2)
    try:
        return Samples("the capture", pairs, True).codes(encoding, bits, lambda: None)
    except FewbitError:
        return None


def settle_thresholds(options: dict[str, Any], bits: int) -> tuple[str, ...]:
    """Let the file's thresholds replace its step, or drop them with a warning if they are none.

    A workspace may well have another variable of that name.
    """
    if "thresholds" not in options:
        return ()
    values, count = np.asarray(options["thresholds"]), 2**bits - 1
    one_list = values.size == count
    per_antenna = values.shape[-2:] == (2, count) or (bits == 1 and values.shape[1:] == (2,))
    if values.dtype.kind in "iuf" and (one_list or per_antenna or values.ndim == 3):
        options.pop("step", None)
        return ()
    del options["thresholds"]
    return (
        f"the file's variable thresholds was ignored: it is {values.dtype.name} "
        f"{list(values.shape)}, where a {bits}-bit ADC has [{count}] or [N, 2, {count}]",
    )


def stray_step(options: dict[str, Any], codes: Array, bits: int, users: int, blocks: int) -> str:
    """Why the file's `step` cannot be the ADC's, given some offset codes; or else nothing.

    A workspace often has a variable of that name, for a loop or a filter.
    """
    ignored = "the file's variable step was ignored: it is {}. Give --step to use one anyway"
    try:
        step = float(np.median(per_block("step", options["step"], blocks)))
    except InvalidInputError:
        return ignored.format("not a number, or one for each block")
    stated = np.asarray(options.get("snr_db"))
    snrs_db = [np.median(stated)] if stated.dtype.kind in "iuf" else [30, -10]
    # How far the codes spread gives the step, in units where the input's power is K + N0.
    ratio = 1.0
    if bits > 1:
        ratio = 1 / (input_deviation(codes.reshape(1, -1), bits)[0] * UNIT_STEP[bits])
    shown = ratio * default_step(bits, users, snrs_db)
    if shown.min() / STEP_TOLERANCE < step < max(shown.min() * STEP_TOLERANCE, shown.max() * 1.2):
        return ""
    return ignored.format(f"{step:.3g}, where the codes show about {shown.min():.2g}")
