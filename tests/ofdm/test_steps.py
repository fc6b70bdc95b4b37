"""The steps on a grid, against brute force and Monte Carlo."""

import itertools

import numpy as np
import pytest

from fewbit_rx.nr.rules import read_pusch
from fewbit_rx.ofdm import pilot_plan, symbols
from fewbit_rx.ofdm.inputs import read_frame
from fewbit_rx.ofdm.plan import plan_frame
from fewbit_rx.ofdm.reference import bits, phases, pilots, smoothing, sync, tracking
from fewbit_rx.phy.arrays import complex_normal
from fewbit_rx.phy.constellations import OFDM_CONSTELLATIONS
from fewbit_rx.phy.demap import demap
from fewbit_rx.phy.equalize import Equalized
from fewbit_rx.phy.statistics.harmonics import harmonic_weights
from fewbit_rx.sim.multipath import Paths, scattered_paths, transmit
from support import distance
from wideband import CELL, lan_layout, state_on

FRAME = read_pusch(**CELL).frame()


def plan_of(frame, cover_length=1):
    return plan_frame(frame, [OFDM_CONSTELLATIONS["qpsk"]] * frame.users, cover_length)


(BAND,) = plan_of(FRAME).bands


def spectrum(frame, wave):
    found = np.fft.fft(frame.windows(wave, plan_of(frame).advances(2)), norm="ortho")[
        ..., frame.subcarriers
    ]
    return found if frame.phases is None else found / frame.phases[:, None]


@pytest.mark.parametrize("frame", [FRAME, read_frame(**lan_layout())])
def test_paths_from_just_early_to_late_multiply_each_subcarrier(frame):
    rng = np.random.default_rng(0)
    late = np.tile([-2, 0, frame.guard - 2], (frame.users, 1))
    paths = Paths(complex_normal(rng, frame.users, 3, 2), late, np.zeros((frame.users, 1)))
    grid = frame.grid(complex_normal(rng, frame.users, frame.data_mask.sum()))
    seen = spectrum(frame, paths.propagate(frame, frame.modulate(grid)))
    assert distance(seen, np.einsum("nkf,kmf->nmf", paths.response(frame), grid)) < 1e-4


def test_leakage_is_what_an_offset_adds_within_a_symbol():
    rng, offsets, late = (
        np.random.default_rng(0),
        np.array([0.05, -0.03, 0.02]),
        np.array([0, 9, 14]),
    )
    paths = Paths(np.eye(3)[:, None], late[:, None], offsets[:, None] / 256)
    grid = complex_normal(rng, 3, 14, 144)
    seen = spectrum(FRAME, paths.propagate(FRAME, FRAME.modulate(grid)))
    response = np.einsum("kkf->kf", paths.response(FRAME, 5))
    own = zip(grid, offsets, late + 2, strict=True)
    sent = grid + [
        symbols.inter_carrier_interference(g, FRAME.subcarriers, 256, *r) for g, *r in own
    ]
    assert distance(seen[:, 5], response * sent[:, 5]) < 0.01 < 0.05 < distance(sent, grid)


@pytest.mark.parametrize("name", OFDM_CONSTELLATIONS)
def test_llrs_are_the_sums_over_all_points(name):
    constellation, rng = OFDM_CONSTELLATIONS[name], np.random.default_rng(0)
    labels = np.array([*itertools.product((0, 1), repeat=constellation.bits_per_symbol)])
    values, noise_var = complex_normal(rng, 50), rng.uniform(0.2, 1, 50).astype("f4")
    chances = np.exp(
        -(abs(values[:, None] - constellation.modulate(labels)) ** 2) / noise_var[:, None]
    )
    exact = np.log(chances @ (1 - labels) / (chances @ labels))
    assert np.allclose(demap(values, noise_var, constellation, 1e9), exact, atol=1e-4)
    drawn_in = exact / np.sqrt(1 + abs(exact) / 2)
    assert np.allclose(demap(values, noise_var, constellation, 2), drawn_in, atol=1e-4)


@pytest.mark.parametrize(("rank", "most"), [(16, 0.5), (1, 0.12)])
def test_smoothing_keeps_about_as_much_noise_as_it_says(rank, most):
    rng = np.random.default_rng(0)
    h = scattered_paths(rng, 8, rank, 1.5).response(FRAME).swapaxes(0, 1)
    true = BAND.project(
        np.linalg.qr(complex_normal(rng, 8, 16, rank))[0] @ h * (16 / rank) ** 0.5, 2
    )
    noise = complex_normal(rng, *true.shape)
    found, freedom, _ = smoothing.smooth(BAND.basis, true + 2 * noise, np.full(8, 0.25, "f4"), None)
    error = np.sum(abs(found - true) ** 2) / 4
    assert error / true.size < most
    assert freedom.sum() == pytest.approx(error, rel=0.25)


