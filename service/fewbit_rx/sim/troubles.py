"""A simulated flat uplink on a real radio, where phases, channels and gains do not hold still."""

from dataclasses import dataclass

import numpy as np

from fewbit_rx.phy.adc import default_step, noise_variance, quantize
from fewbit_rx.phy.arrays import Array, complex_normal, to_pairs
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.sim.flat import Uplink

SCATTERERS = 12  # around each user; with so many, a channel entry is close to Gaussian


@dataclass(frozen=True, kw_only=True)
class Troubles:
    """Frequencies are in cycles a symbol, and phase noise in degrees rms a symbol."""

    cfo: float = 0  # common to all users
    own_cfo: float = 0  # each user's lies within ±own_cfo
    phase_noise: float = 0  # a random walk that all users share
    own_phase_noise: float = 0
    doppler: float = 0  # the largest shift of a Jakes spectrum
    gain_db: float = 0  # of the ADC, over that of a gain control that sees no interference
    dc_dbc: float | None = None  # on each antenna, over the power of all users
    interferers_db: tuple[float, ...] = ()  # each over the power of one user
    interfering: tuple[float, float] = (0, 1)  # from and to this share of the block
    noise_spread_db: float = 0  # the deviation of the antennas' noise powers
    evm: float = 0  # the rms of each transmitter's own noise, over that of its symbols
    silent_users: int = 0  # the last so many send their pilot, and no data


@dataclass(frozen=True)
class TroubledUplink(Uplink):
    """Its h is the channel at the pilot's first symbol."""

    h_after_pilot: Array  # [B, N, K], at the pilot's last symbol
    cfo: Array  # [B, K]


def transmit(
    rng: np.random.Generator,
    h: Array,
    pilot: Array,
    troubles: Troubles,
    *,
    adc_bits: int,
    snr_db: float,
    modulation: str,
    data_symbols: int,
    bits: Array | None = None,
) -> TroubledUplink:
    """As `sim.flat.transmit`. One seed gives the same bits and noise under any troubles."""
    (blocks, antennas, users), length = h.shape, pilot.shape[1]
    constellation, times = CONSTELLATIONS[modulation], np.arange(length + data_symbols)
    shape = (blocks, users, data_symbols, constellation.bits_per_symbol)
    bits = rng.integers(2, size=shape, dtype=np.uint8) if bits is None else bits.reshape(shape)
    analog = complex_normal(rng, blocks, antennas, len(times)) * noise_variance(snr_db) ** 0.5
    if troubles.noise_spread_db:
        analog *= 10 ** (rng.normal(0, troubles.noise_spread_db, (blocks, antennas, 1)) / 20)
    symbols = constellation.modulate(bits)
    symbols[:, users - troubles.silent_users :] = 0
    sent = np.concatenate([np.broadcast_to(pilot, (blocks, users, length)), symbols], axis=2)

    cfo = troubles.cfo + troubles.own_cfo * rng.uniform(-1, 1, (blocks, users))
    steps = troubles.phase_noise * rng.standard_normal((blocks, 1, len(times)))
    steps = (steps + troubles.own_phase_noise * rng.standard_normal(sent.shape)) * (times > 0)
    phasors = np.exp(2j * np.pi * cfo[..., None] * times + 1j * np.radians(steps.cumsum(axis=2)))
    if troubles.evm:
        sent = sent + troubles.evm * complex_normal(rng, *sent.shape)
    h_after_pilot = np.zeros_like(h)
    for path, shifts in _paths(rng, h, troubles.doppler):
        turns = phasors * np.exp(2j * np.pi * shifts[..., None] * times)
        analog += path @ (sent * turns).astype(np.complex64)
        h_after_pilot += path * turns[:, None, :, length - 1]

    if troubles.dc_dbc is not None:
        angles = 2 * np.pi * rng.random((blocks, antennas, 1))
        analog += np.exp(1j * angles) * (users * 10 ** (troubles.dc_dbc / 10)) ** 0.5
    start, stop = np.multiply(troubles.interfering, len(times))
    for power_db in troubles.interferers_db:
        waveform = complex_normal(rng, blocks, 1, len(times)) * ((start <= times) & (times < stop))
        analog += 10 ** (power_db / 20) * complex_normal(rng, blocks, antennas, 1) * waveform
    step = default_step(adc_bits, users, snr_db) * 10 ** (-troubles.gain_db / 20)
    y_pilot, y_data = np.split(quantize(to_pairs(analog), adc_bits, step), [length], axis=2)
    return TroubledUplink(h, bits, symbols, y_pilot, y_data, h_after_pilot, cfo)


def _paths(rng: np.random.Generator, h: Array, doppler: float) -> list[tuple[Array, Array]]:
    """Channels [B, N, K] that add up to h, each with its users' Doppler shifts [B, K].

    This is Clarke's model: the scatterers lie evenly on a ring, which is turned at random.
    """
    blocks, _, users = h.shape
    if not doppler:
        return [(h, np.zeros((blocks, users)))]
    paths = complex_normal(rng, SCATTERERS, *h.shape) * np.sqrt(
        np.mean(abs(h) ** 2, axis=1, keepdims=True) / SCATTERERS
    )
    paths += h / SCATTERERS - paths.mean(axis=0)
    places = np.arange(SCATTERERS)[:, None, None] + rng.random((blocks, users))
    return list(zip(paths, doppler * np.cos(np.pi * places / SCATTERERS), strict=True))
