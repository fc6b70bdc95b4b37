import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from fewbit_rx.phy import adc
from fewbit_rx.phy.arrays import (
    complex_normal,
    from_rows,
    pairs_to_rows,
    real_matrix,
    to_pairs,
    to_rows,
)
from fewbit_rx.phy.pilots import dft_pilot, pilot_matrix

BITS = [1, 2, 3, 4]
MAX_1960_DISTORTION = {1: 0.3634, 2: 0.1188, 3: 0.03744, 4: 0.01154}


@pytest.mark.parametrize("bits", BITS)
def test_steps_and_distortions_match_the_published_table(bits):
    x = np.linspace(-8, 8, 200_001)
    density = np.exp(-x * x / 2) / np.exp(-x * x / 2).sum()

    def distortion(step):
        return density @ (adc.levels(adc.quantize(x, bits, step), bits, step) - x) ** 2

    best = minimize_scalar(distortion, bounds=(0.1, 2), method="bounded")
    assert adc.UNIT_STEP[bits] == pytest.approx(best.x, abs=1e-3)
    assert best.fun == pytest.approx(MAX_1960_DISTORTION[bits], rel=2e-3)


@pytest.mark.parametrize("bits", BITS)
def test_every_value_lies_in_its_bin(bits):
    x, steps = 3 * np.random.default_rng(0).standard_normal((2, 5000)), np.array([[0.25], [0.75]])
    codes = adc.quantize(x, bits, steps)
    upper, lower = adc.bin_bounds(codes, bits, steps)
    assert ((lower < x) & (x <= upper)).all()
    assert np.array_equal(np.isinf(upper), codes == 2**bits - 1)
    assert np.array_equal(np.isinf(lower), codes == 0)
    inner = np.isfinite(upper - lower)
    assert np.allclose((upper - lower)[inner], np.broadcast_to(steps, x.shape)[inner])


def test_real_layouts_act_as_the_complex_matrices_do():
    rng = np.random.default_rng(0)
    h, x = complex_normal(rng, 2, 5, 3), complex_normal(rng, 3, 7)
    assert np.allclose(from_rows(real_matrix(h) @ to_rows(x)), h @ x, atol=1e-5)
    product = to_pairs(h).reshape(2, 5, 6) @ pilot_matrix(x)
    assert np.allclose(product[..., :7] + 1j * product[..., 7:], h @ x, atol=1e-5)


def test_bytes_are_rearranged_as_any_other_type():
    codes = np.random.default_rng(0).integers(256, size=(2, 3, 9, 2), dtype=np.uint8)
    for view in (codes, codes[:, :, 2:7], np.asfortranarray(codes), codes[..., ::-1]):
        assert np.array_equal(pairs_to_rows(view), pairs_to_rows(view.astype(int)))


def test_dft_pilot_is_rows_of_the_dft_matrix():
    assert np.allclose(dft_pilot(4), np.fft.fft(np.eye(20))[1:5], atol=1e-6)
