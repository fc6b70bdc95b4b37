from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.stats import norm, truncnorm

from fewbit_rx.phy.adc import quantize
from fewbit_rx.phy.arrays import from_rows
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.phy.pilots import dft_pilot
from fewbit_training.baselines import dnn, sionna_peer, truncated_normal
from fewbit_training.baselines.bmmse import bmmse
from fewbit_training.baselines.bwzf import bin_distortion, bwzf
from fewbit_training.baselines.bzf import bzf
from fewbit_training.baselines.dnn import train_dnn
from fewbit_training.baselines.expectation_propagation import _symbol_sites, expectation_propagation
from fewbit_training.baselines.maximum_likelihood import maximum_likelihood
from fewbit_training.baselines.observation import Observation, as_channel
from fewbit_training.baselines.sionna_peer import sionna_llr
from fewbit_training.baselines.svm import svm
from fewbit_training.networks.soft_quantizer import staircase
from support import ber, distance, llr_scale, nmse_db, uplink

QPSK = CONSTELLATIONS["qpsk"]


def gaussian_problem(bits, columns, rows=10, size=2, step=0.8):
    rng = np.random.default_rng(0)
    matrix, v = rng.standard_normal((rows, size)), rng.standard_normal((size, columns)) * 0.5**0.5
    analog = matrix @ v + rng.standard_normal((rows, columns)) * 0.1**0.5
    return Observation(matrix[None], quantize(analog, bits, step)[None], bits, step, 0.2), v, analog


def likelihood(seen, column, candidates):
    upper, lower = (bound[0, :, column, None] for bound in seen.bounds)
    means, spread = seen.matrix[0] @ candidates.T, (seen.noise_var / 2) ** 0.5
    return np.prod(norm.cdf(upper, means, spread) - norm.cdf(lower, means, spread), axis=0)


def test_truncated_normal_holds_in_the_tails():
    lower, upper = np.array([-np.inf, -1, 12, -30]), np.array([-20, 2, np.inf, -29])
    assert np.allclose(truncated_normal.moments(upper, lower), truncnorm.stats(lower, upper))


def test_one_bit_bmmse_is_the_best_linear_estimator():
    seen, v, _ = gaussian_problem(1, 300_000)
    regression = np.linalg.lstsq(seen.levels[0].T, v.T)[0].T @ seen.levels[0]
    assert np.mean((bmmse(seen)[0] - regression) ** 2) < 1e-4


@pytest.mark.parametrize("solve", [bzf, lambda seen: bmmse(seen, unbiased=True)])
@pytest.mark.parametrize("bits", [1, 3])
def test_unbiased_detectors_have_unit_gain(solve, bits):
    seen, v, _ = gaussian_problem(bits, 100_000)
    assert np.allclose(np.sum(solve(seen)[0] * v, 1) / np.sum(v * v, 1), 1, atol=0.01)


def test_bwzf_weighs_each_bin_by_its_measured_distortion():
    seen, _, analog = gaussian_problem(2, 200_000, rows=4)
    (gains,), (distortion,) = bin_distortion(seen)
    measured = (seen.levels[0] - gains * analog) ** 2
    for row, code in product(range(4), range(4)):
        chosen = seen.codes[0, row] == code
        assert distortion[row, chosen][0] == pytest.approx(measured[row, chosen].mean(), rel=0.08)
    root = (gains[:, 0] ** 2 * 0.1 + distortion[:, 0]) ** -0.5
    weighted = np.linalg.lstsq(root[:, None] * gains * seen.matrix[0], root * seen.levels[0, :, 0])
    assert np.allclose(bwzf(seen)[0, :, 0], weighted[0])


