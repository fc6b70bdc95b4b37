"""A PUSCH slot as an OFDM frame: every user has one layer, on the same resources."""

from dataclasses import dataclass, fields

from fewbit_rx.nr.carrier import Carrier
from fewbit_rx.nr.resources import Resources
from fewbit_rx.phy.frame import Frame


@dataclass(frozen=True, kw_only=True)
class Pusch(Resources, Carrier):
    """The fields of `/pusch`, once `rules.read_pusch` has checked them."""

    @classmethod
    def of(cls, carrier: Carrier, resources: Resources) -> "Pusch":
        parts = ((carrier, Carrier), (resources, Resources))
        return cls(**{f.name: getattr(part, f.name) for part, kind in parts for f in fields(kind)})

    def frame(self, later: int = 0) -> Frame:
        """The allocation, in the slot that comes so many after `slot_number`."""
        carrier = self.later(later)
        grid = carrier.grid(self.symbols, self.subcarriers)
        return Frame(
            grid.fft_size,
            grid.prefixes,
            grid.subcarriers,
            self.pilot(carrier),
            self.data_mask(),
            self.transform_precoding,
            phases=grid.phases,
            first_sample=grid.first_sample,
            carrier_offset=grid.carrier_offset,
        )
