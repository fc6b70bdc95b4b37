"""Each kernel on an OFDM grid, in every instruction set, against its NumPy twin."""

from dataclasses import replace

import numpy as np
import pytest

from fewbit_rx import kernels
from fewbit_rx.nr.rules import read_pusch
from fewbit_rx.ofdm.native import KernelGridSteps
from fewbit_rx.ofdm.plan import plan_frame
from fewbit_rx.ofdm.steps import GridSteps, Mixture
from fewbit_rx.phy.adc import quantize
from fewbit_rx.phy.arrays import complex_normal, to_pairs
from fewbit_rx.phy.constellations import OFDM_CONSTELLATIONS
from fewbit_rx.phy.equalize import Equalized
from fewbit_rx.runtime.inputs.codes import Codes
from support import distance

ALL = list(OFDM_CONSTELLATIONS.values())
WIDTHS = [1, 15, 17, 71]


def bands(frame):
    return plan_frame(frame, ALL[:1]).bands(5)


@pytest.fixture
def both(instruction_set):
    return KernelGridSteps(kernels.load(instruction_set)), GridSteps()


@pytest.mark.parametrize("width", [*WIDTHS, 1031])
@pytest.mark.parametrize(("rows", "inner", "columns"), [(1, 1, 1), (3, 7, 5), (4, 33, 14)])
def test_products(both, rows, inner, columns, width):
    rng = np.random.default_rng(0)
    left = complex_normal(rng, inner, rows, width + 2).swapaxes(0, 1)[..., 1:-1]
    right, base = (
        complex_normal(rng, inner, columns, width)[::-1],
        complex_normal(rng, rows, columns, width),
    )
    for options in ({}, {"conjugate": True}, {"base": base}, {"base": base, "conjugate": True}):
        assert distance(*(steps.products(left, right, **options) for steps in both)) < 1e-5
    assert distance(both[1].products(left, right), np.einsum("ijf,jlf->ilf", left, right)) < 1e-5


@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize("users", [1, 5])
def test_equalize(both, users, width):
    rng, shape = np.random.default_rng(0), (users, 3, width + 2)
    h = complex_normal(rng, 2, users, 9, width + 2) * 2
    grams, mix = np.einsum("pknf,pjnf->pkjf", h.conj(), h), rng.uniform(0.3, 1, (2, 3)).astype("f4")
    phasors = (rng.uniform(0.7, 1.4, shape[:2]) * np.exp(6j * rng.random(shape[:2]))).astype("c8")
    matched = np.einsum("pkjf,pm,jmf->kmf", grams, mix, complex_normal(rng, *shape))
    priors = 0.3 * complex_normal(rng, *shape), rng.choice(np.float32([0, 0.3, 1]), shape)
    own = np.int32([2, 0, 1, 3, 4][:users]), rng.uniform(1, 2, users).astype("f4")
    results = [Equalized(*(np.zeros(shape, kind) for kind in ("c8", "f4") * 2)) for _ in both]
    for steps, out in zip(both, results, strict=True):
        steps.equalize(
            Mixture(grams, mix, matched, *priors, phasors, *own), slice(1, width + 1), 3, 0.8, out
        )
    for found, wanted in zip(*results, strict=True):
        assert distance(found, wanted) < 2e-3
        assert not found[..., [0, -1]].any()
    known = priors[1][..., 1:-1] == 0
    assert np.array_equal(results[0].mean[..., 1:-1][known], priors[0][..., 1:-1][known])


@pytest.mark.parametrize("rows", [1, 2, 5])
@pytest.mark.parametrize("prbs", [1, 7, 106])
def test_project_and_expand(both, prbs, rows):
    frame = read_pusch(carrier_prbs=106, prbs=prbs, fft_size=2048, dmrs_ports=[0]).frame()
    values = complex_normal(np.random.default_rng(0), rows, 12 * prbs)
    for band in bands(frame):
        found, wanted = (steps.project(band, values) for steps in both)
        assert distance(found, wanted) < 1e-5
        wholes = np.stack([values] * 2)
        for steps, whole in zip(both, wholes, strict=True):
            steps.expand(band, wanted, whole)
        assert distance(*wholes) < 1e-5 < 0.1 < distance(wholes[0], values)