@pytest.mark.parametrize("penalty", [0.03, 1.0])
def test_svm_minimises_the_hinge_loss_of_each_column(penalty):
    seen, _, _ = gaussian_problem(1, 5, rows=30)
    for signs, found in zip(2.0 * seen.codes[0].T - 1, svm(seen, penalty)[0].T, strict=True):

        def loss(w, signs=signs):
            return w @ w / 2 + penalty * np.maximum(0, 1 - signs * (seen.matrix[0] @ w)).sum()

        best = minimize(loss, np.zeros(2), method="Nelder-Mead").x
        assert np.allclose(found, best / np.linalg.norm(best), atol=0.02)


@pytest.mark.parametrize("bits", [1, 3])
def test_ml_is_the_likeliest_candidate(bits):
    seen, _, _ = gaussian_problem(bits, 400, rows=6, size=4)
    seen = replace(seen, noise_var=4.0)
    candidates = np.array(list(product(QPSK.levels, repeat=4)))
    expected = [candidates[likelihood(seen, s, candidates).argmax()] for s in range(400)]
    assert np.allclose(maximum_likelihood(seen, QPSK)[0].T, expected)


@pytest.mark.parametrize("bits", [1, 3])
def test_ep_is_the_posterior_mean_by_quadrature(bits):
    seen, _, _ = gaussian_problem(bits, 6)
    grid = np.array(list(product(np.linspace(-4, 4, 161), repeat=2)))
    for column, found in enumerate(expectation_propagation(seen)[0].T):
        weights = likelihood(seen, column, grid) * np.exp(-np.sum(grid**2, axis=1))
        assert np.allclose(found, weights @ grid / weights.sum(), atol=0.02)


def test_a_symbols_site_gives_its_cavity_the_moments_of_the_true_posterior():
    levels = CONSTELLATIONS["16qam"].levels
    mean, variance = np.array([[[0.35, -0.9, 1.2, 0]]]), np.array([[[0.03, 0.3, 2, 0.01]]])
    weights = norm.pdf(levels[:, None], mean[0], variance[0] ** 0.5)
    first, second = (levels**power @ weights / weights.sum(axis=0) for power in (1, 2))
    posterior, (precision, natural) = _symbol_sites(mean, variance, levels, (7.0, 8.0))
    assert np.allclose(posterior, first)
    joint = 1 / (precision + 1 / variance)
    assert np.allclose((joint * (natural + mean / variance))[0, 0, :3], first[:3])
    assert np.allclose(joint[0, 0, 1:3], (second - first**2)[1:3])
    assert joint[0, 0, 0] >= 0.1 * 0.03 - 1e-9
    assert (precision[0, 0, 3], natural[0, 0, 3]) == (7, 8)  # between two points, doubt grows


def test_observations_state_the_true_model():
    sent, pilot = uplink("k4-b3", 3, blocks=20, pilot=dft_pilot(4)), dft_pilot(4)
    seen = Observation.of_pilot(sent.y_pilot, pilot, 3, 3)
    assert seen.noise_var == pytest.approx(10**-0.3)
    assert nmse_db(as_channel(bzf(seen), 20), sent) == pytest.approx(-14.6, abs=0.5)
    doubted = Observation.of_data(sent.y_data, sent.h, 3, 3, 0.1)
    assert (doubted.step, doubted.noise_var) == pytest.approx((seen.step, seen.noise_var + 0.4))


def test_ep_detects_as_well_as_ml():
    sent = uplink(snr_db=0, blocks=100, antennas=16, symbols=20)
    seen = Observation.of_data(sent.y_data, sent.h, 1, 0)
    ep, ml = (
        ber(QPSK.decide(from_rows(solve(seen, QPSK))), sent)
        for solve in (expectation_propagation, maximum_likelihood)
    )
    assert ep == pytest.approx(ml, rel=0.1)


