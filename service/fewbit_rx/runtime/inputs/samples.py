"""Received samples: their shape, and the four ways in which ADC codes may be written."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import numpy as np

from fewbit_rx.phy.adc import UNIT_STEP
from fewbit_rx.phy.arrays import Array, to_pairs
from fewbit_rx.runtime.inputs.checks import numeric_array, refuse
from fewbit_rx.runtime.inputs.codes import Codes

ENCODINGS = ("offset", "twos_complement", "odd", "levels")
MAX_ANTENNAS = 1024
LEVEL_TOLERANCE = 0.05  # of a step; allows levels printed with three digits
CHUNK_VALUES = 1 << 17
ENOUGH_TO_JUDGE = 256  # samples; so many never all fall below zero by chance


@dataclass(frozen=True)
class Samples:
    """One field's samples, checked for shape but not yet decoded."""

    field: str
    values: Array  # [B, N, T, 2]
    batched: bool
    _: KW_ONLY
    remedy: str = "another model"  # for codes of another depth
    most_bits: int = max(UNIT_STEP)  # that the route takes
    linear: str = ""  # the advice of a route that takes full-resolution samples too
    mid_rise: bool = True  # half of its codes are for positive samples; not so with any thresholds

    @classmethod
    def read(cls, field: str, value: object) -> "Samples":
        array = given = numeric_array(field, value)
        if array.dtype.kind == "c":
            array = to_pairs(array)
        if array.ndim not in (3, 4) or array.shape[-1] != 2:
            kind = "complex" if given.dtype.kind == "c" else "real"
            hint = "; the I/Q axis goes last" if 2 in array.shape[:-1] and kind == "real" else ""
            if array.dtype == np.uint8 and array.ndim in (2, 3) and not hint:
                hint = "; packed bytes need encoding=packed"
            raise refuse(
                field,
                f"is {kind} {list(given.shape)}; expected real [B, N, T, 2] or complex [B, N, T], "
                f"with or without B{hint}",
            )
        return cls(field, array if array.ndim == 4 else array[None], array.ndim == 4)

    @property
    def blocks(self) -> int:
        return len(self.values)

    @property
    def antennas(self) -> int:
        return int(self.values.shape[1])

    @property
    def times(self) -> int:
        return int(self.values.shape[2])

    @property
    def shape(self) -> list[int]:
        return list(self.values.shape[not self.batched :])

    def codes(self, encoding: str, bits: int, step: Callable[[], Array | None]) -> Array:
        """uint8 offset codes [B, N, T, 2]. step() is what `levels` are in: a scalar or [B]."""
        unit = step() if encoding == "levels" else None
        if encoding == "levels" and unit is None:
            raise refuse("step", "is missing: encoding=levels needs step or snr_db")
        codes = _decode(self.values, encoding, bits, unit)
        if codes is None:
            raise refuse(self.field, self._misfit(encoding, bits, step()))
        if self.mid_rise and encoding == "offset" and bits > 1 and codes.size >= ENOUGH_TO_JUDGE:
            self._check_depth(codes, bits)
        return codes

    def checked(self, encoding: str, bits: int, step: Callable[[], Array | None]) -> Codes:
        """The same, as the back ends take them."""
        return Codes.of(self.codes(encoding, bits, step), bits)

    def _check_depth(self, codes: Array, bits: int) -> None:
        """Codes of a shallower ADC are all valid numbers, and would read as a negative signal."""
        if codes[0, 0].max() >> bits - 1:  # one row usually settles it
            return
        if (highest := int(codes.max())) in (2**b - 1 for b in range(1, bits)) and not codes.min():
            raise refuse(
                self.field,
                f"spans only 0 to {highest}, the negative half of a {bits}-bit ADC: "
                f"these look like {highest.bit_length()}-bit codes, which need {self.remedy}",
            )

    def _misfit(self, encoding: str, bits: int, step: Array | None) -> str:
        top, half = 2**bits - 1, 2 ** (bits - 1)
        spacing = 0 if step is None else step.mean()
        expected = {
            "offset": f"whole numbers from 0 to {top}",
            "twos_complement": f"whole numbers from {-half} to {half - 1}",
            "odd": f"odd numbers from {-top} to {top}",
            "levels": f"odd multiples of step/2, up to {top}, with step {spacing:.4g}",
        }[encoding]
        values = self.values
        low, high = float(values.min()), float(values.max())
        fractional = values.dtype.kind == "f" and bool((values != np.rint(values)).any())
        fits = [name for name in ENCODINGS if _decode(values, name, bits, step) is not None]
        finer = range(bits + 1, self.most_bits + 1)
        depths = [b for b in finer if _decode(values, encoding, b, step) is not None]
        own_step = np.array(2 * float(np.abs(values.astype(np.float32)).min()))
        if fits:
            cause = f"They fit encoding={' or '.join(fits)}"
        elif depths:
            cause = f"They fit a {depths[0]}-bit ADC, which needs {self.remedy}"
        elif own_step > 1e-12 and _decode(values, "levels", bits, own_step) is not None:
            cause = f"They fit encoding=levels with step={own_step:.4g}"
        else:
            cause = "They fit no encoding; full-resolution samples must be quantized first"
            cause += self.linear
        return (
            f"holds {'fractional ' * fractional}values from {low:.4g} to {high:.4g}, but "
            f"encoding={encoding} at {bits} bit(s) expects {expected}. {cause}"
        )


def _decode(values: Array, encoding: str, bits: int, step: Array | None) -> Array | None:
    """Offset codes, or None unless every value is one of the encoding's."""
    top = 2**bits - 1
    if encoding == "offset" and values.dtype == np.uint8:
        return values if values.max() <= top else None
    lowest = {"offset": 0, "twos_complement": -(top + 1) / 2}.get(encoding, -top / 2)
    unit = step if encoding == "levels" else np.array(2.0 if encoding == "odd" else 1.0)
    if unit is None:
        return None
    unit = np.broadcast_to(unit, len(values))[:, None, None, None]
    tolerance = LEVEL_TOLERANCE if encoding == "levels" else 0
    codes = np.empty(values.shape, np.uint8)
    # In pieces, so that the float64 temporaries stay small for any batch.
    blocks = max(1, CHUNK_VALUES // values[0].size)
    times = max(1, CHUNK_VALUES // (2 * values.shape[1]))
    for first in range(0, len(values), blocks):
        for start in range(0, values.shape[2], times):
            piece = np.s_[first : first + blocks, :, start : start + times]
            exact = values[piece] / unit[piece[0]] - lowest
            nearest = np.rint(exact).clip(0, top)
            if np.abs(exact - nearest).max() > tolerance:
                return None
            codes[piece] = nearest
    return codes
