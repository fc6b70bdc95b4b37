"""Any legal schedule is received, whichever of its users are silent or weak."""

import numpy as np
import pytest

from fewbit_rx.errors import InvalidInputError
from fewbit_rx.nr.coding.codeword import Codeword
from fewbit_rx.nr.rules import read_carrier, read_grant
from wideband import scheduled, wideband

CARRIER = read_carrier(carrier_prbs=12, fft_size=256)
POWERS_DB = (0, 0, -15, -25, -np.inf)


def legal_grant(rng, rnti, ports):
    def any_of(*values):
        return values[rng.integers(len(values))]

    while True:
        keys = {
            "rnti": rnti,
            "mcs": any_of(*range(28)),
            "mcs_table": any_of(1, 2, 3),
            "dmrs_ports": ports,
            "first_prb": any_of(*range(12)),
            "prbs": any_of(*range(1, 13)),
            "mapping_type": any_of("A", "B"),
            "first_symbol": any_of(0, 0, 2, 7),
            "symbol_count": any_of(*range(2, 15)),
            "dmrs_additional_position": any_of(0, 1, 2, 3),
            "transform_precoding": any_of(False, False, True),
            "pi2bpsk": any_of(False, False, True),
            "rv": any_of(0, 0, 0, 2, 3),
            "uci_only": any_of(False, False, True),
            "harq_ack_bits": any_of(0, 0, 1, 2, 5, 14),
            "csi1_bits": any_of(0, 0, 4, 20),
            "csi2_bits": any_of(0, 0, 0, 1, 13),
        }
        try:
            _ = Codeword(read_grant(keys, CARRIER)).multiplex
        except InvalidInputError:
            continue
        return keys


@pytest.mark.parametrize("seed", range(120))
def test_every_grant_gets_a_finite_result_and_no_block_is_wrong(seed):
    rng = np.random.default_rng(seed)
    ports = np.split(rng.permutation(4), np.flatnonzero(rng.random(3) < 0.7) + 1)
    grants = [legal_grant(rng, rnti, own.tolist()) for rnti, own in enumerate(ports, 1)]
    power_db = rng.choice(POWERS_DB, len(grants))
    link = {"adc_bits": (1, 2, 4, None)[seed % 4], "antennas": 8, "power_db": power_db}
    sent, fields = scheduled(grants, seed=seed, snr_db=15, **link)
    found = wideband().uplink(sent.y, outputs="llr,equalized,soft_buffers", **fields)
    for name, value in found.fields().items():
        if isinstance(value, np.ndarray):
            assert len(value) == len(grants), name
            assert np.isfinite(value).all(), name
    for row, own in enumerate(sent.grants):
        assert found.transport_block(row) in (None, own.block)
    assert not found.crc_ok[power_db == -np.inf].any()