@pytest.mark.parametrize("energy", [1e4, 1e8, 1e12])
def test_smoothing_leaves_a_channel_without_noise_as_it_is(energy):
    h = scattered_paths(np.random.default_rng(0), 2, 16, 0.1).response(FRAME).swapaxes(0, 1)
    true, learned = BAND.project(h, 2), None
    for _ in range(3):
        found, _, learned = smoothing.smooth(BAND.basis, true, np.full(2, energy, "f4"), learned)
        assert distance(found, true) < 0.01


@pytest.mark.parametrize("advance", [18, 100])
def test_the_basis_holds_every_delay_of_the_prefix_in_each_band(advance):
    frame = read_pusch(carrier_prbs=106, fft_size=2048, dmrs_ports=[0]).frame()
    delays, bands = np.linspace(0, 162, 50) - advance, plan_of(frame).bands
    paths = np.exp(-2j * np.pi * np.outer(delays, frame.subcarriers) / 2048).astype("c8")
    found = np.zeros_like(paths)
    for band in bands:
        band.expand(band.project(paths, advance), advance, found)
    assert len(bands) == 3
    assert distance(found, paths) < 2e-3


@pytest.mark.parametrize("length", [1, 2])
def test_pilots_give_each_users_offset_beside_a_stronger_partner(length):
    ports, offsets = [0, 1, 4 if length == 2 else 2], np.array([0.04, -0.03, 0.01])
    frame = read_pusch(**CELL | {"dmrs_ports": ports, "dmrs_length": length}).frame()
    h = scattered_paths(np.random.default_rng(0), 3, 8, 1).response(frame) * [[1], [1], [3]]
    phasors = np.exp(2j * np.pi * np.outer(offsets, frame.times)) * frame.phases
    grid, plan = np.einsum("nkf,kmf,km->nmf", h, frame.pilot, phasors), plan_of(frame)
    groups = pilot_plan.separating_groups(frame.pilot[:, plan.pilot_symbols], 1)
    assert groups == [slice(0, length), slice(length, 2 * length)]
    sync.synchronize(plan, state := state_on(plan, grid, 0))
    assert np.allclose(state.phases[:, -1] / (2 * np.pi * frame.times[-1]), offsets, atol=0.004)


def test_phases_follow_a_ramp_closely_and_a_walk_where_there_is_one():
    rng, times = np.random.default_rng(0), np.arange(100) * 1.25
    true = np.stack([0.1 * times, np.cumsum(rng.normal(0, 0.03, 100))])
    measured = true + rng.normal(0, 0.05, true.shape)
    error = (phases.smooth_phases(measured, np.full(true.shape, 400.0), times) - true).std(axis=1)
    assert error[0] < 0.02
    assert error[1] < 0.035
    assert phases.offset_weights(times, np.ones((1, 100)))[0] @ true[0] == pytest.approx(
        0.1 / (2 * np.pi)
    )


def test_gains_that_are_held_for_a_symbol_each():
    rng = np.random.default_rng(0)
    paths = Paths(complex_normal(rng, 14, 3, 2, 4), np.tile([0, 5], (3, 1)), np.zeros((3, 1)))
    grid = complex_normal(rng, 3, 14, 144)
    h = np.stack([paths.response(FRAME, symbol) for symbol in range(14)])
    seen = spectrum(FRAME, paths.propagate(FRAME, FRAME.modulate(grid)))
    assert distance(seen, np.einsum("mnkf,kmf->nmf", h, grid)) < 1e-4


def test_a_transmission_has_the_stated_snr_behind_gain_control():
    rng = np.random.default_rng(0)
    paths = scattered_paths(rng, 3, 16, 1.5)
    sent = transmit(rng, FRAME, paths, adc_bits=2, snr_db=-10, modulation="qpsk")
    noise = sent.analog - paths.propagate(FRAME, FRAME.modulate(FRAME.grid(sent.symbols)))
    assert np.mean(abs(noise) ** 2) == pytest.approx(10, rel=0.02)
    assert np.mean(sent.y % 3 == 0) == pytest.approx(0.319, abs=0.01)
    assert not paths.delays.min(axis=1).any()


