"""The elements of a slot that a PUSCH takes, and its DMRS on them (TS 38.211, 6.4.1.1)."""

from dataclasses import dataclass

import numpy as np

from fewbit_rx.nr import dmrs
from fewbit_rx.nr.carrier import MAX_PRBS, Carrier
from fewbit_rx.nr.fields import declare
from fewbit_rx.nr.numerology import PRB, SYMBOLS
from fewbit_rx.phy.arrays import Array

DMRS_IDENTITIES = range(1 << 16)


@dataclass(frozen=True, kw_only=True)
class Resources:
    """`rules.check_resources` settles the defaults that follow from the carrier."""

    dmrs_ports: tuple[int, ...] = declare("One for each layer, from 0, such as 0,1,2,3.")
    first_prb: int = declare("Of the allocation.", range(MAX_PRBS), 0)
    prbs: int = declare("By default, all from first_prb on.", range(1, MAX_PRBS + 1), None)
    first_symbol: int = declare("Of the allocation.", range(SYMBOLS), 0)
    symbol_count: int = declare(
        "By default, all from first_symbol on.", range(1, SYMBOLS + 1), None
    )
    mapping_type: str = declare("Whether the DMRS counts from the slot's start.", ("A", "B"), "A")
    dmrs_type_a_position: int = declare("The first DMRS symbol of mapping type A.", (2, 3), 2)
    dmrs_type: int = declare("The DMRS's configuration type.", (1, 2), 1)
    dmrs_length: int = declare("Symbols at each DMRS position.", (1, 2), 1)
    dmrs_additional_position: int = declare("DMRS positions after the first.", range(4), 0)
    cdm_groups_without_data: int = declare("1 or 2; also 3 for dmrs_type 2.", (1, 2, 3), 2)
    dmrs_scrambling_id: int | tuple[int, ...] = declare(
        "By default, cell_id. A pair is for n_SCID 0 and 1.", DMRS_IDENTITIES, None
    )
    n_scid: int = declare("Chooses between two DMRS sequences.", (0, 1), 0)
    dmrs_r16: bool = declare("dmrs-Uplink: each CDM group has its own sequence.", default=False)
    transform_precoding: bool = declare("DFT-spread OFDM.", default=False)
    dmrs_hopping: str = declare("Of the DMRS with transform precoding.", dmrs.HOPPING, "neither")

    @property
    def symbols(self) -> slice:
        return slice(self.first_symbol, self.first_symbol + self.symbol_count)

    @property
    def subcarriers(self) -> Array:
        """Counted from the carrier's first."""
        return np.arange(PRB * self.first_prb, PRB * (self.first_prb + self.prbs))

    @property
    def dmrs_positions(self) -> Array:
        """[positions, dmrs_length], counted from the allocation's first symbol."""
        first = self.dmrs_type_a_position if self.mapping_type == "A" else 0
        further = (self.dmrs_additional_position, self.symbol_count)
        return dmrs.positions(self.mapping_type, self.dmrs_length, first, *further)

    @property
    def dmrs_symbol_numbers(self) -> tuple[int, ...]:
        """The same, counted in the slot."""
        return tuple([self.first_symbol + each for each in self.dmrs_positions.ravel().tolist()])

    @property
    def data_elements(self) -> int:
        """Of one layer. Each CDM group takes an equal share of a DMRS symbol."""
        empty = PRB // dmrs.CDM_GROUPS[self.dmrs_type] * self.cdm_groups_without_data
        return self.prbs * (PRB * self.symbol_count - empty * self.dmrs_positions.size)

    def shares_prbs(self, other: "Resources") -> bool:
        stop = min(self.first_prb + self.prbs, other.first_prb + other.prbs)
        return max(self.first_prb, other.first_prb) < stop

    def dmrs_identity(self, cdm_group: int) -> int:
        """With dmrs_r16, CDM group 1 takes the other n_SCID, and its identity (6.4.1.1.1.1)."""
        stated = self.dmrs_scrambling_id
        return stated[self.n_scid ^ cdm_group % 2] if isinstance(stated, tuple) else stated

    def data_mask(self) -> Array:
        """bool [symbols, subcarriers] of the allocation."""
        group = dmrs.subcarrier_layout(self.dmrs_type, self.subcarriers)[0]
        mask = np.ones((self.symbol_count, len(group)), bool)
        mask[self.dmrs_positions] = group >= self.cdm_groups_without_data
        return mask

    def pilot(self, carrier: Carrier) -> Array:
        """complex64 [ports, symbols, subcarriers] of the allocation, beside data of power 1."""
        ports, subcarriers = np.array(self.dmrs_ports), self.subcarriers
        groups = dmrs.cdm_group(self.dmrs_type, ports) if self.dmrs_r16 else np.zeros(1, int)
        identities = np.array([self.dmrs_identity(group) for group in groups.tolist()])
        sequence = self.dmrs_sequence(carrier, identities, groups[:, None, None])
        covers = dmrs.covers(self.dmrs_type, self.dmrs_length, ports, subcarriers)
        pilot = np.zeros((len(ports), self.symbol_count, len(subcarriers)), np.complex64)
        # The DMRS takes the power of the elements that stay empty (TS 38.214, table 6.2.2-1).
        boost = self.cdm_groups_without_data**0.5
        pilot[:, self.dmrs_positions] = boost * covers[:, None] * sequence
        return pilot

    def slot_pilot(self, carrier: Carrier) -> Array:
        """The same on all symbols of the slot."""
        pilot = np.zeros((len(self.dmrs_ports), SYMBOLS, PRB * self.prbs), np.complex64)
        pilot[:, self.symbols] = self.pilot(carrier)
        return pilot

    def dmrs_sequence(self, carrier: Carrier, identities: Array, cdm_group: int | Array) -> Array:
        """r(n) on each subcarrier, for some scrambling identities: [I, positions, length, F]."""
        symbols, slot = self.first_symbol + self.dmrs_positions, carrier.slot_number
        common = self.subcarriers + PRB * carrier.first_crb
        index = dmrs.subcarrier_layout(self.dmrs_type, common)[1]
        if not self.transform_precoding:
            scrambling = (
                identities[:, None, None],
                self.n_scid,
                range(index[0], index.max() + 1),
                cdm_group,
            )
            return dmrs.pseudo_random(slot, symbols, *scrambling)[..., index - index[0]]
        options = (self.dmrs_hopping, len(index) // 2)
        sequences = np.stack([dmrs.low_papr(slot, symbols, n, *options) for n in identities])
        return sequences[..., index - index[0]]
