"""The engine's parts alone, on grids whose truth is known: whole, it makes up for their slips."""

from dataclasses import replace

import numpy as np
import pytest

from fewbit_rx.nr.rules import read_pusch
from fewbit_rx.ofdm import symbols
from fewbit_rx.ofdm.motion import pilot_modes, time_basis
from fewbit_rx.ofdm.plan import SoftSymbols, plan_frame
from fewbit_rx.ofdm.reference import channel, equalizer, noise, pilots
from fewbit_rx.ofdm.steps import GridSteps
from fewbit_rx.phy.arrays import complex_normal
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.phy.statistics.false_alarms import power_threshold
from fewbit_rx.sim.multipath import scattered_paths
from support import distance
from wideband import CELL, state_on

FRAME, ANTENNAS = replace(read_pusch(**CELL).frame(), phases=None), 24
PLAN = plan_frame(FRAME, [CONSTELLATIONS["qpsk"]] * 3)
RAMP = time_basis(PLAN)[0, 1]
EVEN, FLAT = np.ones((ANTENNAS, 14), np.float32), np.ones(144)


def scene(noise_var=EVEN, drift=0.0, frame=FRAME, colour=1):
    """What was sent [K, M, F], h [K, N, F], and the state that the pilots give."""
    rng = np.random.default_rng(0)
    h, slope = (scattered_paths(rng, 3, ANTENNAS, 1.5).response(FRAME).swapaxes(0, 1) for _ in "hs")
    sent = frame.grid(CONSTELLATIONS["qpsk"].modulate(rng.integers(2, size=(3, 1728, 2))))
    ramp = drift * RAMP[:, None]
    grid = np.einsum("knf,kmf->nmf", h, sent) + ramp * np.einsum("knf,kmf->nmf", slope, sent)
    grid += complex_normal(rng, *grid.shape) * np.sqrt(noise_var[..., None] * colour)
    pilots.estimate(PLAN, state := state_on(PLAN, grid, noise_var / 30), pilot_modes(PLAN))
    return sent, h, state


def learn(sent, state, noise_var, by_bin=FLAT):
    state.noise, state.sent = noise.separable(noise_var, by_bin), sent
    for _ in range(2):
        channel.update_channel(PLAN, state, np.zeros((3, 3, 144), "c8"))
    return state


@pytest.mark.parametrize("level", [0.1, 3])
def test_the_pilots_give_each_antennas_noise_with_the_channels_error_in_it(level):
    noise_var = level * EVEN * np.geomspace(0.5, 2, ANTENNAS, dtype="f4")[:, None]
    _, h, state = scene(noise_var)
    error = np.sum(abs(state.h[0] - h) ** 2, axis=0).mean(axis=1)
    ratio = (
        state.noise.by_antenna
        * state.noise.by_bin.mean()
        * state.noise_scale.mean()
        / (noise_var[:, 0] + error)
    )
    assert 0.95 < ratio.mean() < 1.12
    assert ratio.std() < 0.15
    assert state.noise.interference == ()


@pytest.mark.parametrize("level", [0.1, 3])
def test_a_pilot_that_is_not_sent_stays_just_below_its_threshold(level):
    silent = replace(FRAME, pilot=FRAME.pilot * np.array([1, 0, 1])[:, None, None])
    margin = scene(level * EVEN, frame=silent)[2].pilot_margin
    assert 0.5 < margin[1] < 1 < 3 < margin[[0, 2]].min()


def test_the_channel_fits_as_much_of_the_noise_as_it_says():
    sent, h, state = scene()
    found = learn(sent, state, EVEN)
    taken = np.einsum("knf,kmf->nmf", found.h[0] - h, sent)
    assert np.mean(abs(taken) ** 2) == pytest.approx(found.private.fitted.mean() / 14, rel=0.3)


def test_noisy_symbols_and_subcarriers_count_less():
    by_symbol, colour = np.resize(np.float32([0.1, 1.9]), 14), np.where(np.arange(144) % 9, 1, 100)
    sent, h, state = scene(EVEN * by_symbol, colour=colour)
    uneven = learn(sent, state, EVEN * by_symbol, colour)
    sent, h, state = scene()
    assert distance(uneven.h[0], h) < distance(learn(sent, state, EVEN).h[0], h)


@pytest.mark.parametrize(("drift", "terms"), [(0, 1), (0.01, 1), (0.1, 2)])
def test_a_drift_is_kept_once_it_stands_out_of_the_noise(drift, terms):
    sent, _, state = scene(0.2 * EVEN, drift)
    found = learn(sent, state, 0.2 * EVEN)
    assert len(found.h) == terms
    left = np.mean(abs(channel.residual_of(PLAN, state)) ** 2)
    assert left == pytest.approx(0.2 * (1 - found.private.fitted.mean() / 14), rel=0.025)


