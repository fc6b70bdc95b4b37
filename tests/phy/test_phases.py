"""Finding and following phases, against brute force and Monte Carlo."""

import numpy as np
import pytest

from fewbit_rx.ofdm.reference import phases
from fewbit_rx.phy import carrier_offset
from fewbit_rx.phy.arrays import complex_normal
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.phy.statistics import harmonics

TIMES = (np.arange(14) - 6.5) * 1.07


def test_the_likeliest_path_is_the_best_of_all():
    rng, states = np.random.default_rng(0), phases.ANGLES
    first, fourth = 12 * complex_normal(rng, 2, 6, 3)
    paths = np.stack(np.meshgrid(states, states, states), axis=-1).reshape(-1, 3)
    gaps = np.angle(np.exp(1j * np.diff(paths)))
    costs = (phases.JUMP_NATS * np.log1p((gaps / phases.JUMP) ** 2) + gaps**2).sum(axis=1)
    nats = (first @ np.exp(-1j * paths.T) + fourth @ np.exp(-4j * paths.T)).real - costs
    found = phases.likeliest_path(first, fourth)
    assert np.allclose(np.exp(1j * found), np.exp(1j * paths[nats.argmax(axis=1)]))


@pytest.mark.parametrize("pilot_symbols", [np.s_[2:3], np.s_[:]])
def test_a_ramp_with_a_jump_is_acquired(pilot_symbols):
    ramps = 2 * np.pi * np.outer([0.05, -0.031, 0], TIMES - TIMES[2])
    true = ramps + np.outer([0.3, -0.25, 0.3], np.arange(14) >= 11)
    first, start = np.zeros(true.shape, complex), 0.01 * TIMES
    first[:, pilot_symbols] = 3000 * np.exp(1j * true[:, pilot_symbols])
    found = phases.search_phases(first, 100 * np.exp(4j * true), TIMES, start)
    errors = abs(found - start - true)
    assert np.median(errors) < 0.001
    assert errors.max() < 0.05  # a random walk rounds the jump off


def test_a_plain_ramp_is_the_weighted_line_under_its_prior():
    rng = np.random.default_rng(0)
    information = rng.uniform(0.5, 4, 14)
    measured = 0.4 + 0.05 * TIMES + 0.5 * rng.normal(size=14) / information**0.5
    line = np.stack([np.ones(14), TIMES], axis=1)
    prior = np.diag([0, (2 * np.pi * phases.EXPECTED_OFFSET) ** -2])
    best = np.linalg.solve(line.T * information @ line + prior, line.T * information @ measured)
    assert np.allclose(phases.smooth_phases(measured[None], information[None], TIMES), line @ best)


@pytest.mark.parametrize("noise_var", [0.05, 30.0])
def test_refined_offsets_have_the_errors_that_they_state(noise_var):
    rng, times = np.random.default_rng(0), np.arange(60.0)
    cfo = rng.normal(0, carrier_offset.EXPECTED if noise_var > 1 else 1e-4, (600, 2))
    h, symbols = complex_normal(rng, 600, 8, 2), complex_normal(rng, 600, 2, 60)
    y = h @ (symbols * carrier_offset.phasors(cfo, times - times.mean()))
    y += complex_normal(rng, *y.shape) * noise_var**0.5
    errors, gram = h.conj().mT @ (y - h @ symbols) / noise_var, h.conj().mT @ h / noise_var
    found, stated = carrier_offset.refine_offsets(np.zeros_like(cfo), symbols, times, gram, errors)
    assert np.std((found - cfo) / stated) == pytest.approx(1, abs=0.08)


def test_the_pilot_gives_each_users_large_offset():
    rng, cfo = np.random.default_rng(0), np.array([1.2e-3, -6e-4, 0])
    pilot = CONSTELLATIONS["qpsk"].modulate(rng.integers(2, size=(3, 1000, 2)))
    samples = complex_normal(rng, 2, 8, 3) @ (pilot * carrier_offset.phasors(cfo, np.arange(1000)))
    assert np.allclose(carrier_offset.search_pilot(samples, pilot), cfo, atol=1e-4)


def test_a_weak_user_takes_the_common_offset_and_a_strong_one_keeps_its_own():
    rng, qam = np.random.default_rng(0), CONSTELLATIONS["16qam"]
    cfo, lags = np.tile([8e-4, 8e-4, 8e-4, -5e-4], (20, 1)), np.arange(10.0, 200)
    noise_var = np.tile(np.float32([0.02, 0.02, 0.6, 0.02]), (20, 1))
    values = qam.modulate(rng.integers(2, size=(20, 4, 190, 4))) * carrier_offset.phasors(cfo, lags)
    values += complex_normal(rng, *values.shape) * noise_var[..., None] ** 0.5
    found = carrier_offset.search_data(
        values, noise_var, lags, np.full((20, 4), carrier_offset.EXPECTED), qam
    )
    assert abs(found - cfo).max() < 1.1e-4


def test_a_rotation_too_faint_in_each_user_shows_in_all_together():
    def alarm(offsets):
        sums = carrier_offset.phasors(4 * np.array([offsets]), harmonics.SEGMENT * np.arange(16))
        return harmonics.rotation_alarm(harmonics.Harmonics(sums, np.full((1, 8), 64.0)))[0]

    assert alarm([0] * 8) == 0
    assert alarm([1e-3] + [0] * 7) < 1 < alarm([1e-3] * 8)
