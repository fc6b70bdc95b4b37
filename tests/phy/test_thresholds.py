import numpy as np
import pytest

from fewbit_rx.phy.arrays import complex_normal, pairs_to_rows, real_matrix, to_pairs, to_rows
from fewbit_rx.phy.bussgang import linearize_at
from fewbit_rx.phy.thresholds import bin_centroids, bin_chances, bounds_at, look_up, quantize_at

THRESHOLDS = np.array([[[[-1.0, 0.2, 0.9], [-np.inf, -0.4, np.inf]], [[0, 0.1, 2], [-2, -1, 0]]]])


def test_codes_bounds_chances_and_centroids_agree_with_monte_carlo():
    analog = np.random.default_rng(0).standard_normal((1, 2, 100_000, 2))
    codes = quantize_at(analog, THRESHOLDS)
    q_up, q_low = bounds_at(codes, THRESHOLDS)
    assert ((q_low < analog) & (analog <= q_up)).all()
    inside = codes[..., None] == np.arange(4)
    assert inside.mean(axis=2) == pytest.approx(bin_chances(THRESHOLDS), abs=0.005)
    moments = np.mean(inside * analog[..., None], axis=2)
    assert moments == pytest.approx(bin_chances(THRESHOLDS) * bin_centroids(THRESHOLDS), abs=0.006)


def test_bussgangs_model_behind_thresholds_agrees_with_monte_carlo():
    rng = np.random.default_rng(0)
    h, x = complex_normal(rng, 1, 2, 3), complex_normal(rng, 1, 3, 200_000)
    analog = h @ x + 0.5 * complex_normal(rng, 1, 2, 200_000)
    effective, covariance, table = linearize_at(real_matrix(h), np.array([0.25]), THRESHOLDS)
    y = pairs_to_rows(look_up(table, quantize_at(to_pairs(analog), THRESHOLDS)))
    error = y - effective @ to_rows(x)
    assert abs(error @ to_rows(x).mT / 200_000).max() < 0.005
    assert np.mean(error**2, axis=2) == pytest.approx(covariance, rel=0.02)