def test_the_equalizer_is_mmse_with_parallel_cancellation():
    """Against the formula on the antennas, with priors, a drift, phasors and uneven noise."""
    rng, (sent, h, state) = np.random.default_rng(1), scene(drift=0.1)
    by_bin, powers = (
        rng.uniform(1, 2, 144),
        np.outer(rng.uniform(1, 2, ANTENNAS), rng.uniform(1, 2, 14)),
    )
    state.noise, state.h = noise.separable(powers, by_bin), [h.copy(), 0.1 * h[::-1]]
    state.phases, state.gains = rng.uniform(0, 6, (3, 14)), rng.uniform(0.5, 2, (3, 14))
    state.noise_scale[:] = 1
    priors = SoftSymbols(
        complex_normal(rng, *sent.shape), rng.uniform(0.1, 1, sent.shape).astype("f4")
    )
    equalizer.match(PLAN, state)
    found = equalizer.propagate(PLAN, state, priors, 1)
    for symbol, subcarrier in [(0, 0), (5, 77), (13, 143)]:
        at = np.s_[:, symbol, subcarrier]
        columns = (h + 0.1 * RAMP[symbol] * h[::-1])[..., subcarrier].T
        columns = columns * equalizer.phasors_of(PLAN, state)[:, symbol]
        total = columns * priors.variance[at] @ columns.conj().T
        filters = np.linalg.solve(total + np.diag(powers[:, symbol] * by_bin[subcarrier]), columns)
        gains = np.sum(filters.conj() * columns, axis=0).real
        left = state.grid[at] - columns @ priors.mean[at]
        assert distance(found.values[at], priors.mean[at] + filters.conj().T @ left / gains) < 1e-3
        assert distance(found.noise_var[at], 1 / gains - priors.variance[at]) < 1e-3


def test_the_onsager_terms_are_the_soft_symbols_derivatives():
    """By finite differences along a random probe, whose mean response is the trace."""
    _, _, state = scene(6 * EVEN)
    equalizer.match(PLAN, state)
    found = symbols.equalize(GridSteps(), PLAN, state, PLAN.priors, 2)
    derivatives = equalizer.onsager_terms(PLAN, state, found.noise_var, found.variance)
    absorbed, gram = state.private.absorbed, state.private.matched.grams[0, :, 0]
    probe = complex_normal(np.random.default_rng(1), *state.grid.shape)
    state.grid += 0.05 * probe
    equalizer.match(PLAN, state)
    change = (symbols.equalize(GridSteps(), PLAN, state, PLAN.priors, 2).mean - found.mean) / 0.05
    response = np.mean(probe.conj() * np.einsum("knf,kmf->nmf", state.h[0], change)).real
    trace = np.einsum("kjf,jkf->", derivatives, gram).real / probe.size
    for predicted in (absorbed.by_antenna.mean(), absorbed.by_bin.mean(), trace):
        assert predicted == pytest.approx(response, rel=0.12)


def with_interferer(power, span=np.s_[:], correlated=0):
    rng, root = np.random.default_rng(0), np.geomspace(0.2, 5, ANTENNAS)[:, None, None]
    residual = complex_normal(rng, ANTENNAS, 14, 144)
    source = np.exp(6j * rng.random((ANTENNAS, 1, 1))) * complex_normal(rng, 14, 144)
    residual[..., span] += power**0.5 * source[..., span]
    white, residual = (
        noise.separable(root[..., 0] ** 2 * EVEN, FLAT),
        (root * residual).astype("c8"),
    )
    freedom = np.ones((14, 144))
    spans = noise.interfered_bands(residual, freedom, correlated * white.by_antenna)
    return residual, noise.refloored(
        white, noise.residual_interference(white, residual, freedom, spans)
    )


@pytest.mark.parametrize(
    ("power", "span", "correlated", "starts"),
    [
        (0, np.s_[:], 0, []),
        (0.2, np.s_[:], 0, [0, 48, 96]),
        (0.2, np.s_[:], 0.5, []),
        (9, np.s_[60:72], 0, [48]),
    ],
)
def test_interference_is_learned_where_it_is_beyond_chance_and_the_adc(
    power, span, correlated, starts
):
    found = with_interferer(power, span, correlated)[1]
    assert [span.start for span, _ in found.interference] == starts


def test_suppressing_leaves_the_floor_less_the_interferers_direction():
    residual, found = with_interferer(100)
    left = noise.suppress(found, residual.swapaxes(0, 1))
    powers = np.mean(abs(left) ** 2, axis=(0, 2)) / found.by_antenna
    assert powers == pytest.approx(1 - 1 / ANTENNAS, abs=0.08)


@pytest.mark.parametrize("count", [1, 4, 100])
def test_a_bins_noise_is_its_sub_bands_unless_it_stands_out(count):
    levels = np.repeat([1.0, 3.0], 48 * 20)
    levels[7] = 300
    found = noise.bin_noise(np.random.default_rng(0).gamma(count, levels), np.array(count))
    assert found[7] > 30
    assert np.delete(found / levels, 7).mean() == pytest.approx(1, abs=0.06)
    assert len(np.unique(found)) == 41


@pytest.mark.parametrize("count", [2, 30, 1000])
def test_a_power_threshold_has_its_false_alarm_rate(count):
    powers = np.random.default_rng(0).gamma(count, 1 / count, 400_000)
    assert np.mean(powers > power_threshold(count, 1e-3)) == pytest.approx(1e-3, rel=0.2)
