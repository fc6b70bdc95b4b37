"""Each network against autograd on its objective, or against a plain reference."""

import numpy as np
import pytest
import torch
from scipy.stats import truncnorm
from torch.nn.functional import logsigmoid, relu

from fewbit_rx.phy.adc import bin_bounds, quantize
from fewbit_rx.phy.arrays import to_rows
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.phy.pilots import dft_pilot, pilot_matrix
from fewbit_training.benchmarks.rivals import as_written
from fewbit_training.export.signatures import example_inputs
from fewbit_training.networks.b_detnet import BDetNet
from fewbit_training.networks.ep_estimator import truncated_moments
from fewbit_training.networks.fbm_cenet import FbmCeNet
from fewbit_training.networks.fbm_detnet import FbmDetNet
from fewbit_training.networks.preconditioner import positive_inverse
from fewbit_training.networks.snr_table import SnrTable
from fewbit_training.networks.soft_quantizer import soft_bounds, staircase
from fewbit_training.stages.batches import tensor
from fewbit_training.stages.estimation import trained_pilot_loss

LAYERS = 3
SNR_DB = 3.0


def inputs(graph, bits):
    return {k: tensor(v) for k, v in example_inputs(graph, bits, (2, 12, 3, 5), SNR_DB).items()}


def gradient(objective, point):
    point = point.detach().double().requires_grad_()
    return torch.autograd.grad(objective(point), point)[0]


def log_likelihood(mean, q_up, q_low, beta):
    """Σ log[σ(β(q_up - r)) - σ(β(q_low - r))], up to a term free of r."""
    upper, lower = (beta * (q.double().clamp(-1e4, 1e4) - mean) for q in (q_up, q_low))
    return (logsigmoid(upper) + logsigmoid(-lower)).sum()


def test_the_tests_objective_is_the_papers():
    mean, up, low = torch.linspace(-1, 1, 9), torch.tensor(0.7), torch.tensor(-0.2)
    paper = gradient(
        lambda r: ((2 * (up - r)).sigmoid() - (2 * (low - r)).sigmoid()).log().sum(), mean
    )
    assert torch.allclose(paper, gradient(lambda r: log_likelihood(r, up, low, 2), mean))


def projector(x, constellation, t):
    """The paper's sum of ReLUs."""
    spacing, half = constellation.spacing, 2 ** (constellation.bits_per_axis - 1)
    edges = [index * spacing for index in range(1 - half, half)]
    ramps = sum(relu(x - edge + t) - relu(x - edge - t) for edge in edges)
    return ramps * spacing / (2 * t) - (2 * half - 1) * spacing / 2


@pytest.mark.parametrize("bits", [1, 2, 3])
def test_fbm_cenet_climbs_the_likelihood(bits):
    given, pilot = inputs("fbm-cenet", bits), dft_pilot(3)
    network = FbmCeNet(tensor(to_rows(pilot)), bits, LAYERS).requires_grad_(False)
    beta, *steps = network.table(torch.tensor(SNR_DB))
    weights, h = tensor(pilot_matrix(pilot)).double(), torch.zeros(2, 12, 6)
    bounds = given["q_up"], given["q_low"]
    for step in steps:
        h = h + step / beta * gradient(lambda v: log_likelihood(v @ weights, *bounds, beta), h)
    assert torch.allclose(network(*bounds, given["snr_db"]), h.float(), atol=1e-4)


@pytest.mark.parametrize("bits", [1, 3])
@pytest.mark.parametrize("modulation", ["qpsk", "16qam"])
def test_fbm_detnet_climbs_the_likelihood(bits, modulation):
    given, constellation = inputs(f"fbm-detnet-{modulation}", bits), CONSTELLATIONS[modulation]
    network = FbmDetNet(3, bits, LAYERS, constellation).requires_grad_(False)
    beta, *values = network.table(given["snr_db"])
    h, bounds, x = given["h"], (given["q_up"], given["q_low"]), torch.zeros(2, 6, 5)
    for step, t in zip(values[:LAYERS], values[LAYERS:], strict=True):
        slope = gradient(lambda v: log_likelihood(h.double() @ v, *bounds, beta), x)
        x = projector(x + step / (12 + 3) / beta * slope, constellation, t)
    for found in (
        network(h, *bounds, given["snr_db"]),
        as_written(network, h, *bounds, given["snr_db"]),
    ):
        assert torch.allclose(found, x.float(), atol=1e-4)


