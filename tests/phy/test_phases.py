"""Finding and following phases, against brute force and Monte Carlo."""

import numpy as np
import pytest

from fewbit_rx.ofdm.reference import phases
from fewbit_rx.phy.arrays import complex_normal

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
