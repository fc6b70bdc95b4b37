"""From a recording's values to the ADC codes that a receiver takes."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fewbit_rx.errors import FewbitError, InvalidInputError
from fewbit_rx.phy.adc import WIDEBAND_STEP, quantize
from fewbit_rx.phy.arrays import Array
from fewbit_rx.recordings import values
from fewbit_rx.recordings.damage import InRange
from fewbit_rx.runtime.inputs.checks import numeric_array
from fewbit_rx.runtime.inputs.samples import Samples


@dataclass(frozen=True)
class Requantizer:
    """Gain control, with one gain for all antennas of a block, and then a uniform ADC."""

    bits: int
    zero: float  # the value that stands for no signal

    def __call__(self, samples: Array, is_sent: Array | slice = slice(None)) -> Array:
        """[B, N, T, 2] in any unit to offset codes. The gain suits the times `is_sent` [T]."""
        analog = numeric_array("the capture", samples) - self.zero
        powers = np.square(analog[:, :, is_sent], dtype=np.float64)
        rms = np.sqrt(np.mean(powers, axis=(1, 2, 3), keepdims=True))
        if not rms.all():
            raise InvalidInputError(
                "a block is all zeros, so it has no gain; skip it with --offset"
            )
        return quantize(analog / rms, self.bits, WIDEBAND_STEP[self.bits])


def converter(
    sample: Array, bits: int, encoding: str | None, again: bool, setting: str
) -> Callable[[Array], Array] | None:
    """What makes offset codes of values like `sample`; None leaves them to the receiver.

    `again` is --requantize, and `setting` names what sets the ADC's bits.
    """
    levels = values.adc_levels(sample, bits)
    if not again:
        if encoding == "levels" or offset_codes(sample, encoding or "offset", bits) is not None:
            return None
        # Small integers are one of the named encodings, and the refusal will say which.
        named = ("offset", "twos_complement", "odd") if sample.dtype.kind in "iu" else ()
        if any(offset_codes(sample, name, bits) is not None for name in named):
            return None
        if levels is None:
            _refuse_other_depth(sample, bits, setting)
            return None
    return levels.codes if levels else Requantizer(bits, values.zero_level(sample))


def range_check(
    sample: Array, bits: int | None, encoding: str | None, requantize: bool
) -> InRange | None:
    """What tells codes like those of `sample` from other values; None if they are not codes."""
    if bits is None or encoding == "levels":
        return None
    name = encoding or "offset"
    if not requantize and offset_codes(sample, name, bits) is not None:
        return lambda some: offset_codes(some.ravel(), name, bits) is not None
    levels = values.adc_levels(sample, bits)
    return levels.holds if levels else None


def _refuse_other_depth(sample: Array, bits: int, setting: str) -> None:
    if (depth := values.few_bit_depth(sample)) and (levels := values.find_levels(sample)):
        raise InvalidInputError(
            f"the capture has only {levels.count} levels, from {levels.lowest:.6g} in steps of "
            f"{levels.spacing:.6g}: they look like {depth}-bit codes, and the ADC has "
            f"{2**bits} levels. Choose another {setting}, or use --requantize"
        )


def offset_codes(sample: Array, encoding: str, bits: int) -> Array | None:
    """Of a flat sample; None where its values are not of that encoding, or need a step."""
    pairs = (np.resize(sample, sample.size + 1) if sample.size % 2 else sample).reshape(1, 1, -1, 2)
    try:
        return Samples("the capture", pairs, True).codes(encoding, bits, lambda: None)
    except FewbitError:
        return None


def in_terms_of_flags(text: str) -> str:
    """A receiver's message, with the command's flags in place of a call's fields."""
    text += ": use --requantize" * text.endswith("quantized first")
    return re.sub(r"\b(encoding|step|modulation)=", r"--\1 ", text)
