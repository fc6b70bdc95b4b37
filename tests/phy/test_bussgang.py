import numpy as np
import pytest

from fewbit_rx.phy import adc, bussgang


@pytest.mark.parametrize("bits", [1, 2, 3, 4])
@pytest.mark.parametrize("variance", [0.3, 4.0])
def test_gain_and_distortion_match_monte_carlo(bits, variance):
    r = np.random.default_rng(0).standard_normal(1_000_000) * variance**0.5
    y = adc.levels(adc.quantize(r, bits, 0.7), bits, 0.7)
    gain = y @ r / (r @ r)
    assert bussgang.gain(np.array(variance), bits, 0.7) == pytest.approx(gain, rel=5e-3)
    distortion = bussgang.distortion_power(np.array(variance), bits, 0.7)
    assert distortion == pytest.approx(np.var(y - gain * r), rel=2e-2)


@pytest.mark.parametrize("bits", [1, 3])
def test_linearised_model_matches_monte_carlo(bits):
    rng = np.random.default_rng(1)
    matrix, x = rng.standard_normal((6, 3)), rng.standard_normal((3, 1_000_000)) * 0.5**0.5
    r = matrix @ x + rng.standard_normal((6, x.shape[1])) * 0.1**0.5
    y = adc.levels(adc.quantize(r, bits, 0.8), bits, 0.8)
    (effective,), (covariance,) = bussgang.linearize(matrix[None], 0.2, bits, 0.8)
    assert np.allclose(effective, np.linalg.lstsq(x.T, y.T)[0].T, atol=4e-3)
    measured = np.cov(y - effective @ x)
    assert np.allclose(covariance, measured if bits == 1 else measured.diagonal(), atol=1e-3)
