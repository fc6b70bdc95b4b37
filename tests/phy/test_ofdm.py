"""The steps on a grid, against brute force and Monte Carlo."""

import itertools

import numpy as np
import pytest

from fewbit_rx.phy.constellations import OFDM_CONSTELLATIONS
from fewbit_rx.phy.ofdm import delays, phases, pilots, steps
from fewbit_rx.phy.ofdm.multipath import Paths, scattered_paths
from fewbit_rx.phy.ofdm.smoothing import Smoother
from fewbit_rx.phy.uplink import complex_normal
from fewbit_rx.runtime.inputs.cells import read_pusch
from fewbit_rx.runtime.inputs.frames import read_frame
from support import distance
from wideband import CELL, lan_layout

FRAME = read_pusch(**CELL).frame()


def spectrum(frame, wave):
    found = np.fft.fft(frame.windows(wave), norm="ortho")[..., frame.subcarriers]
    return found if frame.phases is None else found / frame.phases[:, None]


@pytest.mark.parametrize("frame", [FRAME, read_frame(**lan_layout())])
def test_paths_from_just_early_to_late_multiply_each_subcarrier(frame):
    rng = np.random.default_rng(0)
    late = np.tile([-2, 0, frame.guard - 2], (frame.users, 1))
    paths = Paths(complex_normal(rng, frame.users, 3, 2), late, np.zeros((frame.users, 1)))
    grid = frame.grid(complex_normal(rng, frame.users, frame.data_mask.sum()))
    seen = spectrum(frame, paths.propagate(frame, frame.modulate(grid)))
    assert distance(seen, np.einsum("nkf,kmf->nmf", paths.response(frame), grid)) < 1e-4


def test_leakage_is_what_an_offset_adds_within_a_symbol():
    rng, offsets, late = (
        np.random.default_rng(0),
        np.array([0.05, -0.03, 0.02]),
        np.array([0, 9, 14]),
    )
    paths = Paths(np.eye(3)[:, None], late[:, None], offsets[:, None] / 256)
    grid = complex_normal(rng, 3, 14, 144)
    seen = spectrum(FRAME, paths.propagate(FRAME, FRAME.modulate(grid)))
    response = np.einsum("kkf->kf", paths.response(FRAME, 5))
    sent = grid + phases.leakage(grid, offsets, late, FRAME)
    assert distance(seen[:, 5], response * sent[:, 5]) < 0.01 < 0.05 < distance(sent, grid)


@pytest.mark.parametrize("name", OFDM_CONSTELLATIONS)
def test_llrs_are_the_sums_over_all_points(name):
    constellation, rng = OFDM_CONSTELLATIONS[name], np.random.default_rng(0)
    labels = np.array([*itertools.product((0, 1), repeat=constellation.bits_per_symbol)])
    values, noise_var = complex_normal(rng, 50), rng.uniform(0.2, 1, 50).astype("f4")
    chances = np.exp(
        -(abs(values[:, None] - constellation.modulate(labels)) ** 2) / noise_var[:, None]
    )
    exact = np.log(chances @ (1 - labels) / (chances @ labels))
    assert np.allclose(steps.demap(values, noise_var, constellation, 1e9), exact, atol=1e-4)
    drawn_in = exact / np.sqrt(1 + abs(exact) / 2)
    assert np.allclose(steps.demap(values, noise_var, constellation, 2), drawn_in, atol=1e-4)


@pytest.mark.parametrize(("rank", "most"), [(16, 0.5), (1, 0.12)])
def test_smoothing_keeps_about_as_much_noise_as_it_says(rank, most):
    rng, (band,) = np.random.default_rng(0), delays.bands(FRAME)
    h = scattered_paths(rng, 8, rank, 1.5).response(FRAME).swapaxes(0, 1)
    true = band.project(np.linalg.qr(complex_normal(rng, 8, 16, rank))[0] @ h * (16 / rank) ** 0.5)
    noise = complex_normal(rng, *true.shape)
    found, freedom = Smoother(band).smooth(true + 2 * noise, np.full(8, 0.25, "f4"))
    error = np.sum(abs(found - true) ** 2) / 4
    assert error / true.size < most
    assert freedom.sum() == pytest.approx(error, rel=0.25)


def test_the_basis_holds_every_delay_of_the_prefix_in_each_band():
    frame = read_pusch(carrier_prbs=106, fft_size=2048, dmrs_ports=[0]).frame()
    paths = np.exp(-2j * np.pi * np.outer(np.linspace(-18, 144, 50), frame.subcarriers) / 2048)
    found = [band.project(paths) @ band.vectors for band in delays.bands(frame)]
    assert len(found) == 3
    assert distance(np.hstack(found), paths) < 2e-3
    assert np.allclose(delays.mean_delays(paths[:, None], frame), np.linspace(-18, 144, 50))


@pytest.mark.parametrize("length", [1, 2])
def test_pilots_give_each_users_offset_beside_a_stronger_partner(length):
    ports, offsets = [0, 1, 4 if length == 2 else 2], np.array([0.04, -0.03, 0.01])
    frame = read_pusch(**CELL | {"dmrs_ports": ports, "dmrs_length": length}).frame()
    h = scattered_paths(np.random.default_rng(0), 3, 8, 1).response(frame) * [[1], [1], [3]]
    rich = pilots.rich_symbols(frame)
    sent = frame.pilot * np.exp(2j * np.pi * np.outer(offsets, frame.times))[..., None]
    seen = np.einsum("nkf,kmf->nmf", h, sent[:, rich])
    found = pilots.pilot_offsets(
        seen, frame.pilot[:, rich], frame.times[rich], *delays.bands(frame)
    )
    assert np.allclose(found, offsets, atol=0.004)


def test_phases_follow_a_ramp_closely_and_a_walk_where_there_is_one():
    rng, times = np.random.default_rng(0), np.arange(100) * 1.25
    true = np.stack([0.1 * times, np.cumsum(rng.normal(0, 0.03, 100))])
    measured = true + rng.normal(0, 0.05, true.shape)
    error = (phases.smooth_phases(measured, np.full(true.shape, 400.0), times) - true).std(axis=1)
    assert error[0] < 0.02
    assert error[1] < 0.035
    assert phases.slopes(true, times)[0] == pytest.approx(0.1 / (2 * np.pi))
