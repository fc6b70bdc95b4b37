"""The adaptive loop's steps, against Monte Carlo and brute force."""

from functools import partial
from itertools import product

import numpy as np
import pytest
from scipy.stats import beta, truncnorm

from fewbit_rx.phy.adc import UNIT_STEP, bin_bounds, quantize
from fewbit_rx.phy.arrays import complex_normal, to_pairs
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.phy.dequantize import bin_scores, dequantize, innovation
from fewbit_rx.phy.equalize import denoise, propagate
from fewbit_rx.phy.statistics import correlation, harmonics
from fewbit_rx.phy.statistics.covariance import learn_covariance
from support import distance

STEP = np.ones(1, np.float32)


@pytest.mark.parametrize("bits", [1, 2, 4])
def test_scores_are_those_of_a_truncated_normal(bits):
    rng = np.random.default_rng(bits)
    mean = complex_normal(rng, 1, 4, 50)
    codes = quantize(to_pairs(mean + 0.7 * complex_normal(rng, 1, 4, 50)), bits, 1)
    first, curvature = bin_scores(codes, bits, STEP, mean, np.array(0.5))
    upper, lower = ((bound - to_pairs(mean)) / 0.5 for bound in bin_bounds(codes, bits, 1))
    assert np.allclose(first, truncnorm.mean(lower, upper), atol=2e-3)
    assert np.allclose(1 - curvature, truncnorm.var(lower, upper), atol=5e-3)


@pytest.mark.parametrize("bits", [1, 2, 3])
@pytest.mark.parametrize("unknown", [1.0, 0.1])
def test_dequantized_samples_are_the_input_plus_an_independent_error(bits, unknown):
    rng, step = np.random.default_rng(0), STEP * UNIT_STEP[bits] * 0.5**0.5
    mean = complex_normal(rng, 1, 1, 100_000) * np.float32(1 - unknown) ** 0.5
    rest = complex_normal(rng, *mean.shape) * unknown**0.5
    codes = quantize(to_pairs(mean + rest), bits, step[0])
    samples, error_var = dequantize(codes, bits, step, mean, np.full((1, 1), unknown, "f4"))
    error = samples - mean - rest
    assert np.mean(abs(error) ** 2) == pytest.approx(error_var.item(), rel=0.03)
    assert abs(np.mean(error * rest.conj())) < 0.02 * unknown


@pytest.mark.parametrize("bits", [1, 3])
def test_codes_are_a_innovation_of_1_just_where_the_prior_is_right(bits):
    rng, step = np.random.default_rng(0), STEP * UNIT_STEP[bits] * 0.5**0.5
    mean = complex_normal(rng, 1, 1, 20_000).repeat(3, axis=1)
    codes = quantize(to_pairs(mean + 0.4 * complex_normal(rng, *mean.shape)), bits, step[0])
    bold, right, timid = innovation(codes, bits, step, mean, np.array([[0.08, 0.16, 0.32]], "f4"))[
        0
    ]
    assert right == pytest.approx(1, abs=0.04)
    assert timid < 0.8 < 1.3 < bold


def test_equalizing_is_near_the_exact_posterior_and_starts_as_lmmse():
    rng, qpsk = np.random.default_rng(0), CONSTELLATIONS["qpsk"]
    h, turns = complex_normal(rng, 60, 4, 3) * 1.6, np.exp(6j * rng.random((60, 3, 20)))
    bits = rng.integers(2, size=(60, 3, 20, 2))
    y = h @ (turns * qpsk.modulate(bits)) + complex_normal(rng, 60, 4, 20)
    every = qpsk.modulate(np.reshape(list(product((0, 1), repeat=6)), (64, 3, 2)))
    misses = y - h @ (turns * every[:, None, :, None])
    weights = np.exp(-np.sum(abs(misses) ** 2, axis=2, keepdims=True))
    exact = np.sum(weights * every[:, None, :, None], axis=0) / weights.sum(axis=0)
    gram, matched = h.conj().mT @ h, h.conj().mT @ y
    decide = partial(denoise, constellation=qpsk)
    linear, found = (propagate(gram[:, None], matched, turns, decide, count) for count in (1, 5))
    assert distance(found.mean, exact) < 0.17 < 0.23 < distance(linear.mean, exact)
    lmmse = np.linalg.solve(gram + np.eye(3), matched) * turns.conj()
    assert np.allclose(linear.values / (1 + linear.noise_var), lmmse, atol=1e-4)


