"""One user's PUSCH in one slot, as the scheduler has granted it."""

from dataclasses import dataclass

from fewbit_rx.nr import mcs as mcs_tables
from fewbit_rx.nr.carrier import MAX_PRBS
from fewbit_rx.nr.fields import declare
from fewbit_rx.nr.resources import Resources

MOST_LAYERS = 4
MOST_CONTROL_BITS = 1706  # TS 38.212, 5.2.1
HIGHEST_SCHEME = 8, 948 / 1024  # the bits on a symbol and the rate of table 2's last row
LARGEST_BLOCK = mcs_tables.block_size(
    mcs_tables.MOST_COUNTED_ELEMENTS, MAX_PRBS, MOST_LAYERS, *HIGHEST_SCHEME
)
BLOCK_SIZES = range(mcs_tables.SHORT_SIZES[0], LARGEST_BLOCK + 1)
CONTROL_BITS = range(MOST_CONTROL_BITS + 1)

ORDERS = {"pi2bpsk": 1, "qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}  # bits on a symbol
X_OVERHEADS = (0, 6, 12, 18)
RNTIS = range(1 << 16)
# By their indices (TS 38.213, tables 9.3-1 and 9.3-2).
ACK_BETAS = (1, 2, 2.5, 3.125, 4, 5, 6.25, 8, 10, 12.625, 15.875, 20, 31, 50, 80, 126)
CSI_BETAS = (
    1.125, 1.25, 1.375, 1.625, 1.75, 2, 2.25, 2.5, 2.875, 3.125, 3.5, 4, 5, 6.25, 8, 10, 12.625,
    15.875, 20,
)  # fmt: skip
BETAS = {"beta_harq_ack": ACK_BETAS, "beta_csi1": CSI_BETAS, "beta_csi2": CSI_BETAS}


@dataclass(frozen=True, kw_only=True)
class Grant(Resources):
    """`rules.read_grant` checks its fields together, and settles their defaults."""

    dmrs_additional_position: int = declare(
        "DMRS positions after the first. By default they are found.", range(4), None
    )
    dmrs_symbols: tuple[int, ...] | None = declare(
        "Their numbers in the slot, in place of the four keys that place the DMRS.", default=None
    )
    rnti: int = declare("The identity that scrambles the user's data.", RNTIS)
    mcs: int | None = declare("The row of the MCS table (TS 38.214, 6.1.4.1).", range(32), None)
    mcs_table: int = declare("1 for 64-QAM, 2 for 256-QAM, 3 for low rates.", (1, 2, 3), 1)
    modulation: str | None = declare("In place of mcs, with tb_size or code_rate.", ORDERS, None)
    code_rate: float | None = declare("The target code rate, below 1.", default=None)
    pi2bpsk: bool = declare("tp-pi2BPSK: the lowest rows are π/2-BPSK.", default=False)
    data_scrambling_id: int = declare("By default, cell_id.", range(1024), None)
    x_overhead: int = declare("xOverhead, for the block's size.", X_OVERHEADS, 0)
    rv: int = declare("The redundancy version.", range(4), 0)
    tb_size: int | None = declare("In bits. By default it follows from the MCS.", BLOCK_SIZES, None)
    base_graph: int | None = declare("By default it follows from the MCS.", (1, 2), None)
    tb_size_lbrm: int | None = declare(
        "TBS_LBRM, which turns limited-buffer rate matching on.", range(1, 1 << 31), None
    )
    harq_ack_bits: int = declare("HARQ-ACK bits on the PUSCH.", CONTROL_BITS, 0)
    csi1_bits: int = declare("Bits of CSI part 1.", CONTROL_BITS, 0)
    csi2_bits: int = declare("Bits of CSI part 2.", CONTROL_BITS, 0)
    beta_harq_ack: float = declare("The beta offset itself, not its index.", default=20.0)
    beta_csi1: float = declare("The same for CSI part 1.", default=6.25)
    beta_csi2: float = declare("The same for CSI part 2.", default=6.25)
    uci_scaling: float = declare("The largest share of the elements for control.", default=1.0)
    uci_only: bool = declare("There is no transport block.", default=False)

    @property
    def layers(self) -> int:
        return len(self.dmrs_ports)

    @property
    def scheme(self) -> mcs_tables.Scheme:
        if self.mcs is None:
            rate = self.code_rate and mcs_tables.tabled_rate(self.code_rate)
            return mcs_tables.Scheme(ORDERS[self.modulation or ""], rate or None)
        return mcs_tables.scheme(self.mcs_table, self.mcs, self.transform_precoding, self.pi2bpsk)

    @property
    def control_bits(self) -> tuple[int, int, int]:
        return self.harq_ack_bits, self.csi1_bits, self.csi2_bits
