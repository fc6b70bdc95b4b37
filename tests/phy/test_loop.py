"""The adaptive loop's steps, against Monte Carlo and brute force."""

from itertools import product

import numpy as np
import pytest
from scipy.stats import truncnorm

from fewbit_rx.phy import correlation
from fewbit_rx.phy.adc import UNIT_STEP, bin_bounds, quantize
from fewbit_rx.phy.arrays import from_rows, to_pairs
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.phy.loop import carrier
from fewbit_rx.phy.loop.dequantize import bin_scores, dequantize
from fewbit_rx.phy.loop.equalize import bit_llr, equalize
from fewbit_rx.phy.loop.noise import learn_covariance
from fewbit_rx.phy.uplink import complex_normal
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
    linear, found = (equalize(gram, matched, turns, qpsk, count) for count in (1, 5))
    assert distance(found.mean, exact) < 0.17 < 0.23 < distance(linear.mean, exact)
    lmmse = np.linalg.solve(gram + np.eye(3), matched) * turns.conj()
    assert np.allclose(linear.values / (1 + linear.noise_var), lmmse, atol=1e-4)


@pytest.mark.parametrize("constellation", CONSTELLATIONS.values())
def test_llrs_are_max_log(constellation):
    values = complex_normal(np.random.default_rng(0), 1, 2, 30)
    labels = np.array(list(product((0, 1), repeat=constellation.bits_per_symbol)))
    costs = abs(values[..., None] - constellation.modulate(labels)) ** 2 / 0.2
    llr = bit_llr(values, np.full(values.shape, 0.2), constellation)
    for bit, ones in enumerate(labels.T == 1):
        found = to_pairs(from_rows(llr[:, bit // 2]))[..., bit % 2]
        assert np.allclose(found, costs[..., ones].min(-1) - costs[..., ~ones].min(-1), atol=1e-3)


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


@pytest.mark.parametrize(
    ("modulation", "noise"), [("qpsk", 0.2), ("16qam", 0.03), ("64qam", 0.005)]
)
def test_the_search_finds_each_users_offset(modulation, noise):
    rng, constellation = np.random.default_rng(0), CONSTELLATIONS[modulation]
    cfo, lags = np.array([[1e-3, -6e-4, 0]]), np.arange(10.0, 200)
    bits = rng.integers(2, size=(1, 3, len(lags), constellation.bits_per_symbol))
    values = constellation.modulate(bits) * carrier.phasors(cfo, lags)
    values += complex_normal(rng, *values.shape) * noise**0.5
    spread = np.full((1, 3), carrier.EXPECTED)
    found = carrier.search_data(values, np.full((1, 3), noise, "f4"), lags, spread, constellation)
    assert abs(found - cfo).max() < 1.1e-4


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
