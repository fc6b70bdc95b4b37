"""What the OFDM loop is trained on: each part does what it says, and the mix covers its range."""

import numpy as np
import pytest

from fewbit_rx.nr.rules import read_pusch
from fewbit_rx.ofdm.native import grid_steps
from fewbit_rx.ofdm.tuning import Tuning
from fewbit_rx.phy.arrays import complex_normal
from fewbit_training.wideband import scenes
from fewbit_training.wideband.train import receive
from wideband import CELL

FRAME = read_pusch(**CELL).frame()


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_nr_frames_cover_both_types_and_transform_precoding(rng):
    frames = [scenes.nr_slot(rng, users).frame() for users in (2, 5, 8) * 20]
    assert [frame.users for frame in frames] == [2, 5, 8] * 20
    assert 0 < np.mean([frame.transform_precoding for frame in frames]) < 0.2
    assert {frame.fft_size for frame in frames} == {128, 256, 512}
    dmrs = [~frame.data_mask.any(axis=1) for frame in frames]
    assert {each.sum() for each in dmrs[::3]} == {1, 2, 3}
    assert {each.sum() for each in dmrs[2::3]} == {2, 4}
    shares = [np.mean(frame.pilot[0, each] != 0) for frame, each in zip(frames, dmrs, strict=True)]
    assert set(shares) == {1 / 2, 1 / 3}


def test_in_a_preamble_the_users_train_in_turn_and_then_share_tones(rng):
    for frame in (scenes.preamble_frame(rng, 3, 10) for _ in range(8)):
        training = len(frame.starts) - 10
        assert training in (3, 6)
        turns = np.repeat(np.eye(3), training // 3, axis=1)
        assert (abs(frame.pilot[:, :training]).round(5) == turns[..., None]).all()
        assert frame.data_symbols.tolist() == [*range(training, training + 10)]
        assert (frame.pilot[:, training:] == ~frame.data_mask[training:]).all()
        assert np.sum(~frame.data_mask[-1]) == 4
        assert np.array_equal(frame.subcarriers, -frame.subcarriers[::-1])
        assert 0 not in frame.subcarriers
        assert frame.guard == frame.fft_size // 4


def test_paths_have_unit_power_and_stay_within_what_the_loop_follows(rng):
    drawn = [scenes.clustered_paths(rng, FRAME, 16) for _ in range(200)]
    power = np.array([np.mean(abs(paths.gains) ** 2, axis=2) for paths in drawn])
    assert np.median(power.sum(axis=2).mean(axis=1)) == pytest.approx(1, abs=1e-3)
    assert 8 < np.ptp(10 * np.log10(power.sum(axis=2)), axis=1).max() < 14
    delays = np.array([paths.delays for paths in drawn]) / FRAME.guard
    assert -0.1 < delays.min() < -0.09 < 0.33 < delays[..., 0].max() < 0.35
    centres = np.average(delays - delays[..., :1], 2, power)
    assert 0.02 < np.median(centres) < 0.05 < 0.3 < centres.max() < 0.6
    shifts = np.array([paths.shifts for paths in drawn]) * FRAME.fft_size
    assert 0.02 < abs(shifts.mean(axis=2)).max() < 0.035
    assert 0.018 < np.ptp(shifts, axis=2).max() < 0.024


def test_a_user_moved_beside_another_keeps_its_power_and_takes_its_paths(rng):
    gains = complex_normal(rng, 6, 14, 64) * np.arange(1, 7)[:, None, None]
    own = np.arange(6.0)
    found, excess, spread = scenes._side_by_side(rng, gains.copy(), own.copy(), 2 * own)
    moved = np.flatnonzero(excess != own)
    assert len(moved) == 2
    assert np.array_equal(spread, 2 * excess)
    sizes = np.linalg.norm(found, axis=(1, 2))
    assert np.allclose(sizes, np.linalg.norm(gains, axis=(1, 2)), rtol=0.03)
    for user, other in zip(moved, excess[moved].astype(int), strict=True):
        assert 0.8 < abs(np.vdot(found[user], found[other])) / sizes[user] / sizes[other] < 1


def test_three_radios_in_ten_compress_their_peaks_and_wander_in_phase(rng):
    wave = 3 * complex_normal(rng, 1, 4 * FRAME.fft_size)
    gains = np.vstack([scenes._from_a_radio(rng, wave, FRAME) / wave for _ in range(300)])
    gains = gains[~np.isclose(gains, 1).all(axis=1)]
    assert len(gains) == pytest.approx(90, abs=15)
    assert np.allclose(abs(gains[:, abs(wave).argmin()]), 1, atol=1e-3)
    assert 0.4 < abs(gains).min() < 0.55 < 0.95 < abs(gains).min(axis=1).max() < 1
    wander = np.diff(np.angle(gains)).std(axis=1) * FRAME.fft_size**0.5
    assert (wander.min(), wander.max()) == pytest.approx((0.01, 0.12), rel=0.15)


def test_an_interferer_is_from_20_db_below_a_user_to_15_db_above(rng):
    used = len(FRAME.subcarriers) / FRAME.fft_size
    powers = [np.var(scenes._interference(rng, FRAME, 8)) / used for _ in range(30)]
    assert 0.005 < min(powers) < 0.03 < 18 < max(powers) < 45


def test_scenes_lie_where_a_decoder_works_hard(rng):
    drawn = [scenes.draw_scene(rng, 1 + index % 4) for index in range(48)]
    carried = [receive(grid_steps(None), Tuning(), scene, 1) for scene in drawn]
    assert np.quantile(carried, [0.25, 0.5, 0.75]) == pytest.approx([0.5, 0.67, 0.85], abs=0.12)
    assert [scene.y.max() for scene in drawn] == [1, 3, 7, 15] * 12
    assert {len(scene.frame.starts) == 14 for scene in drawn} == {True, False}
