"""Random wideband uplinks to train on: frames, clustered paths, and the faults of real radios."""

from dataclasses import dataclass, replace

import numpy as np

from fewbit_rx.nr.pusch import Pusch
from fewbit_rx.nr.rules import read_pusch
from fewbit_rx.phy.arrays import Array, complex_normal, to_pairs
from fewbit_rx.phy.constellations import OFDM_CONSTELLATIONS, Constellation
from fewbit_rx.phy.frame import Frame
from fewbit_rx.sim.multipath import Paths, digitize

CLUSTERS = 14
ARRAY_SHARES = {2: 0.04, 4: 0.08, 8: 0.2, 16: 0.26, 32: 0.3, 64: 0.12}  # of scenes, by antennas
# The SINR at which each modulation carries about two thirds of its bits.
WORKING_SINR_DB = {"qpsk": 3.0, "16qam": 9.5, "64qam": 15.0, "256qam": 20.0}
# About what the loop gets at high SNR.
ADC_SINR_DB = {1: 5.0, 2: 11.0, 3: 16.0, 4: 21.0, None: 30.0}


@dataclass(frozen=True)
class Scene:
    frame: Frame
    constellations: list[Constellation]
    adc_bits: int | None  # None at full resolution
    y: Array  # [N, S, 2]
    bits: Array  # uint8 [K, R, Q]
    pusch: Pusch | None = None  # where the frame is an NR slot


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def nr_slot(rng: np.random.Generator, users: int) -> Pusch:
    kind, spread = (1, rng.random() < 0.1) if rng.random() < 0.7 else (2, False)
    length = 1 if users <= 2 + 2 * kind else 2
    prbs, size = [(6, 128), (8, 128), (12, 256), (16, 256), (20, 256), (24, 512)][rng.integers(6)]
    return read_pusch(
        carrier_prbs=prbs,
        fft_size=size,
        cell_id=rng.integers(1008),
        dmrs_type=kind,
        dmrs_length=length,
        dmrs_additional_position=min(rng.choice([0, 1, 1, 2]), 3 - length),
        cdm_groups_without_data=kind + 1,
        dmrs_ports=np.arange(users),
        transform_precoding=spread,
    )