@pytest.mark.parametrize(("antennas", "times"), [(8, 400), (40, 150), (128, 60)])
def test_covariance_finds_what_is_there_and_nothing_else(antennas, times):
    rng, guess = np.random.default_rng(0), np.ones((20, antennas), "f4")
    white = complex_normal(rng, 20, antennas, times) * 0.5
    plain = learn_covariance(white, times, guess)
    assert not plain.excess.any()
    assert np.allclose(plain.floor, 0.25, rtol=0.15)

    sources = complex_normal(rng, 20, antennas, 2) * np.float32([3, 0.7])
    found = learn_covariance(white + sources @ complex_normal(rng, 20, 2, times), times, guess)
    true = sources @ sources.conj().mT + 0.25 * np.eye(antennas)
    h = complex_normal(rng, 20, antennas, 1)
    filters = found.solve(h).conj().mT
    noise = (filters @ true @ filters.conj().mT).real[:, 0]
    best = (h.conj().mT @ np.linalg.solve(true, h)).real
    assert np.mean(abs(filters @ h) ** 2 / noise[:, None] / best) > 0.93
    assert np.mean(found.through(filters) / noise) == pytest.approx(1, abs=0.15)
    assert np.allclose(found.precisions, np.einsum("bnn->bn", found.solve(np.eye(antennas))).real)


@pytest.mark.parametrize("length", [7, 300])
def test_the_sliding_share_is_the_plain_one_at_every_start(length):
    rng = np.random.default_rng(0)
    samples, pilot = complex_normal(rng, 3, 1500), complex_normal(rng, 2, length)
    samples[:, 411 : 411 + length] = complex_normal(rng, 3, 2) @ pilot
    windows = np.lib.stride_tricks.sliding_window_view(samples, length, axis=1).swapaxes(0, 1)
    inside = np.sum(abs(windows @ np.linalg.pinv(pilot) @ pilot) ** 2, axis=(1, 2))
    found = correlation.sliding_share(samples, correlation.pilot_span(pilot))
    assert np.allclose(found, inside / np.sum(abs(windows) ** 2, axis=(1, 2)), atol=1e-3)
    assert found.argmax() == 411


def test_antennas_are_independent_in_noise_and_count_as_users_without_it():
    rng = np.random.default_rng(0)
    h = np.linalg.qr(complex_normal(rng, 24, 3))[0]
    samples = 5 * np.stack([complex_normal(rng, 24, 3000), h @ complex_normal(rng, 3, 3000)])
    assert correlation.independent_antennas(samples) == pytest.approx([24, 3], rel=0.05)
    assert correlation.independent_antennas(samples[..., :1]).tolist() == [1, 1]


@pytest.mark.parametrize("share", [0.3, 0.6])
def test_evidence_is_the_exponent_of_the_beta_distributions_tail(share):
    found = correlation.evidence(np.array([share, 0.1]), np.zeros((20, 4)), 30)
    assert 0 < -beta.logsf(share, 4 * 30, 16 * 30) - found[0] < 5
    assert found[1] == 0


@pytest.mark.parametrize("shape", [(6, 40), (40, 6)])
def test_whitening_levels_a_strong_direction_whatever_the_scale(shape):
    rng = np.random.default_rng(0)
    samples = complex_normal(rng, *shape)
    samples += 3 * np.outer(*(complex_normal(rng, size) for size in shape))
    found = correlation.whitened(np.stack([samples, 100 * samples]))
    powers = np.linalg.svd(samples, compute_uv=False) ** 2
    levelled = powers / (powers + powers.mean() / 4)
    assert np.allclose(np.linalg.svd(found, compute_uv=False) ** 2, levelled, rtol=1e-3)


def test_each_row_loses_its_own_mean():
    pairs = np.arange(24).reshape(2, 2, 3, 2)
    assert (correlation.centred(pairs) == np.array([-2, 0, 2]) * (1 + 1j)).all()


@pytest.mark.parametrize(("name", "noise_var"), [("qpsk", 0.1), ("16qam", 0.03), ("64qam", 0.01)])
def test_harmonic_weights_are_the_mean_of_cos_4_phase_at_each_size(name, noise_var):
    rng, constellation = np.random.default_rng(0), CONSTELLATIONS[name]
    values = constellation.modulate(rng.integers(2, size=(200_000, constellation.bits_per_symbol)))
    values = values + complex_normal(rng, len(values)) * noise_var**0.5
    values = values[np.argsort(abs(values))].reshape(20, -1)
    weights = harmonics.harmonic_weights(abs(values), np.float32(noise_var), constellation)
    assert np.allclose(weights.mean(axis=1), np.cos(4 * np.angle(values)).mean(axis=1), atol=0.05)
