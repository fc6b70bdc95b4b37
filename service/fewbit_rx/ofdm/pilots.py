"""What the pilots alone say: each user's carrier offset, and a first channel."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fewbit_rx.ofdm.delays import Band
from fewbit_rx.ofdm.phases import EXPECTED_OFFSET, offset_grid
from fewbit_rx.phy.arrays import Array, inner
from fewbit_rx.phy.frame import Frame

COUPLED = 0.25  # a correlation from which two pilots, or two delays, cannot be told apart
FIRST_SYMBOLS = 32  # of the pilots, from which the offsets are found
SLIGHT_LEAK = 2e-3  # between pilots, over the noise: below it, plain least squares will do


def rich_symbols(frame: Frame) -> Array:
    """The symbols that carry a channel estimate, as opposed to a few tones for the phase."""
    counts = np.count_nonzero(frame.pilot, axis=2)
    return np.flatnonzero((counts > 0.3 * counts.max(axis=1, keepdims=True)).any(axis=0))


def delay_profiles(seen: Array, pilot: Array, frame: Frame) -> Array:
    """The power [K, fft_size] that each pilot [K, P, F] finds at each delay, in seen [N, P, F]."""
    spectrum = np.zeros((len(seen), frame.fft_size), np.complex64)
    taper, profiles = np.hanning(seen.shape[2] + 2)[1:-1], []
    for own in pilot:
        spectrum[:, frame.subcarriers] = inner(own, seen, -2) * taper
        profiles.append(np.sum(abs(np.fft.ifft(spectrum, norm="ortho")) ** 2, axis=0))
    return np.stack(profiles)


def pilot_offsets(channels: Array, centres: Array) -> Array:
    """Offsets [K] in subcarrier spacings, from each user's raw channels [K, G, ...].

    Each comes from one of the `separating_groups`, whose times are centres [G], in FFT lengths.
    """
    stacked = channels.reshape(*channels.shape[:2], -1)
    overlaps = (stacked @ stacked.conj().mT).astype(complex)
    energy = overlaps.diagonal(axis1=1, axis2=2).real.sum(axis=1, keepdims=True) + 1e-20
    offsets = offset_grid(np.ptp(centres), 48)
    turns = np.exp(2j * np.pi * np.outer(centres, offsets))
    # In standard deviations of what noise alone would give.
    fit = (inner(turns, overlaps @ turns, -2).real / energy - 1) * stacked.shape[2] ** 0.5
    nats = fit * np.maximum(fit.max(axis=1, keepdims=True), 0)
    # Evenly spaced pilots repeat their peak. The prior must outweigh the grid's roundings.
    nats -= (offsets / EXPECTED_OFFSET) ** 2 * (0.5 + 0.003 * nats.max(axis=1, keepdims=True))
    return np.asarray(offsets[nats.argmax(axis=1)])


def separating_groups(pilot: Array, band: Band) -> list[slice]:
    """The shortest runs of the symbols of pilot [K, P, F] within which the users separate."""
    pilot = pilot[:, :FIRST_SYMBOLS, band.span]
    edges = [0]
    overlap = np.zeros((len(pilot), len(pilot)), complex)
    for symbol in range(pilot.shape[1]):
        overlap += pilot[:, symbol] @ pilot[:, symbol].conj().T
        sizes = np.sqrt(overlap.diagonal().real) + 1e-9
        if (abs(np.triu(overlap, 1)) < COUPLED * np.outer(sizes, sizes)).all():
            edges.append(symbol + 1)
            overlap[:] = 0
    return [slice(*ends) for ends in pairwise(edges)]


class PilotFit(NamedTuple):
    coefficients: Array  # [K, N, D]
    unbiased: Array  # the same, without the prior's pull
    energy: Array  # [K]: a coefficient's noise is an element's, over this
    freedom: float  # the elements' dimensions that the fit takes up, on one antenna


def fit_pilots(right: Array, overlaps: Array, band: Band, noise_share: float) -> PilotFit:
    """All users' LMMSE estimate. noise_share is the noise over a user's power.

    right [K, N, D] is pilot*·sample, summed over symbols and projected onto the band. overlaps
    [K, K, F] is pilot*·pilot, likewise summed.
    """
    overlaps = overlaps[..., band.span]
    users, antennas, size = right.shape
    energy = np.maximum(overlaps.diagonal().real.mean(axis=0), 1e-6)
    # How alike two users' pilots are, or one and itself, at each difference in delay.
    alike = abs(overlaps.reshape(users**2, -1) @ band.shifts).reshape(users, users, -1)
    own = np.arange(users)
    uneven = abs((overlaps[own, own] - energy[:, None]) @ band.shifts)
    leaks = alike.max(axis=2)
    leaks[own, own] = uneven.max(axis=1)
    leaks /= np.sqrt(np.outer(energy, energy)) * overlaps.shape[2]
    # A comb also overweights the band's edge, which the basis resolves tone by tone.
    edge = np.max(overlaps[own, own].real / energy[:, None] - 1) ** 2 / (2.5 * overlaps.shape[2])
    if max(leaks.max() ** 2, edge) < SLIGHT_LEAK * noise_share:
        plain = right * (1 / energy)[:, None, None]
        return PilotFit(plain, plain, energy, users * size)

    fitted, unbiased, freedom = np.empty_like(right), np.empty_like(right), 0.0
    for group in _coupled_users(leaks**2 > SLIGHT_LEAK * noise_share / 10):
        pairs, count = np.ix_(group, group), len(group) * size
        normal = _normal_matrix(overlaps[pairs].conj(), band)
        profile = _first_profile(alike[pairs].max(axis=(0, 1)), band.delays)
        prior = np.kron(np.eye(len(group)), band.covariance(profile))
        solver = np.linalg.solve(prior @ normal + noise_share * np.eye(count), prior)
        rows = right[group].swapaxes(0, 1).reshape(antennas, count)
        found = rows @ solver.astype(np.complex64)
        left = (rows - found @ normal) / np.repeat(energy[group], size)
        fitted[group] = found.reshape(antennas, -1, size).swapaxes(0, 1)
        unbiased[group] = (found + left).reshape(antennas, -1, size).swapaxes(0, 1)
        freedom += float(np.sum(solver * normal.T).real)
    return PilotFit(fitted, unbiased, energy, freedom)


def _normal_matrix(overlaps: Array, band: Band) -> Array:
    """[K·D, K·D], from overlaps [K, K, F]."""
    users, size = len(overlaps), len(band.vectors)
    rows = (band.vectors * overlaps[:, :, None]).reshape(-1, overlaps.shape[2])
    blocks = (rows @ band.adjoint).reshape(users, users, size, size)
    return np.asarray(blocks.swapaxes(1, 2).reshape(users * size, -1))


def _coupled_users(touching: Array) -> list[Array]:
    links = (touching | touching.T) + np.eye(len(touching))
    reach = np.linalg.matrix_power(links, len(touching)) > 0
    return [np.flatnonzero(reach[first]) for first in np.unique(reach.argmax(axis=1))]


def _first_profile(alike: Array, delays: Array) -> Array:
    """Powers [A] of sum 1, falling with delay, and ending before sparse pilots would alias."""
    apart = np.maximum.accumulate(alike < COUPLED * alike[0])
    aliases = np.flatnonzero(apart & (alike > 2 * COUPLED * alike[0]))
    profile = np.exp(-np.where(delays < 0, -4 * delays, delays) / (0.3 * delays[-1]))
    if len(aliases):
        period = delays[aliases[0]] - delays[0]
        profile *= np.where((delays > -0.2 * period) & (delays < 0.8 * period), 1, 1e-4)
    return np.asarray(profile / profile.sum())
