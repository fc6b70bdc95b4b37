"""The few bits that a slot is received through: an ADC's, or the fronthaul's mantissas.

Either takes samples or a grid, and gives the fields of a call.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fewbit_rx.nr.carrier import Carrier
from fewbit_rx.nr.numerology import FRAME_SECONDS, PRB, SYMBOLS
from fewbit_rx.nr.rules import read_carrier
from fewbit_rx.phy import block_float
from fewbit_rx.phy.arrays import Array, from_pairs, to_pairs
from fewbit_rx.recordings.codes import Requantizer, converter
from fewbit_rx.recordings.nr.pipeline import Slot, Transmission
from fewbit_rx.recordings.values import zero_level
from fewbit_rx.runtime.inputs.packed import LINEAR

FULL_BITS = block_float.WORD_BITS  # of I or Q at full resolution, for a bit rate


@dataclass(frozen=True)
class Adc:
    bits: int | None  # None at full resolution
    encoding: str
    convert: Callable[[Array], Array] | None = None
    column, label = "adc_bits", "ADC bits"

    @classmethod
    def of(cls, sample: Array, bits: int | None, encoding: str, requantize: bool) -> "Adc":
        """For a recording whose values are like the flat `sample`."""
        if bits is None:
            zero = np.float32(zero_level(sample))
            return cls(None, LINEAR, lambda values: values.astype(np.float32) - zero)
        convert = converter(sample, bits, encoding, requantize, "adc_bits")
        return cls(bits, "offset" if convert else encoding, convert)

    @classmethod
    def for_grids(cls, bits: int | None) -> "Adc":
        return cls(None, LINEAR) if bits is None else cls(bits, "offset", Requantizer(bits, 0))

    def fields(self, slot: Slot, sent: Sequence[Transmission]) -> dict[str, Any]:
        """A grid is modulated first. Gain control looks at the symbols that are in use."""
        carrier, y = read_carrier(**slot.carrier), slot.values[None]
        grid = carrier.whole_grid()
        if slot.is_grid:
            # The grid holds any phase compensation that is stated.
            y = to_pairs(grid.modulate(slot.values * grid.known_phases.conj()[:, None]))[None]
        if isinstance(self.convert, Requantizer) and (not slot.is_grid or y.any()):
            is_used = np.zeros(SYMBOLS, bool)
            for each in sent:
                is_used[each.grant.symbols if each.grant else slice(0)] = True
            y = self.convert(y, is_used.repeat(grid.prefixes + grid.fft_size))
        elif isinstance(self.convert, Requantizer):  # an empty grid has no gain to control
            return slot.carrier | {"y": y, "encoding": LINEAR}
        elif self.convert:
            y = self.convert(y)
        return slot.carrier | {"y": y, "adc_bits": self.bits, "encoding": self.encoding}

    def bit_rate(self, carrier: Carrier, antennas: int) -> float:
        return 2 * (self.bits or FULL_BITS) * antennas * carrier.sample_rate


@dataclass(frozen=True)
class Fronthaul:
    bits: int | None  # of a mantissa; None leaves the grid as it is
    adc: Adc | None = None  # of full resolution, for a recording of samples
    column, label = "fronthaul_bits", "mantissa bits"

    def fields(self, slot: Slot, sent: Sequence[Transmission]) -> dict[str, Any]:
        carrier, grid = slot.carrier, slot.values
        if self.adc:
            analog = from_pairs(self.adc.fields(slot, sent)["y"][0])
            grid = read_carrier(**carrier).whole_grid().spectra(analog)
            undone = None if carrier["carrier_hz"] is None else 0
            carrier = carrier | {"carrier_hz": undone, "carrier_offset_hz": 0}
        if self.bits is None:
            return carrier | dict(slot.mantissas or {"grid": grid})
        mantissas, exponents = block_float.compress(grid, self.bits)
        return carrier | {"grid": mantissas, "exponents": exponents, "mantissa_bits": self.bits}

    def bit_rate(self, carrier: Carrier, antennas: int) -> float:
        """While every PRB is sent, without the packets' headers."""
        in_prb = 2 * PRB * (self.bits or FULL_BITS) + block_float.EXPONENT_BITS * bool(self.bits)
        symbols_a_second = SYMBOLS * carrier.slots_per_frame / FRAME_SECONDS
        return in_prb * carrier.carrier_prbs * antennas * symbols_a_second


Quantizer = Adc | Fronthaul
