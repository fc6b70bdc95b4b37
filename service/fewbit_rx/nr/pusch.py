"""A PUSCH slot as an OFDM frame. Each user has one layer, and the carrier starts at CRB 0."""

from dataclasses import dataclass

import numpy as np

from fewbit_rx.nr import dmrs, numerology
from fewbit_rx.nr.numerology import PRB, SYMBOLS
from fewbit_rx.nr.sequences import GROUPS, low_papr_sequence
from fewbit_rx.phy.frame import Frame


@dataclass(frozen=True, kw_only=True)
class Pusch:
    """The fields of `/pusch`, once `nr.rules.read_pusch` has checked them."""

    subcarrier_spacing_khz: int
    carrier_prbs: int
    fft_size: int
    carrier_hz: float
    slot_number: int
    cell_id: int
    first_prb: int
    prbs: int
    first_symbol: int
    symbol_count: int
    mapping_type: str
    dmrs_type_a_position: int
    dmrs_type: int
    dmrs_length: int
    dmrs_additional_position: int
    cdm_groups_without_data: int
    dmrs_scrambling_id: int
    n_scid: int
    dmrs_ports: tuple[int, ...]
    transform_precoding: bool

    @property
    def sample_rate(self) -> float:
        return 1e3 * self.subcarrier_spacing_khz * self.fft_size

    @property
    def slots_per_frame(self) -> int:
        return numerology.slots_per_frame(self.subcarrier_spacing_khz)

    def slot_samples(self, later: int = 0) -> int:
        """The length of the slot that comes so many after `slot_number`."""
        spacing, slot = self.subcarrier_spacing_khz, self.slot_number + later
        return int(np.sum(numerology.cyclic_prefixes(spacing, self.fft_size, slot) + self.fft_size))

    def frame(self, later: int = 0) -> Frame:
        """The allocation, in the slot that comes so many after `slot_number`."""
        slot, size = (self.slot_number + later) % self.slots_per_frame, self.fft_size
        subcarrier = np.arange(PRB * self.first_prb, PRB * (self.first_prb + self.prbs))
        positions = dmrs.positions(
            self.mapping_type,
            self.dmrs_length,
            self.dmrs_type_a_position if self.mapping_type == "A" else 0,
            self.dmrs_additional_position,
            self.symbol_count,
        )
        group, index = dmrs.subcarrier_layout(self.dmrs_type, subcarrier)
        if self.transform_precoding:
            sequence = low_papr_sequence(self.dmrs_scrambling_id % GROUPS, len(subcarrier) // 2)
            index = index - index[0]
        else:
            scrambling = (self.dmrs_scrambling_id, self.n_scid, index.max() + 1)
            sequence = dmrs.pseudo_random(slot, self.first_symbol + positions, *scrambling)
        covers = dmrs.covers(
            self.dmrs_type, self.dmrs_length, np.array(self.dmrs_ports), subcarrier
        )
        pilot = np.zeros((len(covers), self.symbol_count, len(subcarrier)), np.complex64)
        # The DMRS takes the power of the elements that stay empty (TS 38.214, table 6.2.2-1).
        boost = self.cdm_groups_without_data**0.5
        pilot[:, positions] = boost * covers[:, None] * sequence[..., index]
        data_mask = np.ones(pilot.shape[1:], bool)
        data_mask[positions] = group >= self.cdm_groups_without_data

        prefixes = numerology.cyclic_prefixes(self.subcarrier_spacing_khz, size, slot)
        starts = np.cumsum(prefixes + size) - size
        used = np.arange(SYMBOLS)[self.first_symbol :][: self.symbol_count]
        return Frame(
            size,
            prefixes[used],
            subcarrier - PRB // 2 * self.carrier_prbs,
            pilot,
            data_mask,
            numerology.carrier_phases(self.carrier_hz, self.sample_rate, starts[used]),
            self.transform_precoding,
            int((starts - prefixes)[used[0]]),
        )
