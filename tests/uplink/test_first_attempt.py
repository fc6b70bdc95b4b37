"""The cheap receiver that goes first: what it takes, and that it changes no result."""

import numpy as np
import pytest

from fewbit_rx import HarqBuffers, OfdmReceiver
from fewbit_rx.phy.arrays import complex_normal
from fewbit_rx.sim.schedule import simulate_slot
from fewbit_rx.uplink import slot_decoder
from fewbit_rx.uplink.first_attempt import FirstAttempt
from wideband import blocks_of

RX = OfdmReceiver.load()
WIDTH = {"carrier_prbs": 30, "slot_number": 7, "cell_id": 77}
CARRIER = WIDTH | {"fft_size": 512}
DMRS = {"dmrs_additional_position": 1}
SIDE_BY_SIDE = [
    DMRS | {"rnti": 9, "mcs": 14, "dmrs_ports": [0, 1], "prbs": 10},
    {"rnti": 2, "mcs": 9, "dmrs_ports": [2], "first_prb": 10, "prbs": 8},
    DMRS | {"rnti": 3, "mcs": 20, "dmrs_ports": [0], "first_prb": 18},
]
TOGETHER = [DMRS | {"rnti": 1 + n, "mcs": 8 + n, "dmrs_ports": [n]} for n in range(4)]


def send(grants, seed=0, **link):
    link = {"antennas": 8, "adc_bits": None, "snr_db": 12} | link
    return simulate_slot(np.random.default_rng(seed), CARRIER, grants, **link)


@pytest.fixture
def in_full(monkeypatch):
    """The rows that have reached the full receiver."""
    rows, full = [], slot_decoder._in_full

    def noting(attempter, slot, outputs):
        rows.extend(each.row for each in slot.scheduled)
        return full(attempter, slot, outputs)

    monkeypatch.setattr(slot_decoder, "_in_full", noting)
    return rows


def without_it(monkeypatch, **fields):
    with monkeypatch.context() as patch:
        patch.setattr(
            slot_decoder, "first_attempt", lambda _, slot, __: FirstAttempt((), [], slot.scheduled)
        )
        return RX.uplink(**fields)


@pytest.mark.parametrize("bits", [None, 1, 3])
def test_still_users_never_meet_the_full_receiver_and_measure_as_it_does(
    monkeypatch, in_full, bits
):
    grants, antennas = (TOGETHER, 32) if bits else (SIDE_BY_SIDE, 8)
    offsets, delays = np.resize([120, 0, -90, 30], len(grants)), np.resize([0, 0.6, 1], len(grants))
    link = {"antennas": antennas, "adc_bits": bits, "snr_db": 0 if bits else 12}
    sent = send(grants, cfo_hz=offsets, late_us=delays, **link)
    fields = CARRIER | {"y": sent.y, "adc_bits": bits} if bits else WIDTH | {"grid": sent.grid}
    fields |= {"grants": grants, "outputs": "antenna_db", "carrier_hz": 0}
    found = RX.uplink(**fields)
    assert not in_full
    assert blocks_of(found) == [each.block for each in sent.grants]
    wanted = without_it(monkeypatch, **fields)
    assert found.cfo_hz == pytest.approx(offsets, abs=25)
    for name, tolerance in {
        "sinr_db": 1,
        "power_db": 0.5,
        "timing_us": 0.1,
        "antenna_db": 1,
    }.items():
        assert getattr(found, name) == pytest.approx(getattr(wanted, name), abs=tolerance), name


def test_in_a_grid_only_the_grant_that_fails_pays_for_more(in_full):
    sent = send(SIDE_BY_SIDE, power_db=[0, -25, 0])
    found = RX.uplink(grid=sent.grid, grants=SIDE_BY_SIDE, **WIDTH)
    assert (in_full, found.crc_ok.tolist()) == ([1], [True, False, True])


def test_near_the_limit_it_loses_no_block_of_the_full_receiver(monkeypatch, in_full):
    decoded = []
    for seed, snr_db in enumerate(np.linspace(-12, -4, 12)):
        sent = send(TOGETHER, seed, antennas=16, adc_bits=2, snr_db=snr_db)
        fields = CARRIER | {"y": sent.y, "adc_bits": 2, "grants": TOGETHER, "explain": False}
        decoded.append(RX.uplink(**fields).crc_ok)
        assert (decoded[-1] >= without_it(monkeypatch, **fields).crc_ok).all()
    assert 0.2 < np.mean(decoded) < 0.9
    assert len(in_full) < 2 * np.size(decoded)


def test_an_interferer_goes_to_the_receiver_that_can_null_it(in_full):
    grants, rng = [DMRS | {"rnti": 1, "mcs": 2, "dmrs_ports": [0]}], np.random.default_rng(1)
    grid = send(grants).grid
    grid += 0.7 * complex_normal(rng, 8, 1, 1) * complex_normal(rng, *grid.shape[1:])
    found = RX.uplink(grid=grid, grants=grants, **WIDTH)
    assert in_full == [0]
    assert found.sinr_db[0] > 17  # without nulling, about 11


def test_its_soft_buffer_serves_a_retransmission_of_a_block_that_has_decoded(in_full):
    harq, grant = HarqBuffers(), SIDE_BY_SIDE[0]
    first = send([grant])
    assert harq.uplink(RX, grid=first.grid, grants=[grant], **WIDTH).crc_ok.all()
    assert not in_full
    again = send([grant], 1, snr_db=-8, blocks=[first.grants[0].block])
    assert not RX.uplink(grid=again.grid, grants=[grant], **WIDTH).crc_ok.any()
    found = harq.uplink(RX, grid=again.grid, grants=[grant | {"new_data": False}], **WIDTH)
    assert blocks_of(found) == [first.grants[0].block]


@pytest.mark.parametrize("grid", [0, 1e-30, 1])
def test_silence_and_a_constant_do_not_pass_for_the_block_of_zeros(grid):
    found = RX.uplink(grid=np.full((4, 14, 360), grid, "c8"), grants=SIDE_BY_SIDE, **WIDTH)
    assert not found.crc_ok.any()
