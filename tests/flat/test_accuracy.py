"""What the shipped models achieve, on draws of the tests' own."""

import numpy as np
import pytest

from fewbit_rx import Receiver
from fewbit_rx.phy.adc import default_step, quantize
from fewbit_rx.phy.arrays import complex_normal, from_rows, to_pairs
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.runtime import slicing
from fewbit_training.baselines.expectation_propagation import expectation_propagation
from fewbit_training.baselines.observation import Observation, as_channel
from fewbit_training.channels import few_path, spread_power
from fewbit_training.evaluation.trials import pilot_named
from support import SOME_THEN_ALL, ber, llr_scale, nmse_db, receiver_of, uplink


def test_learned_pilot_beats_the_dft_pilot_at_one_bit():
    rx, errors = receiver_of("k4-b1"), {}
    for kind in ("learned", "dft"):
        sent = uplink(snr_db=20, blocks=300, pilot=rx.pilot(kind).pilot)
        errors[kind] = nmse_db(rx.estimate(sent.y_pilot, snr_db=20, pilot=kind).h, sent)
    assert errors["learned"] < errors["dft"] - 0.3


@pytest.mark.parametrize("model", ["k4-b1", "k8-b2", "k16-b3"])
@pytest.mark.parametrize("kind", ["Zadoff-Chu", "random QPSK"])
@pytest.mark.parametrize("snr_db", [0, 25])
def test_own_pilot_is_within_half_a_db_of_ep(model, kind, snr_db):
    rx = receiver_of(model)
    pilot = pilot_named(kind, rx)
    sent = uplink(model, snr_db, blocks=12, pilot=pilot)
    limit = expectation_propagation(Observation.of_pilot(sent.y_pilot, pilot, rx.bits, snr_db))
    found = rx.estimate(sent.y_pilot, snr_db=snr_db, pilot=pilot)
    assert nmse_db(found.h, sent) < nmse_db(as_channel(limit, 12), sent) + 0.5
    assert 10 * np.log10(found.h_error_var) == pytest.approx(nmse_db(found.h, sent), abs=1.5)


def test_own_pilot_may_be_square_and_have_fewer_users():
    pilot = np.fft.fft(np.eye(3))
    sent = uplink("k4-b3", 15, pilot=pilot, symbols=100)
    assert ber(receiver_of("k4-b3").receive(sent.y_pilot, sent.y_data, pilot=pilot).bits, sent) == 0


@pytest.mark.parametrize("ratio", [0.5, 1.8])
def test_a_stated_step_is_used(ratio):
    rx, rng = receiver_of("k4-b3"), np.random.default_rng(0)
    sent, step = uplink("k4-b3", blocks=20), ratio * default_step(3, 4, 10)
    analog = sent.h @ rx.pilot().pilot + complex_normal(rng, 20, 32, 20) * 0.1**0.5
    codes = quantize(to_pairs(analog), 3, step)
    assert nmse_db(rx.estimate(codes, snr_db=10, step=step).h, sent) < -15
    assert nmse_db(rx.estimate(codes, snr_db=10).h, sent) > -10


@pytest.mark.parametrize("channel", [complex_normal, few_path])
@pytest.mark.parametrize(("model", "modulation"), [("k8-b2", "16qam"), ("k8-b4", "64qam")])
def test_p_detnet_is_near_ep_with_calibrated_llrs(channel, model, modulation):
    rx, rng, constellation = (
        receiver_of(model),
        np.random.default_rng(5),
        CONSTELLATIONS[modulation],
    )
    h = spread_power(rng, channel(rng, 150, 64, 8), 6)
    sent = uplink(model, 8, modulation, symbols=8, h=h)
    estimate = rx.estimate(sent.y_pilot, snr_db=8)
    seen = Observation.of_data(sent.y_data, estimate.h, rx.bits, 8, estimate.h_error_var)
    limit = constellation.decide(from_rows(expectation_propagation(seen, constellation)))
    found = rx.detect(sent.y_data, estimate.h, snr_db=8, modulation=modulation, outputs="bits,llr")
    assert ber(found.bits, sent) < 1.25 * ber(limit, sent)
    assert 0.7 < llr_scale(found.llr, sent.bits) < 1.4


@pytest.mark.parametrize(("model", "modulation"), [("k4-b1", "16qam"), ("k8-b2", "64qam")])
def test_llrs_are_calibrated_with_hundreds_of_antennas(model, modulation):
    rx, sent = receiver_of(model), uplink(model, -5, modulation, 30, antennas=256, symbols=100)
    h = rx.estimate(sent.y_pilot, snr_db=-5).h
    found = rx.detect(sent.y_data, h, snr_db=-5, modulation=modulation, outputs="llr")
    assert 0.7 < llr_scale(found.llr, sent.bits) < 1.4


