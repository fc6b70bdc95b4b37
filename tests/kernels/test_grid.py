"""Each kernel on an OFDM grid, in every instruction set, against its NumPy twin."""

import numpy as np
import pytest

from fewbit_rx import kernels
from fewbit_rx.phy.constellations import OFDM_CONSTELLATIONS
from fewbit_rx.phy.uplink import complex_normal
from fewbit_rx.runtime.backends.grid import GridSteps, KernelGridSteps
from support import distance

ALL = list(OFDM_CONSTELLATIONS.values())
WIDTHS = [1, 15, 17, 71]


@pytest.fixture
def both(instruction_set):
    return KernelGridSteps(kernels.load(instruction_set)), GridSteps()


@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize(("rows", "inner", "columns"), [(1, 1, 1), (3, 7, 5), (4, 33, 14)])
def test_products(both, rows, inner, columns, width):
    rng = np.random.default_rng(0)
    left = complex_normal(rng, inner, rows, width + 2).swapaxes(0, 1)[..., 1:-1]
    right, base = (
        complex_normal(rng, inner, columns, width)[::-1],
        complex_normal(rng, rows, columns, width),
    )
    for options in ({}, {"conjugate": True}, {"base": base}):
        assert distance(*(steps.products(left, right, **options) for steps in both)) < 1e-5
    assert distance(both[1].products(left, right), np.einsum("ijf,jlf->ilf", left, right)) < 1e-5


@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize("users", [1, 5])
def test_equalize(both, users, width):
    rng, constellations = np.random.default_rng(0), (2 * ALL)[:users]
    h = complex_normal(rng, 2, users, 9, width) * 2
    grams, mix = np.einsum("pknf,pjnf->pkjf", h.conj(), h), rng.uniform(0.3, 1, (2, 3)).astype("f4")
    turns = np.exp(1j * rng.uniform(0, 6, (users, 3))).astype("c8")
    matched = np.einsum("pkjf,pm,jmf->kmf", grams, mix, complex_normal(rng, users, 3, width))
    problem = (grams, mix, matched, turns, constellations, rng.uniform(1, 2, users).astype("f4"))
    for found, wanted in zip(*(steps.equalize(*problem, 3, 0.8) for steps in both), strict=True):
        assert distance(found, wanted) < 2e-3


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
    with pytest.raises(ValueError, match=r"depths must have shape \[2\]"):
        steps.equalize(cube[None], ones[:1], cube, ones.astype("c8"), ALL[:1], ones[0], 1, 1)
