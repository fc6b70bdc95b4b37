"""The loop's parts alone, on grids whose truth is known: whole, it makes up for their slips."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from fewbit_rx.nr.rules import read_pusch
from fewbit_rx.ofdm.backends import grid_steps
from fewbit_rx.ofdm.channel import GridChannel
from fewbit_rx.ofdm.matched import Matched
from fewbit_rx.ofdm.noise import GridNoise
from fewbit_rx.ofdm.tuning import Tuning
from fewbit_rx.phy.arrays import complex_normal
from fewbit_rx.sim.multipath import scattered_paths
from support import distance
from wideband import CELL

FRAME, STEPS = replace(read_pusch(**CELL).frame(), phases=None), grid_steps(None)
PILOTS, ANTENNAS = np.array([2, 11]), 24
EVEN = np.ones((ANTENNAS, 14), np.float32)


def scene(noise_var=EVEN, drift=0.0, sent_frame=FRAME, colour=1):
    """What was sent [K, M, F], h [K, N, F], and a stand-in for the spectrum."""
    rng = np.random.default_rng(0)
    h, slope = (scattered_paths(rng, 3, ANTENNAS, 1.5).response(FRAME).swapaxes(0, 1) for _ in "hs")
    sent = sent_frame.grid(1j ** rng.integers(4, size=(3, FRAME.data_mask.sum())))
    ramp = drift * (FRAME.times / FRAME.times.std())[:, None]
    grid = np.einsum("knf,kmf->nmf", h, sent) + ramp * np.einsum("knf,kmf->nmf", slope, sent)
    grid += complex_normal(rng, *grid.shape) * np.sqrt(noise_var[..., None] * colour)
    return sent, h, SimpleNamespace(grid=grid.astype("c8"), distortion=noise_var / 3, trust=None)


def started(spectrum):
    channel = GridChannel(STEPS, Tuning(), FRAME)
    return channel, channel.start(spectrum, PILOTS, FRAME.pilot[:, PILOTS])


def learned(sent, spectrum, noise):
    channel = started(spectrum)[0]
    for _ in range(2):
        fitted = channel.learn(spectrum, sent, np.zeros((3, 3, 144), "c8"), noise)
    return channel, fitted


@pytest.mark.parametrize("level", [0.1, 3])
def test_the_pilots_give_each_antennas_noise_with_the_channels_error_in_it(level):
    noise_var = level * EVEN * np.geomspace(0.5, 2, ANTENNAS, dtype="f4")[:, None]
    _, h, spectrum = scene(noise_var)
    channel, noise = started(spectrum)
    error = np.sum(abs(channel.h - h) ** 2, axis=0).mean(axis=1)
    ratio = noise.floor / (noise_var[:, 0] + error)
    assert 0.97 < ratio.mean() < 1.12
    assert ratio.std() < 0.15
    assert not len(noise.excess)


@pytest.mark.parametrize("level", [0.1, 3])
def test_a_pilot_that_is_not_sent_finds_what_chance_gives(level):
    silent = replace(FRAME, pilot=FRAME.pilot * np.array([1, 0, 1])[:, None, None])
    presence = started(scene(level * EVEN, sent_frame=silent)[2])[0].presence
    assert 0.7 < presence.ratio[1] < 1.15
    assert presence.beyond(1).tolist() == [True, False, True]
    assert presence.beyond(0.6 * presence.ratio[0])[0]
    assert not presence.beyond(presence.ratio[0])[0]


def test_the_channel_fits_as_much_of_the_noise_as_it_says():
    sent, h, spectrum = scene()
    channel, fitted = learned(sent, spectrum, GridNoise.white(EVEN))
    taken = np.einsum("knf,kmf->nmf", channel.h - h, sent)
    assert np.mean(abs(taken) ** 2) == pytest.approx(fitted, rel=0.3)


def test_noisy_symbols_and_subcarriers_count_less():
    by_symbol, colour = np.resize(np.float32([0.1, 1.9]), 14), np.where(np.arange(144) % 9, 1, 100)
    sent, h, spectrum = scene(EVEN * by_symbol, colour=colour)
    spectrum.trust = np.float32(1 / colour)
    channel, _ = learned(sent, spectrum, GridNoise.white(EVEN * by_symbol))
    sent, h, even = scene()
    assert distance(channel.h[:3], h) < distance(learned(sent, even, GridNoise.white(EVEN))[0].h, h)


@pytest.mark.parametrize(("drift", "kept"), [(0, False), (0.02, False), (0.1, True)])
def test_a_drift_is_kept_once_it_stands_out_of_the_noise(drift, kept):
    sent, _, spectrum = scene(0.2 * EVEN, drift)
    channel, fitted = learned(sent, spectrum, GridNoise.white(0.2 * EVEN))
    assert channel.drifts == kept
    left = np.mean(abs(channel.residual(spectrum.grid, sent)) ** 2)
    assert left == pytest.approx(0.2 * (1 - fitted), rel=0.025)


def test_matched_filters_and_the_pilots_evidence_are_the_plain_sums():
    noise_var = np.outer(np.geomspace(0.5, 2, ANTENNAS), np.resize([0.5, 1.5], 14)).astype("f4")
    _, _, spectrum = scene(noise_var)
    channel, turns = started(spectrum)[0], np.exp(0.1j * np.arange(42).reshape(3, 14)).astype("c8")
    found = Matched(STEPS, FRAME, spectrum, channel, GridNoise.white(noise_var)).pilot_phasors(
        turns
    )
    each = np.einsum("knf,kmf,km->knmf", channel.h, FRAME.pilot, turns)
    own = spectrum.grid - each.sum(axis=0) + each
    assert (
        distance(found, 2 * np.einsum("knmf,knmf,nm->km", each.conj(), own, 1 / noise_var)) < 1e-4
    )


def residual_with(interference):
    rng, root = np.random.default_rng(0), np.geomspace(0.2, 5, ANTENNAS)[:, None, None]
    source = np.exp(6j * rng.random((ANTENNAS, 1, 1))) * complex_normal(rng, 14, 144)
    return (root * (complex_normal(rng, ANTENNAS, 14, 144) + interference**0.5 * source)).astype(
        "c8"
    )


@pytest.mark.parametrize(
    ("interference", "distortion", "directions"),
    [(0, 0, 0), (0.07, 0, 0), (0.2, 0, 1), (0.2, 1, 0)],
)
def test_colour_is_learned_beyond_chance_and_what_the_adc_makes(
    interference, distortion, directions
):
    spread = distortion * EVEN * np.geomspace(0.04, 2, ANTENNAS, dtype="f4")[:, None]
    noise = GridNoise.of_residual(residual_with(interference), EVEN, spread)
    assert len(noise.excess) == directions


def test_the_noise_makes_up_for_what_the_fit_took_and_whitens_the_residual():
    residual = residual_with(0.5)
    noise = GridNoise.of_residual(residual, 0.8 * EVEN, 0 * EVEN)
    white = noise.whiten(rows := residual.reshape(ANTENNAS, -1))
    assert np.allclose(np.linalg.eigvalsh(white @ white.conj().T / 2016), 0.8, atol=0.25)
    assert distance(noise.colour(white), rows) < 1e-5
    inverse = noise.floor[:, None] * noise.solve(np.eye(ANTENNAS, dtype="c8"))
    scores, diagonal = noise.scores(residual)
    assert distance(scores.reshape(rows.shape), inverse @ rows) < 1e-5
    assert np.allclose(diagonal, inverse.diagonal().real)