@pytest.mark.parametrize("snr_db", [-10, -3])
@pytest.mark.parametrize(
    ("modulation", "symbols", "most"),
    [("qpsk", 16, 1), ("qpsk", 24, 1), ("qpsk", 168, 0.9), ("16qam", 24, 1), ("16qam", 168, 0.92)],
)
def test_refinement_never_hurts(modulation, snr_db, symbols, most):
    sent = uplink("k4-b1", snr_db, modulation, blocks=min(500, 6000 // symbols), symbols=symbols)
    options = {"snr_db": snr_db, "modulation": modulation}
    plain, refined = (
        receiver_of("k4-b1").receive(sent.y_pilot, sent.y_data, rounds=rounds, **options)
        for rounds in (0, 2)
    )
    assert ber(refined.bits, sent) < most * ber(plain.bits, sent)
    assert nmse_db(refined.h, sent) < nmse_db(plain.h, sent)


@pytest.mark.parametrize(("model", "snr_db"), [("k4-b1", -5), ("k4-b1", 5), ("k8-b2", 0)])
def test_estimating_the_snr_costs_little(model, snr_db):
    rx, sent = receiver_of(model), uplink(model, snr_db, "16qam", blocks=30, symbols=168)
    blind = rx.receive(sent.y_pilot, sent.y_data, modulation="16qam")
    told = rx.receive(sent.y_pilot, sent.y_data, modulation="16qam", snr_db=snr_db)
    assert blind.snr_db.shape == (30,)
    assert blind.snr_db.mean() == pytest.approx(snr_db, abs=1.5)
    assert ber(blind.bits, sent) <= 1.15 * ber(told.bits, sent)


@pytest.mark.parametrize("model", SOME_THEN_ALL)
@pytest.mark.parametrize("modulation", CONSTELLATIONS)
def test_degenerate_input_stays_finite(model, modulation):
    rx = receiver_of(model)
    h = complex_normal(np.random.default_rng(0), 6, 32, rx.users)
    h[0, :, 0], h[1, 0], h[2, :, 1], h[3] = 0, 0, h[2, :, 0], 1
    sent = uplink(model, 20, modulation, symbols=40, h=h)
    for codes in (sent.y_pilot, sent.y_data):
        codes[4], codes[5] = 2**rx.bits - 1, (codes[5] >> rx.bits - 1) * (2**rx.bits - 1)
    for snr_db in (-300, -10, 30, 120):
        options = {"snr_db": snr_db, "modulation": modulation, "outputs": "symbols,llr"}
        for found in (
            rx.detect(sent.y_data, h, h_error_var=0, **options),
            rx.receive(sent.y_pilot, sent.y_data, **options),
            rx.receive(sent.y_pilot, sent.y_data, **{**options, "snr_db": None}),
        ):
            assert np.isfinite(found.llr).all()
            assert np.isfinite(getattr(found, "h", 0)).all()
            assert abs(found.symbols).max() < 1.6


@pytest.mark.parametrize(("users", "antennas"), [(1, 8), (3, 40), (8, 1024)])
@pytest.mark.parametrize("method", ["p-detnet", "fbm-detnet", "b-detnet"])
def test_any_antenna_count_and_fewer_users(users, antennas, method):
    sent = uplink("k8-b2", 15, antennas=antennas, pilot=np.ones((users, 8), complex))
    found = receiver_of("k8-b2").detect(
        sent.y_data, sent.h, snr_db=15, method=method, h_error_var=0
    )
    assert ber(found.bits, sent) == 0


def test_slices_and_threads_do_not_change_results(monkeypatch):
    rx, sent = receiver_of("k4-b2"), uplink("k4-b2", 0, blocks=4, symbols=700)
    calls = [
        lambda r: r.detect(sent.y_data, sent.h, snr_db=0, outputs="llr").llr,
        lambda r: r.receive(sent.y_pilot, sent.y_data, outputs="llr").llr,
    ]
    whole = [call(rx) for call in calls]
    monkeypatch.setattr(slicing, "SLICE_SAMPLES", 3000)
    for call, expected in zip(calls, whole, strict=True):
        assert np.allclose(call(Receiver(rx.model, threads=2)), expected, rtol=1e-2, atol=1e-2)
        assert ber(expected < 0, sent) < 0.002