@pytest.mark.parametrize("size", [1, 15, 17, 60])
def test_invert(both, size):
    factors = complex_normal(np.random.default_rng(0), 3, size, 1 + size // 2)
    matrices = factors @ factors.conj().mT
    for steps in both:
        assert np.allclose(
            steps.invert(matrices) @ (matrices + np.eye(size)), np.eye(size), atol=1e-4
        )


@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize("bits", [1, 2, 4])
def test_innovation_and_dequantizing_in_place(both, bits, width):
    rng, step = np.random.default_rng(0), np.array([0.4, 0.9], np.float32)
    longer, variance = (
        complex_normal(rng, 2, 3, width + 5),
        rng.uniform(0.2, 1, (2, 3)).astype("f4"),
    )
    mean = longer[..., :width].copy()
    analog = to_pairs(mean + 0.6 * complex_normal(rng, *mean.shape))
    codes = Codes.of(quantize(analog, bits, step[:, None, None, None]), bits)
    assert distance(*(steps.innovation(codes, step, longer, variance) for steps in both)) < 2e-3
    wanted, found = (steps.dequantize(codes, step, mean, variance) for steps in both[::-1])
    assert found.samples is mean
    assert distance(found.samples, wanted.samples) < 2e-3
    assert distance(found.error_var, wanted.error_var) < 2e-3


@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize("constellation", ALL, ids=lambda each: each.name)
def test_demap(both, constellation, width):
    rng, found = np.random.default_rng(0), np.full((2, width, 8), np.nan, np.float32)
    values, noise_var = 2 * complex_normal(rng, width), np.geomspace(5, 1e-3, width, dtype="f4")
    for steps, out in zip(both, found, strict=True):
        steps.demap(values, noise_var, constellation, 20, out)
    assert np.allclose(*found, atol=2e-3)


@pytest.mark.parametrize("bins", [[3], [0, 1, 2, 14, 15, 16], [9, 4, 5, 7]])
def test_subtract_residual(both, bins):
    rng = np.random.default_rng(0)
    wholes = np.stack([complex_normal(rng, 3, 2, 17)] * 2)
    factors = (rng.random(17, "f4"), rng.random((3, 2), "f4"))
    residual = complex_normal(rng, 3, 2, len(bins))
    for steps, whole in zip(both, wholes, strict=True):
        steps.subtract_residual(whole, residual, np.array(bins), *factors)
    assert distance(*wholes) < 1e-6


def test_what_does_not_fit_is_refused(both):
    steps, cube, ones = both[0], np.ones((2, 2, 4), np.complex64), np.ones((2, 2), np.float32)
    with pytest.raises(ValueError, match="factors' shapes"):
        steps.products(cube, cube[:1])
    with pytest.raises(ValueError, match="contiguous"):
        steps.products(cube[..., ::2], cube[..., :2])
    for bins in ([0, 1, 2, 4], [-1, 0, 1, 2]):
        with pytest.raises(ValueError, match="within the spectrum"):
            steps.subtract_residual(cube.copy(), cube, np.array(bins), ones.ravel(), ones)
    with pytest.raises(ValueError, match="room for each bit"):
        steps.demap(cube[0, 0], ones.ravel(), ALL[1], 20, np.empty((4, 2), np.float32))
    grid, depths = cube.real.copy(), np.int32([1, 1])
    mixture = Mixture(cube[None], ones[:1], cube, cube, grid, ones.astype("c8"), depths, ones[0])
    out = Equalized(cube.copy(), grid.copy(), cube.copy(), grid.copy())
    for change, span, words in [
        ({"depths": depths[:1]}, slice(0, 4), r"depths must have shape \[2\]"),
        ({"depths": 5 * depths}, slice(0, 4), "0 to 4"),
        ({"prior_var": grid[:1]}, slice(0, 4), "prior_var must have shape"),
        ({}, slice(0, 5), "within the subcarriers"),
        ({}, slice(-1, 4), "within the subcarriers"),
    ]:
        with pytest.raises(ValueError, match=words):
            steps.equalize(mixture._replace(**change), span, 1, 1, out)
    with pytest.raises(ValueError, match="matrices must have shape"):
        steps.invert(cube)
    with pytest.raises(ValueError, match="a value for each code"):
        steps.innovation(Codes.of(np.zeros((2, 2, 5, 2), np.uint8), 1), ones[0], cube, ones)


def test_a_band_must_lie_within_its_arrays(both):
    (band,) = bands(read_pusch(carrier_prbs=2, fft_size=128, dmrs_ports=[0]).frame())
    steps, rows = both[0], np.zeros((2, 24), np.complex64)
    coefficients = steps.project(band, rows)
    for start in (-1, 1):
        with pytest.raises(ValueError, match="within the subcarriers"):
            steps.project(replace(band, span=slice(start, None)), rows)
    with pytest.raises(ValueError, match="within the subcarriers"):
        steps.expand(band, coefficients, rows[:, 1:].copy())
    with pytest.raises(ValueError, match="out must have shape"):
        steps.expand(band, coefficients, rows[:1])
    with pytest.raises(ValueError, match="values must have shape"):
        steps.expand(band, rows, rows.copy())


@pytest.mark.parametrize("count", WIDTHS)
@pytest.mark.parametrize("constellation", ALL)
def test_denoise_bits(both, constellation, count):
    rng, order = np.random.default_rng(0), constellation.bits_per_symbol
    values, noise_var = complex_normal(rng, count), rng.uniform(0.01, 1, count).astype("f4")
    priors = (3 * rng.standard_normal((count, order))).astype("f4")
    priors[0] = 1e9 * np.sign(priors[0])
    bits = np.arange(2**order)[:, None] >> np.arange(order) & 1
    points = constellation.modulate(bits)
    logits = -(abs(values[:, None] - points) ** 2) / noise_var[:, None]
    logits = logits - np.logaddexp(0, priors[:, None] * (2.0 * bits - 1)).sum(axis=2)
    weights = np.exp(logits - np.logaddexp.reduce(logits, axis=1, keepdims=True))
    mean = weights @ points
    variance = np.sum(weights * abs(points - mean[:, None]) ** 2, axis=1)
    for steps in both:
        found = steps.denoise_bits(values, noise_var, priors, constellation)
        assert np.allclose(found, (mean, variance), atol=1e-3)
