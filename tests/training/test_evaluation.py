import numpy as np
import pytest

from fewbit_rx.errors import InvalidInputError
from fewbit_rx.phy.uplink import complex_normal
from fewbit_training import channels
from fewbit_training.evaluation import faults
from fewbit_training.evaluation.accuracy import crossing_db
from fewbit_training.evaluation.coding import calibrated
from fewbit_training.evaluation.figures import Panel
from fewbit_training.evaluation.points import summarize
from fewbit_training.evaluation.trials import Trial, pilot_named, zadoff_chu
from support import nmse_db, receiver_of


def test_intervals_cover_the_truth_when_errors_come_in_bursts():
    rng = np.random.default_rng(0)
    draws = rng.binomial(100, 0.3 * (rng.random((400, 500)) < 0.1)).astype(float)
    points = [summarize("", 0, per_block, 100) for per_block in draws]
    assert 0.92 < np.mean([point.low < 0.03 < point.high for point in points]) < 0.98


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
    monkeypatch.setattr(faults, "digitize", lambda _, signal, *link: signal)
    sent = trial(blocks=200, fault=fault, data_symbols=108).sent
    pilot = receiver_of("k4-b3").pilot().pilot
    added = np.concatenate([sent.y_pilot - sent.h @ pilot, sent.y_data - sent.h @ sent.symbols], 2)
    assert np.mean(abs(added) ** 2) == pytest.approx(power, rel=0.1)


def test_every_detector_is_scored_on_the_bits_that_were_sent_and_the_truth_helps():
    run = trial(3, 30, modulation="16qam", data_symbols=40, antennas=16)
    methods = ["BZF", "BWZF", "BMMSE", "EP", "B-DetNet", "FBM-DetNet", "P-DetNet", "/receive"]
    methods += ["EP, true channel", "P-DetNet, true channel", "/receive, SNR unknown"]
    ber = {method: np.mean((run.margins_by(method) < 0) != run.sent.bits) for method in methods}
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
    errors = {method: nmse_db(run.channel_by(method), run.sent) for method in methods}
    assert max(errors.values()) < -5
    assert errors["EP"] < errors["FBM-CENet"] < errors["FBM-CENet, DFT pilot"]
    assert errors["/estimate"] == pytest.approx(errors["EP"], abs=0.2)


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
    assert 11 < np.ptp(20 * np.log10(abs(unequal)), axis=2).max() <= 12
    windows = np.lib.stride_tricks.sliding_window_view(paths[0, :, 0], 16)
    assert np.linalg.matrix_rank(windows, tol=1e-3) <= 6


@pytest.mark.parametrize(
    ("array", "words"),
    [(np.ones((4, 8)), "expected complex"), (np.zeros((4, 8), complex), "all zeros")],
)
def test_bad_channel_files_are_refused(tmp_path, array, words):
    np.save(tmp_path / "site.npy", array)
    with pytest.raises(InvalidInputError, match=words):
        channels.load_positions(tmp_path / "site.npy")
