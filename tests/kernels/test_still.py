"""The first attempt's kernels against their NumPy twin, and their refusals."""

import numpy as np
import pytest

from fewbit_rx import OfdmReceiver, kernels
from fewbit_rx.ofdm.native import KernelGridSteps
from fewbit_rx.ofdm.tuning import read_tunings, tuning_file
from fewbit_rx.runtime.slicing import Runner
from fewbit_rx.sim.schedule import simulate_slot
from fewbit_rx.uplink import first_attempt, slot_decoder
from support import distance

DMRS = {"dmrs_additional_position": 1}
DOUBLE = DMRS | {"dmrs_length": 2, "first_prb": 2}
SHORT = {"mapping_type": "B", "first_symbol": 3, "symbol_count": 7, "n_scid": 1}
# the carrier's PRBs, antennas, ADC bits, the SNR, and the grants
SLOTS = {
    "four layers": (5, 7, None, 22, [DMRS | {"mcs": 12, "dmrs_ports": [0, 1, 2, 3]}]),
    "two bands": (31, 3, None, 30, [DMRS | {"mcs": 22, "mcs_table": 2, "dmrs_ports": [1]}]),
    "side by side": (
        9,
        5,
        None,
        15,
        [
            {"mcs": 1, "prbs": 1, "dmrs_ports": [0], "dmrs_additional_position": 3},
            SHORT | {"mcs": 17, "first_prb": 1, "prbs": 3, "dmrs_ports": [0, 2, 3]},
            DMRS | {"mcs": 3, "first_prb": 4, "dmrs_ports": [3], "rv": 3, "tb_size_lbrm": 2000},
        ],
    ),
    "one bit": (12, 19, 1, 0, [DMRS | {"mcs": 5, "dmrs_ports": [n]} for n in range(3)]),
    "six ports": (12, 24, 3, 8, [DOUBLE | {"mcs": 11, "dmrs_ports": [n, n + 4]} for n in range(3)]),
    "one needs the other cancelled": (
        26,
        4,
        None,
        14,
        [DMRS | {"mcs": mcs, "dmrs_ports": [n, n + 1]} for n, mcs in ((0, 22), (2, 4))],
    ),
}


def fields_of(name):
    prbs, antennas, bits, snr_db, grants = SLOTS[name]
    carrier = {"carrier_prbs": prbs, "fft_size": 512, "slot_number": 13, "first_crb": 5}
    carrier |= {"carrier_hz": 3.5e9}
    grants = [each | {"rnti": 1000 + row} for row, each in enumerate(grants)]
    link = {"antennas": antennas, "adc_bits": bits, "snr_db": snr_db, "cfo_hz": 60, "late_us": 0.3}
    sent = simulate_slot(np.random.default_rng(0), carrier, grants, **link)
    received = {"y": sent.y, "adc_bits": bits} if bits else {"grid": sent.grid, "carrier_hz": 0}
    return carrier | received | {"grants": grants, "outputs": "soft_buffers,antenna_db"}, sent


def on_kernels(code, threads=1):
    return OfdmReceiver(read_tunings(tuning_file(None)), KernelGridSteps(code), Runner(threads))


@pytest.mark.parametrize("name", SLOTS)
def test_the_kernels_find_what_the_twin_does(monkeypatch, instruction_set, name):
    monkeypatch.delattr(slot_decoder, "_in_full")
    fields, sent = fields_of(name)
    wanted = OfdmReceiver.load(backend="onnx").uplink(**fields)
    found = on_kernels(kernels.load(instruction_set)).uplink(**fields)
    for reply in (wanted, found):
        assert [reply.transport_block(n) for n in range(len(sent.grants))] == [
            each.block for each in sent.grants
        ]
    tolerances = {"sinr_db": 0.05, "power_db": 0.02, "cfo_hz": 1, "timing_us": 0.005}
    for field, tolerance in (tolerances | {"antenna_db": 0.02}).items():
        assert getattr(found, field) == pytest.approx(getattr(wanted, field), abs=tolerance), field
    assert distance(found.soft_buffers.astype(float), wanted.soft_buffers.astype(float)) < 0.01


@pytest.mark.parametrize(
    ("spoil_place", "spoil_grant", "words"),
    [
        ({"first_prb": 1}, {}, "within the slot"),
        ({"symbol_count": 15}, {}, "within the slot"),
        ({"positions": (11, 2)}, {}, "must ascend"),
        ({"positions": (2,), "symbol_count": 13}, {}, "spare port"),
        ({"dmrs_length": 3}, {}, "one of the standard's"),
        ({"prbs": 4}, {}, "among those sent"),
        ({}, {"ports": (0, 1, 2, 2)}, "a port of its own"),
        ({}, {"ports": (0, 1, 2, 4)}, "a port of its own"),
        ({}, {"row": 1}, "needs a row"),
        ({}, {"words": np.zeros((1, 8), np.int16)}, "words must have shape"),
    ],
)
def test_an_allocation_that_does_not_fit_is_refused(monkeypatch, spoil_place, spoil_grant, words):
    def spoilt(attempter, slot, allocations, *out):
        ((place, (grant,)),) = allocations
        wrong = [(place._replace(**spoil_place), [grant._replace(**spoil_grant)])]
        return receive(attempter, slot, wrong, *out)

    receive = first_attempt._receive
    monkeypatch.setattr(first_attempt, "_receive", spoilt)
    with pytest.raises(ValueError, match=words):
        on_kernels(kernels.load()).uplink(**fields_of("four layers")[0])


@pytest.mark.parametrize("backend", ["native", "onnx"])
def test_without_rounds_nobody_is_cancelled(backend):
    fields = fields_of("one needs the other cancelled")[0]
    found = OfdmReceiver.load(backend=backend).uplink(**fields, rounds=0, explain=False)
    assert found.crc_ok.tolist() == [False, True]