def fitted(pilot, h):
    """The fit of pilot [2, F] in the first symbol, without noise."""
    grid = np.einsum("knf,kf->nf", h, pilot)[:, None].repeat(2, axis=1).astype("c8")
    mask = np.outer([False, True], np.ones(144, bool))
    plan = plan_of(read_frame(256, 18, FRAME.subcarriers, pilot[:, None] * ~mask + 0j, mask))
    return pilots.fit_pilots(plan, state_on(plan, grid, 0), plan.priors.mean[:, :1], grid[:, :1])


def test_sparse_pilots_are_fitted_without_an_alias():
    h = scattered_paths(np.random.default_rng(0), 2, 8, 1.5).response(FRAME).swapaxes(0, 1)
    comb = np.arange(144) % 12 == np.array([[3], [9]])
    fit = fitted(comb, h)
    assert distance(fit.h, h) < 0.13
    assert 16 < np.sum(fit.leverage * comb) < 24


def test_pilots_that_are_not_orthogonal_are_fitted_jointly():
    rng = np.random.default_rng(0)
    h = scattered_paths(rng, 2, 8, 1.5).response(FRAME).swapaxes(0, 1)
    assert distance(fitted(np.exp(7j * rng.random((2, 144))), h).h, h) < 0.015


@pytest.mark.parametrize("antennas", [6, 40])
def test_the_freedom_of_shrinking_is_its_divergence(antennas):
    """Stein's count of the noise that a result keeps, against a finite difference."""
    rng, size = np.random.default_rng(0), 12
    strong = complex_normal(rng, 50, antennas, 2) @ complex_normal(rng, 50, 2, size)
    raw, probe = 2 * strong + complex_normal(rng, *strong.shape), complex_normal(rng, *strong.shape)
    gains = np.tile(np.diag(np.linspace(0.4, 0.9, size)), (50, 1, 1))
    (found, freedom), (moved, _) = (
        smoothing.shrink_directions(each, each @ gains, gains) for each in (raw, raw + 1e-3 * probe)
    )
    assert freedom.sum() == pytest.approx(np.vdot(probe, moved - found).real / 1e-3, rel=0.12)


def test_each_users_fourth_harmonics_are_those_of_its_own_constellation_and_noise():
    rng, each = np.random.default_rng(0), [OFDM_CONSTELLATIONS[n] for n in ("qpsk", "16qam")]
    noise_var, mask = (
        np.float32([0.2, 0.03])[:, None, None] * np.ones((2, 3, 3000), "f4"),
        np.ones((3, 3000)),
    )
    sent = np.stack([c.modulate(rng.integers(2, size=(3, 3000, c.bits_per_symbol))) for c in each])
    values = (sent + complex_normal(rng, *sent.shape) * noise_var**0.5) * np.exp(0.1j)
    mask = np.vstack([mask, 0 * mask[:1]]) > 0
    plan = plan_frame(
        read_frame(4096, 0, np.arange(3000) - 1500, np.stack([~mask + 0j] * 2), mask), each
    )
    padded = (np.pad(x, ((0, 0), (0, 1), (0, 0)), "edge") for x in (values, noise_var))
    found = tracking.fourth_harmonics(plan, Equalized(*padded, None, None))[:, :3]
    for user, own in enumerate(values):
        weights = harmonic_weights(abs(own), noise_var[user], each[user])
        assert distance(found[user], 2 * np.sum(weights * (own / abs(own)) ** 4, axis=1)) < 0.04


@pytest.mark.parametrize("constellation", OFDM_CONSTELLATIONS.values(), ids=OFDM_CONSTELLATIONS)
def test_a_posterior_with_priors_on_the_bits_is_the_sum_over_all_points(constellation):
    rng, order, count = np.random.default_rng(0), constellation.bits_per_symbol, 50
    values, noise_var = complex_normal(rng, count), rng.uniform(0.01, 1, count).astype("f4")
    priors = (3 * rng.standard_normal((count, order))).astype("f4")
    priors[0] = 1e9 * np.sign(priors[0])
    labels = np.arange(2**order)[:, None] >> np.arange(order) & 1
    points = constellation.modulate(labels)
    logits = -(abs(values[:, None] - points) ** 2) / noise_var[:, None]
    logits = logits - np.logaddexp(0, priors[:, None] * (2.0 * labels - 1)).sum(axis=2)
    weights = np.exp(logits - np.logaddexp.reduce(logits, axis=1, keepdims=True))
    mean = weights @ points
    variance = np.sum(weights * abs(points - mean[:, None]) ** 2, axis=1)
    found = bits.posterior_of(values, noise_var, priors, constellation)
    assert np.allclose(found, (mean, variance), atol=1e-3)
