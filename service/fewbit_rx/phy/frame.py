"""A CP-OFDM frame: what lies where, in time and in frequency. Transforms are unitary."""

from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import numpy as np

from fewbit_rx.phy.arrays import Array

MAX_FFT_SIZE = 1 << 15
# The FFT window opens this share of the prefix early, unless the measured delays ask for another.
USUAL_ADVANCE = 1 / 8


@dataclass(frozen=True, eq=False)
class Grid:
    """The places of M symbols in time, and of F subcarriers in frequency."""

    fft_size: int
    prefixes: Array  # [M], in samples
    subcarriers: Array  # [F], signed FFT bins
    _: KW_ONLY
    phases: Array | None = None  # complex [M]: a known factor on each symbol
    first_sample: int = 0
    carrier_offset: float = 0  # in subcarrier spacings; `phases` has its turn between the symbols

    @cached_property
    def starts(self) -> Array:
        """[M]: the first sample after each prefix."""
        ends: Array = self.first_sample + np.cumsum(self.prefixes + self.fft_size)
        return ends - self.fft_size

    @cached_property
    def times(self) -> Array:
        """[M], in FFT lengths from the frame's middle."""
        return np.asarray((self.starts - self.starts.mean()) / self.fft_size)

    @cached_property
    def known_phases(self) -> Array:
        return np.ones(len(self.prefixes), np.complex64) if self.phases is None else self.phases

    @property
    def end(self) -> int:
        return int(self.starts[-1]) + self.fft_size

    @cached_property
    def guard(self) -> int:
        """The longest delay that every symbol with a prefix allows."""
        return int(min(self.prefixes[self.prefixes > 0], default=0))

    @property
    def usual_advance(self) -> int:
        return int(self.guard * USUAL_ADVANCE)

    def derotation(self, advance: int) -> Array:
        """[fft_size]: the factors that take the carrier offset out of one of `windows`."""
        times = (np.arange(self.fft_size) + advance) % self.fft_size - advance
        return np.asarray(np.exp(-2j * np.pi * self.carrier_offset * times / self.fft_size), "c8")

    def modulate(self, grid: Array) -> Array:
        """[K, M, F] to the waveform [K, end]."""
        size = self.fft_size
        spectrum = np.zeros((*grid.shape[:2], size), np.complex64)
        spectrum[..., self.subcarriers] = grid
        if self.phases is not None:
            spectrum *= self.phases[:, None]
        bodies = np.fft.ifft(spectrum, norm="ortho")
        wave = np.zeros((len(grid), self.end), np.complex64)
        for symbol, (start, prefix) in enumerate(zip(self.starts, self.prefixes, strict=True)):
            wave[:, start - prefix : start + size] = bodies[:, symbol, np.arange(-prefix, size)]
        return wave

    def spectra(self, analog: Array) -> Array:
        """A plain front end: complex [N, S] to [N, M, F], with the known phases undone."""
        windows = self.windows(analog) * self.derotation(self.usual_advance)
        found = np.fft.fft(windows, norm="ortho")[..., self.subcarriers]
        return np.ascontiguousarray(found * self.known_phases[:, None].conj(), np.complex64)

    def windows(self, samples: Array, advances: Array | None = None) -> Array:
        """[N, S, ...] to [N, M, fft_size, ...], with each window opened `advances` [M] early.

        A window is rotated so that this leaves no phase ramp across the bins: the early samples
        take the place of the symbol's last, of which they are a copy.
        """
        size = self.fft_size
        if advances is None:
            advances = self.usual_advance * (self.prefixes > 0)
        found = np.empty((len(samples), len(self.starts), size, *samples.shape[2:]), samples.dtype)
        for symbol, (start, advance) in enumerate(zip(self.starts, advances, strict=True)):
            window, turn = samples[:, start - advance :][:, :size], advance % size
            found[:, symbol, : size - turn] = window[:, turn:]
            found[:, symbol, size - turn :] = window[:, :turn]
        return found


@dataclass(frozen=True, eq=False)
class Frame(Grid):
    """A grid on which all K users send data on the same elements."""

    pilot: Array  # complex64 [K, M, F]; 0 where there are data
    data_mask: Array  # bool [M, F]
    transform_precoding: bool = False  # each symbol's data go through a DFT first

    @property
    def users(self) -> int:
        return len(self.pilot)

    @cached_property
    def data_symbols(self) -> Array:
        return np.flatnonzero(self.data_mask.any(axis=1))

    def grid(self, symbols: Array) -> Array:
        """Data symbols [K, R] to what the users send, [K, M, F]."""
        grid = self.pilot.astype(np.complex64)
        grid[:, self.data_mask] = symbols
        if self.transform_precoding:
            grid[:, self.data_symbols] = np.fft.fft(grid[:, self.data_symbols], norm="ortho")
        return grid
