"""A CP-OFDM frame: what lies where, in time and in frequency. Transforms are unitary."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fewbit_rx.phy.arrays import Array

MAX_FFT_SIZE = 1 << 15
EARLY = 8  # the FFT's window opens this fraction of the prefix early, for paths that come early


@dataclass(frozen=True, eq=False)
class Frame:
    fft_size: int
    prefixes: Array  # [M], in samples
    subcarriers: Array  # [F], signed FFT bins
    pilot: Array  # complex64 [K, M, F]; 0 where there are data
    data_mask: Array  # bool [M, F]
    phases: Array | None = None  # [M]: a known factor on each symbol
    spread: bool = False  # each symbol's data go through a DFT first
    first_sample: int = 0

    @property
    def users(self) -> int:
        return len(self.pilot)

    @cached_property
    def starts(self) -> Array:
        """[M]: the first sample after each prefix."""
        ends: Array = self.first_sample + np.cumsum(self.prefixes + self.fft_size)
        return ends - self.fft_size

    @cached_property
    def times(self) -> Array:
        """[M], in FFT lengths from the frame's middle."""
        return np.asarray((self.starts - self.starts.mean()) / self.fft_size)

    @property
    def end(self) -> int:
        return int(self.starts[-1]) + self.fft_size

    @cached_property
    def guard(self) -> int:
        """The longest delay that every symbol with a prefix allows."""
        return int(min(self.prefixes[self.prefixes > 0], default=0))

    @cached_property
    def data_symbols(self) -> Array:
        return np.flatnonzero(self.data_mask.any(axis=1))

    @cached_property
    def leads(self) -> Array:
        """[M]: how early each window opens. A symbol that is repeated has its twin for a prefix."""
        plain = np.asarray(~self.data_mask.any(axis=1))
        twin = (self.pilot[:, 1:] == self.pilot[:, :-1]).all(axis=(0, 2)) & plain[1:] & plain[:-1]
        return np.asarray(((self.prefixes > 0) | np.append(False, twin)) * (self.guard // EARLY))

    def windows(self, samples: Array) -> Array:
        """[N, S, ...] to [N, M, fft_size, ...], in an order that leaves no ramp across the bins.

        The early samples take the place of the symbol's last, of which they are a copy.
        """
        size, shape = self.fft_size, (len(samples), len(self.starts), self.fft_size)
        found = np.empty((*shape, *samples.shape[2:]), samples.dtype)
        for symbol, (start, lead) in enumerate(zip(self.starts, self.leads, strict=True)):
            found[:, symbol, : size - lead] = samples[:, start : start + size - lead]
            found[:, symbol, size - lead :] = samples[:, start - lead : start]
        return found

    def ascending(self) -> "Frame":
        """The frame with its subcarriers in order."""
        order = np.argsort(self.subcarriers)
        pilot, mask = (np.take(grid, order, axis=-1) for grid in (self.pilot, self.data_mask))
        return replace(self, subcarriers=self.subcarriers[order], pilot=pilot, data_mask=mask)

    def grid(self, symbols: Array) -> Array:
        """Data symbols [K, R] to what the users send, [K, M, F]."""
        grid = self.pilot.astype(np.complex64)
        grid[:, self.data_mask] = symbols
        if self.spread:
            grid[:, self.data_symbols] = np.fft.fft(grid[:, self.data_symbols], norm="ortho")
        return grid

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
