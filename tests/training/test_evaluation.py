from dataclasses import replace

import numpy as np
import pytest

from fewbit_rx.errors import InvalidInputError
from fewbit_rx.phy.arrays import complex_normal
from fewbit_rx.sim import troubles
from fewbit_training import channels
from fewbit_training.evaluation import points
from fewbit_training.evaluation.accuracy import _coding_gains
from fewbit_training.evaluation.coding import calibrated
from fewbit_training.evaluation.figures import FAULTS, RETRAINED, Panel, Study
from fewbit_training.evaluation.methods import ESTIMATORS, margins_of, method_named
from fewbit_training.evaluation.points import Point, crossing_db, measure, summarize
from fewbit_training.evaluation.trials import Trial, pilot_named, zadoff_chu
from support import nmse_db, receiver_of, uplink


def test_intervals_cover_the_truth_when_errors_come_in_bursts():
    rng = np.random.default_rng(0)
    draws = rng.binomial(100, 0.3 * (rng.random((400, 500)) < 0.1)).astype(float)
    found = [summarize("", 0, per_block, 100) for per_block in draws]
    assert 0.92 < np.mean([point.low < 0.03 < point.high for point in found]) < 0.98


def test_no_errors_give_a_bound_and_crossings_interpolate():
    none = summarize("", 4, np.zeros(100), 30)
    assert (none.value, none.high) == (None, 0.001)
    every = summarize("", 1, np.full(100, 30.0), 30)
    assert crossing_db([every, none], 0.1) == pytest.approx(2)
    assert crossing_db([every, every], 0.1) is None


def test_every_pilot_meets_the_same_draws():
    run = trial(channel="unequal")
    other = run.send(pilot_named("Zadoff-Chu", run.receiver))
    assert np.array_equal(other.h, run.sent.h)
    assert np.array_equal(other.y_data, run.sent.y_data)


def trial(snr_db=0, blocks=20, positions=None, model="k4-b3", **panel):
    return Trial(
        Panel("ber", model, (), **panel), receiver_of(model), snr_db, (1,), blocks, positions
    )


def margins_by(run, method):
    return margins_of(method_named(Study(), run.panel, method)(run), run.constellation)


def test_each_kind_of_channel_is_what_its_panel_says():
    def spread_db(channel):
        return np.ptp(
            10 * np.log10(np.sum(abs(trial(channel=channel).sent.h) ** 2, axis=1)), axis=1
        ).max()

    assert spread_db("rayleigh") < 4 < 9 < spread_db("unequal")
    alike = np.exp(1j * np.arange(50))[:, None] * np.ones(64)
    assert not np.diff(trial(positions=alike, channel="measured").sent.h, axis=1).any()
    assert np.diff(trial(positions=alike).sent.h, axis=1).all()
    for channel, rank in (("rayleigh", 16), ("few-path", 6)):
        windows = np.lib.stride_tricks.sliding_window_view(
            trial(channel=channel).sent.h[0, :, 0], 16
        )
        assert np.linalg.matrix_rank(windows, tol=1e-3) == rank


@pytest.mark.parametrize(
    ("fault", "power"), [("interference", 1), ("dc", 4 * 10**-0.6), ("cfo", 0.28)]
)
def test_each_fault_adds_the_power_that_its_label_says(monkeypatch, fault, power):
    """Offsets within ±1e-3 leave 4·(2π·t)²/3 · 1e-6, on average over these times."""
    monkeypatch.setattr(troubles, "quantize", lambda pairs, *adc: pairs @ [1, 1j])
    monkeypatch.setattr(troubles, "noise_variance", lambda snr_db: 0.0)
    run = trial(blocks=200, data_symbols=108)
    sent = replace(run.changed(troubles=FAULTS[fault][1]).sent, h=run.sent.h)
    pilot = receiver_of("k4-b3").pilot().pilot
    added = np.concatenate([sent.y_pilot - sent.h @ pilot, sent.y_data - sent.h @ sent.symbols], 2)
    assert np.mean(abs(added) ** 2) == pytest.approx(power, rel=0.1)


