"""An NR carrier as it is sampled, and the slot that is being received."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from fewbit_rx.nr import numerology
from fewbit_rx.nr.fields import changed, declare
from fewbit_rx.nr.numerology import FFT_UNIT, PRB, SPACINGS_KHZ
from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.frame import MAX_FFT_SIZE, Grid
from fewbit_rx.runtime.inputs.checks import one_of, refuse

MAX_PRBS, CELL_IDS = 275, 1008
MOST_CRBS = 8 * MAX_PRBS  # TS 38.331, SCS-SpecificCarrier
CARRIER_RANGE_HZ = (1e6, 1e12)  # less is surely in another unit
MOST_OCCUPIED = 0.85  # of an FFT, by the carrier (TS 38.104, annex B.5)
MOST_SLOTS = numerology.slots_per_frame(max(SPACINGS_KHZ))


@dataclass(frozen=True, kw_only=True)
class Carrier:
    subcarrier_spacing_khz: int = declare("15, 30, 60 or 120.", SPACINGS_KHZ, 30)
    carrier_prbs: int = declare("The carrier's width.", range(1, MAX_PRBS + 1))
    dc_subcarrier: int | None = declare(
        "The subcarrier at 0 Hz; by default the middle one.", range(PRB * MAX_PRBS), None
    )
    first_crb: int = declare(
        "The common resource block at which it starts: offsetToCarrier.", range(MOST_CRBS), 0
    )
    fft_size: int = declare("Samples in a symbol, without its prefix.", range(1, MAX_FFT_SIZE + 1))
    carrier_hz: float | None = declare(
        "For phase compensation (TS 38.211, 5.4); 0 for none. By default it is measured.",
        default=None,
    )
    carrier_offset_hz: float = declare(
        "A frequency offset of all users, which is removed after the ADC.", default=0.0
    )
    slot_number: int = declare("The first slot's number in its frame.", range(MOST_SLOTS), 0)
    cell_id: int = declare("The physical cell identity.", range(CELL_IDS), 1)

    @property
    def sample_rate(self) -> float:
        return 1e3 * self.subcarrier_spacing_khz * self.fft_size

    @property
    def first_bin(self) -> int:
        """The signed FFT bin of its first subcarrier."""
        return -(PRB // 2 * self.carrier_prbs if self.dc_subcarrier is None else self.dc_subcarrier)

    @property
    def reach(self) -> int:
        """The bins that it takes on its wider side of 0 Hz."""
        return max(-self.first_bin, PRB * self.carrier_prbs + self.first_bin)

    @property
    def slots_per_frame(self) -> int:
        return numerology.slots_per_frame(self.subcarrier_spacing_khz)

    def later(self, slots: int) -> Self:
        """The same, so many slots on."""
        number = (self.slot_number + slots) % self.slots_per_frame
        return self if number == self.slot_number else changed(self, slot_number=number)

    def slot_samples(self, later: int = 0) -> int:
        """The length of the slot that comes so many after `slot_number`."""
        slot = (self.slot_number + later) % self.slots_per_frame
        return numerology.slot_length(self.subcarrier_spacing_khz, self.fft_size, slot)

    def whole_grid(self) -> Grid:
        return self.grid(slice(None), np.arange(PRB * self.carrier_prbs))

    def grid(self, symbols: slice, subcarriers: Array) -> Grid:
        """Where some of the slot's symbols and of the carrier's subcarriers lie in the samples."""
        spacing, size = self.subcarrier_spacing_khz, self.fft_size
        prefixes = numerology.cyclic_prefixes(spacing, size, self.slot_number)
        starts, prefixes = (np.cumsum(prefixes + size) - size)[symbols], prefixes[symbols]
        hertz = (self.carrier_hz or 0) - self.carrier_offset_hz
        return Grid(
            size,
            prefixes,
            subcarriers + self.first_bin,
            phases=numerology.carrier_phases(hertz, self.sample_rate, starts),
            first_sample=int(starts[0] - prefixes[0]),
            carrier_offset=self.carrier_offset_hz * size / self.sample_rate,
        )


CARRIER_FIELDS = tuple(each.name for each in fields(Carrier))


def usual_fft_size(carrier: Carrier) -> int:
    """For a grid, which has no FFT of its own, but counts its delays in samples."""
    return max(FFT_UNIT, 1 << int(2 * carrier.reach / MOST_OCCUPIED).bit_length())


def check_carrier(carrier: Carrier) -> None:
    """What its fields must satisfy together."""
    size, prbs, hertz = carrier.fft_size, carrier.carrier_prbs, carrier.carrier_hz
    if size < PRB * prbs:
        raise refuse("fft_size", f"is {size}, too few for {prbs} PRBs of {PRB} subcarriers")
    if carrier.dc_subcarrier is not None:
        one_of("dc_subcarrier", carrier.dc_subcarrier, range(PRB * prbs))
        if size < 2 * carrier.reach:
            raise refuse("fft_size", f"is {size}, but this dc_subcarrier needs {2 * carrier.reach}")
    if size % FFT_UNIT:
        raise refuse(
            "fft_size",
            f"is {size}; expected a multiple of {FFT_UNIT}, for which the cyclic prefixes are "
            "whole samples",
        )
    if hertz and not CARRIER_RANGE_HZ[0] <= hertz <= CARRIER_RANGE_HZ[1]:
        raise refuse("carrier_hz", f"is {hertz:g}; expected hertz, such as 3.5e9, or 0 for none")
    if abs(offset := carrier.carrier_offset_hz) > carrier.sample_rate / 2:
        raise refuse("carrier_offset_hz", f"is {offset:g}, more than half of the sample rate")
    one_of("slot_number", carrier.slot_number, range(carrier.slots_per_frame))