def preamble_frame(rng: np.random.Generator, users: int, symbols: int = 24) -> Frame:
    """As in wireless LANs: the users train one by one, then share a few pilot tones."""
    size = int(rng.choice([64, 128]))
    half = int(0.42 * size)
    bins = np.delete(np.arange(-half, half + 1), half)
    repeats = int(rng.integers(1, 3))
    training = users * repeats
    pilot = np.zeros((users, training + symbols, len(bins)), np.complex64)
    for user in range(users):
        pilot[user, user * repeats : (user + 1) * repeats] = 1j ** rng.integers(4, size=len(bins))
    tones = np.arange(size // 10, len(bins), size // 5)
    pilot[:, training:, tones] = 1
    data_mask = np.zeros(pilot.shape[1:], bool)
    data_mask[training:] = True
    data_mask[:, tones] = False
    return Frame(size, np.full(training + symbols, size // 4), bins, pilot, data_mask)


def _side_by_side(
    rng: np.random.Generator, gains: Array, excess: Array, spread: Array
) -> tuple[Array, Array, Array]:
    """Move a user or two next to another: nearly the same paths, at their own power."""
    for moved, other in rng.permutation(len(gains))[: len(gains) // 2 * 2].reshape(-1, 2)[:2]:
        own = log_uniform(rng, 0.002, 0.3)
        theirs = gains[other] * np.linalg.norm(gains[moved]) / np.linalg.norm(gains[other])
        gains[moved] = own**0.5 * gains[moved] + (1 - own) ** 0.5 * theirs
        excess[moved], spread[moved] = excess[other], spread[other]
    return gains, excess, spread


def clustered_paths(rng: np.random.Generator, frame: Frame, antennas: int) -> Paths:
    """Onto a dual-polarised panel, with a line of sight for some users, and moving scatterers."""
    users, shape = frame.users, (frame.users, CLUSTERS)
    spread = frame.guard * log_uniform(rng, 0.02, 0.25) * rng.uniform(0.5, 1.5, (users, 1))
    excess = np.sort(rng.exponential(1.6, shape), axis=1)
    power = np.exp(-0.7 * excess + 0.7 * rng.standard_normal(shape))
    power[:, 0] += (rng.random(users) < 0.4) * power.sum(axis=1) * 10 ** rng.uniform(0, 1.3, users)
    level = 10 ** (rng.uniform(-1, 1, (users, 1)) * rng.uniform(0, 0.7))
    power *= level / level.mean() / power.sum(axis=1, keepdims=True)
    angle = rng.uniform(-1, 1, (users, 1)) + log_uniform(rng, 0.1, 1) * rng.standard_normal(shape)
    element, height = np.arange(antennas), rng.uniform(0, 0.2) * rng.standard_normal(shape)
    rows = int(rng.choice([1, 2, 4]))
    half_turns: Array = np.sin(angle)[..., None] * (element // 2 // rows)
    half_turns = half_turns + height[..., None] * (element // 2 % rows)
    gains = np.exp(1j * np.pi * half_turns) * complex_normal(rng, *shape, 2)[..., element % 2]
    diffuse = rng.random() ** 3
    gains = (1 - diffuse) ** 0.5 * gains + diffuse**0.5 * complex_normal(rng, *gains.shape)
    if rng.random() < 0.3:  # a small or spread-out array, whose elements see the users unequally
        gains *= 10 ** (rng.uniform(0, 0.25) * rng.standard_normal((users, 1, antennas)))
    gains *= np.sqrt(power / np.mean(abs(gains) ** 2, axis=2))[..., None]
    if users > 1 and rng.random() < 0.35:
        gains, excess, spread = _side_by_side(rng, gains, excess, spread)
    late = rng.uniform(-0.1, 0.35, (users, 1)) * frame.guard
    slowness = (len(frame.starts) / 14) ** 3  # long frames are for slow users
    doppler = log_uniform(rng, 1e-4, 1.2e-2) / slowness
    shifts = doppler * np.cos(rng.uniform(0, np.pi, shape))
    shifts += log_uniform(rng, 1e-3, 3e-2) * rng.uniform(-1, 1, (users, 1))
    return Paths(gains, late + spread * (excess - excess[:, :1]), shifts / frame.fft_size)


def draw_scene(rng: np.random.Generator, adc_bits: int | None, only_nr: bool = False) -> Scene:
    """At an SNR where a decoder would work hardest, since only there do the LLRs matter."""
    antennas = int(rng.choice([*ARRAY_SHARES], p=[*ARRAY_SHARES.values()]))
    users = int(rng.integers(min(2, antennas // 4 + 1), min(8, antennas // 3 + 1) + 1))
    preamble = rng.random() < 0.25 and not only_nr
    pusch = None if preamble else nr_slot(rng, users)
    frame = pusch.frame() if pusch else preamble_frame(rng, users)
    array_gain_db = 10 * np.log10(antennas - users + 1)
    ceiling_db = ADC_SINR_DB[adc_bits] + array_gain_db - 10 * np.log10(users)
    reachable = [name for name, need in WORKING_SINR_DB.items() if need < ceiling_db] or ["qpsk"]
    name = reachable[-1 if rng.random() < 0.5 else rng.integers(len(reachable))]
    snr_db = WORKING_SINR_DB[name] - array_gain_db + rng.uniform(1, 10)
    if name == reachable[-1]:
        snr_db += rng.uniform(0, 14)
    if rng.random() < 0.1:  # the LLRs must be honest beyond the link's reach too
        name = list(WORKING_SINR_DB)[min(len(reachable), 3)]
    constellation = OFDM_CONSTELLATIONS[name]
    shape = (users, frame.data_mask.sum(), constellation.bits_per_symbol)
    bits = rng.integers(2, size=shape, dtype=np.uint8)
    grid = frame.grid(constellation.modulate(bits))
    if preamble and rng.random() < 0.5:  # radios often scale a preamble to its own peak
        grid[:, ~frame.data_mask.any(axis=1)] *= 10 ** rng.uniform(-0.1, 0.15, (users, 1, 1))
    wave = _from_a_radio(rng, frame.modulate(grid), frame)
    analog = clustered_paths(rng, frame, antennas).propagate(frame, wave)
    if rng.random() < 0.15:
        analog += _interference(rng, frame, antennas)
    analog += complex_normal(rng, *analog.shape) * np.float32(10 ** (-snr_db / 20))
    y = to_pairs(analog) if adc_bits is None else digitize(analog, adc_bits)
    return Scene(frame, [constellation] * users, adc_bits, y, bits, pusch)


def _from_a_radio(rng: np.random.Generator, wave: Array, frame: Frame) -> Array:
    """Three in ten transmitters have phase noise, and an amplifier that compresses."""
    if rng.random() > 0.3:
        return wave
    jitter = log_uniform(rng, 0.01, 0.12) / frame.fft_size**0.5
    wave = wave * np.exp(1j * np.cumsum(jitter * rng.standard_normal(wave.shape), axis=1))
    saturation = np.mean(abs(wave) ** 2) * log_uniform(rng, 1.5, 20)
    return np.asarray(wave / (1 + (abs(wave) ** 2 / saturation) ** 2) ** 0.25, np.complex64)


def _interference(rng: np.random.Generator, frame: Frame, antennas: int) -> Array:
    """A user of a neighbouring cell, from 20 dB weaker than ours to 15 dB stronger."""
    other = replace(frame, pilot=frame.pilot[:1] * 0)
    wave = other.modulate(complex_normal(rng, *other.pilot.shape))
    level = np.float32(log_uniform(rng, 0.1, 6))
    return clustered_paths(rng, other, antennas).propagate(other, wave) * level