def test_every_detector_is_scored_on_the_bits_that_were_sent_and_the_truth_helps():
    run = trial(3, 30, modulation="16qam", data_symbols=40, antennas=16)
    methods = ["BZF", "BWZF", "BMMSE", "EP", "B-DetNet", "FBM-DetNet", "P-DetNet", "/receive"]
    methods += ["EP, true channel", "P-DetNet, true channel", "/receive, SNR unknown"]
    ber = {method: np.mean((margins_by(run, method) < 0) != run.sent.bits) for method in methods}
    assert 0.01 < min(ber.values()) <= max(ber.values()) < 0.05
    assert ber["EP"] < ber["BMMSE"]
    for better, worse in (
        ("EP, true channel", "EP"),
        ("P-DetNet, true channel", "/receive"),
        ("/receive", "P-DetNet"),
    ):
        assert ber[better] < 0.95 * ber[worse]


def test_every_estimator_is_scored_on_the_same_channel():
    run = trial(10, model="k4-b1")
    methods = ("EP", "FBM-CENet", "FBM-CENet, DFT pilot", "/estimate", "BMMSE", "SVM")
    errors = {method: nmse_db(ESTIMATORS[method](run), run.sent) for method in methods}
    assert max(errors.values()) < -5
    assert errors["EP"] < errors["FBM-CENet"] < errors["FBM-CENet, DFT pilot"]
    assert errors["/estimate"] == pytest.approx(errors["EP"], abs=0.2)


def test_each_label_of_receive_gets_the_call_that_it_names():
    run = trial(10, 2, troubles=FAULTS["dc"][1])
    sent, clean = run.sent, run.changed(troubles=troubles.Troubles()).sent
    for label, given, options in (
        ("", sent, {"snr_db": 10}),
        (", SNR unknown", sent, {}),
        (", impairments=none", sent, {"snr_db": 10, "impairments": "none"}),
        (", without the fault", clean, {"snr_db": 10}),
    ):
        wanted = run.receiver.receive(given.y_pilot, given.y_data, outputs="llr", **options)
        assert np.array_equal(margins_by(run, f"/receive{label}"), wanted.llr)
    told = run.receiver.detect(sent.y_data, sent.h, snr_db=10, h_error_var=0, outputs="llr")
    assert np.array_equal(margins_by(run, "P-DetNet, true channel"), told.llr)


def test_maximum_likelihood_leads_and_sionnas_filter_is_bussgangs():
    run = trial(10, 20, model="k4-b1", antennas=16)
    methods = ("ML", "SVM", "Sionna LMMSE", "BMMSE")
    ber = {method: np.mean((margins_by(run, method) < 0) != run.sent.bits) for method in methods}
    assert 0 < 1.5 * ber["ML"] < ber["Sionna LMMSE"] < ber["SVM"] < 0.025
    assert ber["Sionna LMMSE"] == pytest.approx(ber["BMMSE"], rel=0.1)


@pytest.mark.parametrize("metric", ["nmse", "ber"])
def test_a_point_is_what_a_plain_simulation_gives(monkeypatch, metric):
    monkeypatch.setattr(points, "block_limits", lambda *_: (32, 96, 96))
    method = "FBM-CENet" if metric == "nmse" else "P-DetNet"
    (point,) = measure(Study(), Panel(metric, "k4-b2", (method,)), -5)
    rx, sent = receiver_of("k4-b2"), uplink("k4-b2", -5, blocks=400, symbols=32)
    h = rx.estimate(sent.y_pilot, snr_db=-5).h
    wrong = rx.detect(sent.y_data, h, snr_db=-5).bits != sent.bits
    wanted = np.mean(abs(h - sent.h) ** 2 if metric == "nmse" else wrong)
    assert (point.method, point.snr_db, point.blocks) == (method, -5, 96)
    assert point.value == pytest.approx(wanted, rel=0.1)
    assert point.errors == (None if metric == "nmse" else round(point.value * 96 * wrong[0].size))


def test_a_point_goes_on_until_every_method_has_enough_errors(monkeypatch):
    monkeypatch.setattr(points, "block_limits", lambda *_: (8, 16, 120))
    panel = Panel("ber", "k4-b1", ("BZF", "P-DetNet"), data_symbols=8)
    assert measure(Study(), panel, -10)[0].blocks == 32
    assert measure(Study(), replace(panel, methods=("BZF",), antennas=12), 20)[0].blocks < 60
    assert [point.blocks for point in measure(Study(), panel, 20)] == [120, 120]


