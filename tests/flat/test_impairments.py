"""Coloured noise and radio faults, which `receive` learns and removes."""

from dataclasses import replace

import numpy as np
import pytest

from fewbit_rx import Client, pack_codes
from fewbit_rx.phy.adc import default_step
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.runtime import slicing
from fewbit_training.channels import few_path, spread_power
from support import ber, distance, impaired, llr_scale, nmse_db, receiver_of, uplink

EACH = np.array([1e-3, -8e-4, 4e-4, 0, -1e-3, 2e-4, 6e-4, -3e-4])
LINKS = [("k4-b1", 0, "qpsk", 32), ("k4-b3", 3, "16qam", 32), ("k8-b2", 3, "16qam", 64)]


def receive(model, sent, backend=None, **options):
    modulation = list(CONSTELLATIONS)[sent.bits.shape[-1] // 2 - 1]
    options = {"modulation": modulation, "outputs": "bits,llr,sinr_db,cfo", **options}
    return receiver_of(model, backend=backend).receive(sent.y_pilot, sent.y_data, **options)


@pytest.mark.parametrize(("model", "snr_db", "modulation", "antennas"), LINKS)
@pytest.mark.parametrize("fault", ["dc", "common", "each", "interference", "all"])
def test_a_fault_costs_little_once_it_is_learned(model, snr_db, modulation, antennas, fault):
    each = EACH[: receiver_of(model).users]
    faults = {
        "dc": {"dc_dbc": -6},
        "common": {"cfo": -1e-3},
        "each": {"cfo": each},
        "interference": {"interference_db": 3},
        "all": {"dc_dbc": -12, "cfo": each, "interference_db": -3},
    }[fault]
    clean, sent = (
        impaired(model, snr_db, modulation, antennas=antennas, **f) for f in ({}, faults)
    )
    found, blind = receive(model, sent), receive(model, sent, impairments="none")
    # One bit itself loses by whatever adds to its input, even if that is known.
    most = 8 if model.endswith("b1") else 3
    assert ber(found.bits, sent) < most * ber(receive(model, clean).bits, clean)
    assert ber(blind.bits, sent) > 3 * ber(found.bits, sent)
    assert nmse_db(found.h, sent) < -10
    assert 0.65 < llr_scale(found.llr, sent.bits) < 1.5
    assert abs(found.cfo - faults.get("cfo", 0)).max() < 2.5e-4
    assert found.warnings == []


def test_both_back_ends_and_the_client_agree(server):
    sent = impaired("k4-b2", 5, "16qam", blocks=3, dc_dbc=-8, cfo=EACH[:4], interference_db=5)
    wanted = receive("k4-b2", sent)
    assert np.mean(receive("k4-b2", sent, "onnx").bits != wanted.bits) < 0.002
    options = {"modulation": "16qam", "encoding": "packed", "outputs": "packed_bits,sinr_db,cfo"}
    with Client(server.url, "k4-b2", max_request_bytes=4000) as client:
        found = client.receive(*(pack_codes(y, 2) for y in (sent.y_pilot, sent.y_data)), **options)
    assert np.mean(np.unpackbits(found.packed_bits) != wanted.bits.ravel()) < 0.001
    assert np.allclose(found.cfo, wanted.cfo, atol=1e-5)
    assert np.allclose(found.sinr_db, wanted.sinr_db, atol=0.1)


def test_only_the_faulty_blocks_change():
    clean, faulty = (impaired("k4-b2", 5, "16qam", **f) for f in ({}, {"dc_dbc": -6}))
    wanted = receive("k4-b2", clean, impairments="none")
    clean.y_pilot[5], clean.y_data[5] = faulty.y_pilot[5], faulty.y_data[5]
    found = receive("k4-b2", clean)
    assert np.array_equal(np.delete(found.llr, 5, 0), np.delete(wanted.llr, 5, 0))
    assert np.mean(found.bits[5] != clean.bits[5]) < 0.015
    assert found.snr_db[5] == pytest.approx(5, abs=1.5)


@pytest.mark.parametrize("cfo", [EACH[:3], 2e-5])
@pytest.mark.parametrize("pilot_length", [15, 700])
def test_offsets_hold_to_the_end_of_a_long_block(cfo, pilot_length):
    bits = np.random.default_rng(0).integers(2, size=(3, pilot_length, 2))
    pilot = CONSTELLATIONS["qpsk"].modulate(bits)
    sent = impaired("k4-b3", 8, "16qam", blocks=1, symbols=12_001, pilot=pilot, cfo=cfo)
    found = receive("k4-b3", sent, pilot=pilot)
    assert ber(found.bits, sent) < 3e-4
    assert abs(found.cfo - cfo).max() < 2e-6
    assert nmse_db(found.h, sent) < -20


def test_noisy_antennas_count_less():
    sent = impaired("k4-b3", 0, "16qam", noise_spread_db=7)
    blind = receive("k4-b3", sent, impairments="none")
    assert ber(receive("k4-b3", sent).bits, sent) < 0.3 * ber(blind.bits, sent)


@pytest.mark.parametrize(("model", "snr_db"), [("k4-b1", 15), ("k8-b2", 5), ("k8-b4", 0)])
def test_white_noise_costs_nothing(model, snr_db):
    rng = np.random.default_rng(0)
    h = spread_power(rng, few_path(rng, 40, 32, receiver_of(model).users), 6)
    sent = uplink(model, snr_db, "16qam", symbols=168, h=h)
    plain = ber(receive(model, sent, impairments="none").bits, sent)
    assert ber(receive(model, sent).bits, sent) <= 1.01 * plain


@pytest.mark.parametrize("faults", [{}, {"dc_dbc": -10}])
def test_sinr_is_each_users_array_gain_over_the_noise(faults):
    """Four bits at 0 dB add little to the noise, and the other users are taken out."""
    sent = impaired("k8-b4", 0, "qpsk", antennas=64, **faults)
    found, gains = receive("k8-b4", sent), np.sum(abs(sent.h) ** 2, axis=1)
    errors = found.sinr_db - 10 * np.log10(gains / 1.11)
    assert abs(errors.mean()) < 0.6
    assert errors.std() < 0.7


def test_a_small_offset_is_reported_without_the_loop():
    sent = impaired("k4-b3", 15, "qpsk", blocks=16, cfo=3e-5)
    assert receive("k4-b3", sent, impairments="none").cfo.mean() == pytest.approx(3e-5, rel=0.25)


def test_blocks_are_tracked_alike_in_every_slice(monkeypatch):
    sent = impaired("k4-b2", 5, "16qam", blocks=6, dc_dbc=-6)
    wanted = receive("k4-b2", sent)
    monkeypatch.setattr(slicing, "SLICE_SAMPLES", 4000)  # two blocks
    found = receive("k4-b2", sent)
    assert np.mean(found.bits != wanted.bits) < 1e-3
    assert np.allclose(found.snr_db, wanted.snr_db, atol=0.05)


@pytest.mark.parametrize("snr_db", [-5, 10])
def test_the_snr_behind_a_fault_is_reported(snr_db):
    found = receive("k4-b3", impaired("k4-b3", snr_db, "qpsk", cfo=1e-3))
    assert np.mean(found.snr_db) == pytest.approx(snr_db, abs=0.5)


def unlike_blocks(model, snr_db):
    faults = [{"dc_dbc": -6}, {"cfo": EACH[:4]}, {}, {"interference_db": 8}, {"dc_dbc": -17}]
    each = [impaired(model, snr_db + 2 * i, "16qam", blocks=5, **f) for i, f in enumerate(faults)]
    picked = {n: np.stack([getattr(s, n)[i] for i, s in enumerate(each)]) for n in vars(each[0])}
    return replace(each[0], **picked)


@pytest.mark.parametrize(("model", "snr_db"), [("k4-b1", 4), ("k4-b3", -2)])
def test_blocks_with_unlike_faults_get_what_each_would_alone(model, snr_db):
    sent = unlike_blocks(model, snr_db)
    found = receive(model, sent)
    for block in range(5):
        alone = receive(
            model, replace(sent, y_pilot=sent.y_pilot[block], y_data=sent.y_data[block])
        )
        for name in ("h", "llr", "snr_db", "sinr_db"):
            assert distance(getattr(found, name)[block], getattr(alone, name)) < 5e-3


@pytest.mark.parametrize("stated", [None, "snr_db", "step"])
def test_the_units_and_the_sinr_hold_behind_a_fault(stated):
    sent = impaired("k4-b3", -3, "qpsk", antennas=16, cfo=1e-3)
    options = {stated: -3 if stated == "snr_db" else default_step(3, 4, -3)} if stated else {}
    found = receive("k4-b3", sent, **options)
    assert np.linalg.norm(found.h) / np.linalg.norm(sent.h) == pytest.approx(1, abs=0.025)
    assert np.mean(found.snr_db) == pytest.approx(-3, abs=0.3)
    noise_var = 10**0.3 + 0.037 * (4 + 10**0.3)  # with three bits' distortion
    unhindered = 10 * np.log10(np.sum(abs(sent.h) ** 2, axis=1) / noise_var)
    assert -0.8 < np.mean(found.sinr_db - unhindered) < 0.2