def test_b_detnet_descends_the_weighted_error():
    torch.manual_seed(0)
    a, y, root = torch.randn(2, 8, 4) / 4, torch.randn(2, 8, 5), torch.randn(8, 8) / 3
    inverse, constellation = root @ root.T, CONSTELLATIONS["16qam"]
    network = BDetNet(LAYERS, constellation).requires_grad_(False)
    values, x = network.table(torch.tensor(SNR_DB)), torch.zeros(2, 4, 5)

    def objective(v):
        error = y - a @ v.float()
        return (error * (inverse @ error)).sum()

    for step, t in zip(values[:LAYERS], values[LAYERS:], strict=True):
        x = projector(x - step * gradient(objective, x), constellation, t)
    assert torch.allclose(network(a, a.mT @ inverse, y, torch.tensor(SNR_DB)), x.float(), atol=1e-4)


@pytest.mark.parametrize("bits", [1, 2, 3, 4])
def test_soft_quantizer_is_the_hard_one_away_from_thresholds(bits):
    r = (np.arange(-10, 10)[:, None] + [0.1, 0.5, 0.9]).ravel() * 0.5
    soft = soft_bounds(tensor(r), bits, torch.tensor(0.5), torch.tensor(0.01), 1000)
    for found, hard in zip(soft, bin_bounds(quantize(r, bits, 0.5), bits, 0.5), strict=True):
        finite = np.isfinite(hard)
        assert np.allclose(found[finite], hard[finite], atol=2e-3)
        assert (found[~finite].numpy() * np.sign(hard[~finite]) > 19).all()


def test_projector_is_the_papers():
    x, constellation = torch.linspace(-2, 2, 401), CONSTELLATIONS["64qam"]
    found = staircase(x, 3, constellation.spacing, torch.tensor(0.1))
    assert torch.allclose(found, projector(x, constellation, 0.1), atol=1e-5)


@pytest.mark.parametrize("bits", [1, 3])
def test_gradients_reach_the_pilot_under_its_power_constraint(bits):
    network = FbmCeNet(3 * tensor(to_rows(dft_pilot(2))), bits, LAYERS, train_pilot=True)
    trained_pilot_loss(np.random.default_rng(0), network, 64, bits).backward()
    slope = network.raw_pilot.grad
    assert slope.isfinite().all()
    assert (slope != 0).all()
    assert float((slope * network.raw_pilot.detach()).sum()) == pytest.approx(0, abs=1e-4)
    assert torch.allclose(network.pilot().square().reshape(2, -1).sum(dim=1), torch.tensor(10.0))


def test_tables_interpolate_and_hold_their_ends():
    table = SnrTable(torch.arange(1.0, 10)[:, None])
    found = table(torch.tensor([-50, -10, -7.5, 30, 120])).flatten()
    assert found.tolist() == pytest.approx([1, 1, 2**0.5, 9, 9])


def test_iterative_inverse():
    torch.manual_seed(0)
    a = torch.randn(3, 40, 10) * torch.logspace(-1, 1, 10)
    matrix = a.mT @ a
    assert torch.allclose(positive_inverse(matrix, 9), matrix.inverse(), rtol=1e-2, atol=1e-5)


def test_truncated_moments_match_scipy():
    lower, upper = np.array([-np.inf, -1, 0.5, 2.5]), np.array([-1, 2, 0.7, np.inf])
    mean, excess = truncated_moments(tensor(upper), tensor(lower))
    expected, variance = truncnorm.stats(lower, upper)
    assert np.allclose(mean, expected, atol=1e-3)
    assert np.allclose(excess + 1, variance + expected**2, atol=1e-3)