def test_dnn_learns_to_beat_the_linear_estimator_but_not_the_limit():
    network = train_dnn(4, 1, 10, seed=0, steps=600)
    assert np.allclose(np.mean(abs(network.pilot) ** 2, axis=1), 1, atol=1e-5)
    sent, plain = (uplink(blocks=100, pilot=pilot) for pilot in (network.pilot, dft_pilot(4)))
    linear = bmmse(Observation.of_pilot(plain.y_pilot, dft_pilot(4), 1, 10))
    limit = expectation_propagation(Observation.of_pilot(sent.y_pilot, network.pilot, 1, 10))
    found = nmse_db(network.estimate(sent.y_pilot), sent)
    assert nmse_db(as_channel(limit, 100), sent) < found < nmse_db(as_channel(linear, 100), plain)


@pytest.mark.parametrize(("bits", "ramp"), [(1, 0.02), (2, 0.2)])
def test_the_dnn_trains_at_its_snr_behind_a_narrow_ramp_at_one_bit(monkeypatch, bits, ramp):
    calls = []
    monkeypatch.setattr(dnn, "staircase", lambda *a: calls.append(a) or staircase(*a))
    torch.manual_seed(0)
    dnn.DnnEstimator(4, bits, -6).loss()
    analog, _, step, width = calls[0]
    assert 2 * analog.detach().var().item() == pytest.approx(4 + 10**0.6, rel=0.04)
    assert width.item() == pytest.approx(ramp * step)


def test_the_dnn_has_its_stated_size_and_trains_on_the_levels_that_it_will_meet():
    torch.manual_seed(0)
    network, given = dnn.DnnEstimator(4, 3, 0), []
    assert sum(p.numel() for p in network.parameters()) == pytest.approx(34_000, abs=500)
    network.bypass.register_forward_pre_hook(lambda _, inputs: given.append(inputs[0].detach()))
    network.hidden.register_forward_pre_hook(lambda _, inputs: given.append(inputs[0].detach()))
    network.loss().backward()
    assert network.raw_pilot.grad.abs().min() > 0
    network.estimate(uplink("k4-b3", 0, blocks=20, pilot=network.pilot).y_pilot)
    trained_on, hidden, served, _ = given
    assert torch.equal(hidden, trained_on)
    assert (trained_on.std().item(), served.std().item()) == pytest.approx((1, 1), abs=0.04)
    on_a_level = (trained_on[..., None] - served.unique()).abs().amin(dim=-1) < 1e-4
    assert on_a_level.float().mean() > 0.99


@pytest.mark.parametrize(("model", "bits"), [("k4-b1", 1), ("k4-b3", 3)])
def test_sionnas_lmmse_is_our_bmmse_and_its_ep_is_no_worse(model, bits):
    sent, qam = uplink(model, 0, "16qam", blocks=20), CONSTELLATIONS["16qam"]
    seen = Observation.of_data(sent.y_data, sent.h, bits, 0)
    ours = qam.decide(from_rows(bmmse(seen, unbiased=True)))
    assert np.mean((sionna_llr("lmmse", seen, qam) < 0) != ours) < 0.005
    assert ber(sionna_llr("ep", seen, qam) < 0, sent) < 1.1 * ber(ours, sent)


@pytest.mark.parametrize(("model", "bits"), [("k4-b1", 1), ("k4-b3", 3)])
def test_one_solve_a_block_gives_the_calibrated_llrs_of_sionnas_own_detector(model, bits):
    from sionna.phy.mimo import LinearDetector

    sent = uplink(model, -8, blocks=20, symbols=40)
    seen = Observation.of_data(sent.y_data, sent.h, bits, -8)
    h, y = (torch.from_numpy(each.astype("c8")) for each in sionna_peer.whitened(seen))
    detector = LinearDetector("lmmse", "bit", "app", "qam", 2, device="cpu")
    white = torch.eye(32, dtype=h.dtype).expand(20, 40, -1, -1)
    plain = -detector(y.mT, h[:, None].expand(-1, 40, -1, -1), white).transpose(1, 2).numpy()
    assert distance(sionna_llr("lmmse", seen, QPSK), plain) < 1e-3
    assert llr_scale(plain, sent.bits) == pytest.approx(1, abs=0.1)