def test_codewords_are_lost_under_the_codes_threshold_and_not_over_it():
    methods = ("FBM-DetNet", "P-DetNet")
    panel, study = Panel("bler", "k4-b2", methods, data_symbols=100), Study(quick=True)
    assert [point.value for point in measure(study, panel, -14)] == [1, 1]
    assert [point.errors for point in measure(study, panel, -4)] == [0, 0]


def test_coded_gains_are_the_distances_between_the_crossings():
    starts = {"ours": -3, "FBM-DetNet": 0, RETRAINED: -1, "Sionna LMMSE": 2}
    curve = [
        Point(method, start + 2 * step, value, value / 10**0.25, value * 10**0.25, 1, 1)
        for method, start in starts.items()
        for step, value in enumerate((1, 0.01))
    ]
    ours = _coding_gains({Panel("bler", "k4-b1", tuple(starts)): curve})[0]
    gains = [ours[f"gain_over_{rival}_db"] for rival in ("paper", "retrained", "sionna_lmmse")]
    assert gains == pytest.approx([3, 2, 5])
    assert (ours["snr_db_at_10_percent"], ours["error_db"]) == pytest.approx((-2, 0.25))


def test_a_hard_detectors_margins_get_each_users_best_scale():
    rng, noise_var = np.random.default_rng(0), np.reshape([1, 0.25], (1, 2, 1, 1))
    bits = rng.integers(2, size=(1, 2, 4000, 2))
    margins = 1 - 2 * bits + noise_var**0.5 * rng.standard_normal(bits.shape)
    assert np.allclose(calibrated(margins, bits), 2 * margins / noise_var, rtol=0.2)


@pytest.mark.parametrize("model", [channels.few_path, channels.planar, channels.low_rank])
def test_structured_channels_differ_by_block_and_make_some_users_alike(model):
    def likeness(h):
        unit = h / np.linalg.norm(h, axis=1, keepdims=True)
        return np.quantile(abs(np.vecdot(unit[..., 0], unit[..., 1])) ** 2, 0.99)

    h = model(np.random.default_rng(0), 4000, 64, 4)
    assert 0.15 < likeness(h) < 0.98  # of Rayleigh users, 0.07
    assert np.linalg.matrix_rank(h[:, :, 0], tol=1e-2) == 64


def test_crowding_moves_a_few_users_in_its_share_of_the_blocks():
    rng = np.random.default_rng(0)
    h = channels.unit_power(complex_normal(rng, 1000, 64, 8))
    found = channels.crowd(rng, h, 0.5)
    moved = (found != h).any(axis=1)
    assert moved.sum(axis=1).mean() == pytest.approx(0.5 * 1.5, rel=0.1)
    assert np.median(abs(found.mT.conj() @ h).max(axis=2)[moved]) > 0.95 * 64


@pytest.mark.parametrize("length", [15, 16])
def test_zadoff_chu_shifts_are_orthogonal(length):
    pilot = zadoff_chu(4, length)
    assert np.allclose(pilot @ pilot.conj().T, length * np.eye(4), atol=1e-4)


def test_channel_models_have_unit_power_and_their_own_structure():
    rng = np.random.default_rng(0)
    paths, mix = channels.few_path(rng, 300, 32, 4), channels.training_mix(rng, 300, 32, 4)
    unequal = channels.spread_power(rng, np.ones((300, 1, 4), complex), 6)
    for h in (paths, mix, unequal):
        assert np.mean(abs(h) ** 2) == pytest.approx(1, abs=0.03)
    assert np.mean(abs(unequal) ** 2, axis=2) == pytest.approx(1, abs=1e-5)
    assert 11 < np.ptp(20 * np.log10(abs(unequal)), axis=2).max() <= 12
    windows = np.lib.stride_tricks.sliding_window_view(paths[0, :, 0], 16)
    assert np.linalg.matrix_rank(windows, tol=1e-3) <= 6


@pytest.mark.parametrize(
    ("array", "words"),
    [(np.ones((4, 8)), "expected complex"), (np.eye(4, 3) + 0j, "all zeros")],
)
def test_bad_channel_files_are_refused(tmp_path, array, words):
    np.save(tmp_path / "site.npy", array)
    with pytest.raises(InvalidInputError, match=words):
        channels.load_positions(tmp_path / "site.npy")
