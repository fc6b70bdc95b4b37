"""A simulated wideband uplink: paths with delays and Doppler shifts, white noise and the ADC."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fewbit_rx.phy.adc import WIDEBAND_STEP, quantize
from fewbit_rx.phy.arrays import Array, complex_normal, to_pairs
from fewbit_rx.phy.constellations import OFDM_CONSTELLATIONS
from fewbit_rx.phy.frame import Frame, Grid


@dataclass(frozen=True)
class Paths:
    """P paths from each user."""

    gains: Array  # complex [K, P, N]; or [M, K, P, N], held for a symbol each
    delays: Array  # [K, P], in samples
    shifts: Array  # [K, P] or [K, 1], in cycles a sample: Doppler and carrier offset

    def response(self, frame: Frame, symbol: int = 0) -> Array:
        """h [N, K, F], in the middle of a symbol."""
        gains = self.gains[symbol] if self.gains.ndim == 4 else self.gains
        cycles = self.delays[..., None] * frame.subcarriers / -frame.fft_size
        cycles += self.shifts[..., None] * (frame.starts[symbol] + frame.fft_size / 2)
        return np.asarray(gains.mT @ np.exp(2j * np.pi * cycles), np.complex64).swapaxes(0, 1)

    def propagate(self, frame: Grid, wave: Array) -> Array:
        """The frame's waveform [K, S] to the antennas' signal [N, S]."""
        samples = wave.shape[1]
        size = 1 << int(samples + 2 * abs(self.delays).max() + 64).bit_length()
        delayed = np.fft.fft(wave, size, norm="ortho")[:, None]
        delayed = delayed * _phasors(self.delays[..., None] * -np.fft.fftfreq(size))
        delayed = np.fft.ifft(delayed, norm="ortho")[..., :samples]
        delayed *= _phasors(self.shifts[..., None] * np.arange(samples))
        rays, gains = delayed.reshape(-1, samples), self.gains.astype(np.complex64)
        if gains.ndim == 3:
            return np.asarray(gains.reshape(len(rays), -1).T @ rays)
        pieces = np.split(rays, (frame.starts - frame.prefixes)[1:], axis=1)
        mixed = (g.reshape(len(rays), -1).T @ p for g, p in zip(gains, pieces, strict=True))
        return np.concatenate(list(mixed), axis=1)


def _phasors(cycles: Array) -> Array:
    angles = (2 * np.pi * (cycles % 1)).astype(np.float32)
    return np.asarray(np.cos(angles) + 1j * np.sin(angles))


@dataclass(frozen=True)
class Transmission:
    """What was sent, and what the ADCs saw."""

    bits: Array  # uint8 [K, R, Q], with zeros beyond a sparser modulation's own
    symbols: Array  # complex64 [K, R]
    analog: Array  # complex64 [N, S]
    y: Array  # uint8 [N, S, 2]


def scattered_paths(
    rng: np.random.Generator, users: int, antennas: int, delay_spread: float, count: int = 12
) -> Paths:
    """Static Rayleigh paths of mean total power 1, with an exponential profile of delays."""
    delays = rng.exponential(delay_spread, (users, count))
    gains = complex_normal(rng, users, count, antennas) / np.float32(count**0.5)
    return Paths(gains, delays - delays.min(axis=1, keepdims=True), np.zeros((users, 1)))


def digitize(analog: Array, adc_bits: int) -> Array:
    """Complex [N, S] to codes [N, S, 2], behind one gain control for all antennas."""
    step = WIDEBAND_STEP[adc_bits] * np.sqrt(np.mean(abs(analog) ** 2) / 2)
    return quantize(to_pairs(analog), adc_bits, step)


def transmit(
    rng: np.random.Generator,
    frame: Frame,
    paths: Paths,
    *,
    adc_bits: int,
    snr_db: float,
    modulation: str | Sequence[str],
    bits: Array | None = None,
) -> Transmission:
    """Send `bits`, random by default. snr_db is a unit-power user's, on a used subcarrier."""
    names = [modulation] * frame.users if isinstance(modulation, str) else modulation
    constellations = [OFDM_CONSTELLATIONS[name] for name in names]
    sizes = np.array([constellation.bits_per_symbol for constellation in constellations])
    if bits is None:
        bits = rng.integers(2, size=(frame.users, frame.data_mask.sum(), sizes.max()), dtype="u1")
        bits *= np.arange(sizes.max()) < sizes[:, None, None]
    symbols = np.stack([c.modulate(own) for c, own in zip(constellations, bits, strict=True)])
    analog = paths.propagate(frame, frame.modulate(frame.grid(symbols)))
    analog += complex_normal(rng, *analog.shape) * np.float32(10 ** (-snr_db / 20))
    return Transmission(bits, symbols, analog, digitize(analog, adc_bits))
