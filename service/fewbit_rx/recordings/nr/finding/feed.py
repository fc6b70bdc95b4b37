"""The samples that are searched, and the spectra of windows in them."""

from typing import Protocol

import numpy as np

from fewbit_rx.phy.arrays import Array, from_pairs, zeroed


class Feed(Protocol):
    """Consecutive samples, which may still be arriving."""

    @property
    def is_live(self) -> bool:
        """Whether asking for later samples may mean waiting for them."""

    @property
    def oldest(self) -> int:
        """The first sample that can still be read."""

    def available(self, stop: int) -> int:
        """`stop`, once that many samples have come; or their count, if they end sooner."""

    def read(self, first: int, count: int) -> Array:
        """[count, N, 2]."""

    def release(self, stop: int) -> None:
        """The samples before `stop` will not be read again."""


def centred_samples(feed: Feed, first: int, count: int, antennas: int) -> Array:
    """complex64 [n, count] of at most so many antennas, without their DC offsets.

    Zeros stand for what lies beyond the feed's ends, and for values that are not numbers.
    """
    stop = max(feed.available(first + count), feed.oldest)
    start = min(max(first, feed.oldest), stop)
    pairs = feed.read(start, stop - start)
    pairs = pairs[:, :: -(-pairs.shape[1] // antennas)].swapaxes(0, 1)
    samples = np.zeros((len(pairs), count), np.complex64)
    if start < stop:
        inside = from_pairs(zeroed(pairs).astype(np.float32, order="C"))
        inside -= inside.mean(axis=1, keepdims=True)
        samples[:, start - first : stop - first] = inside
    return samples


def derotated(samples: Array, first: int, offset: float, fft_size: int) -> Array:
    """Samples [n, S] from sample `first` on, without a carrier offset in subcarrier spacings."""
    if not offset:
        return samples
    cycles = offset / fft_size * (first + np.arange(samples.shape[1]))
    return np.asarray(samples * np.exp(-2j * np.pi * cycles).astype(np.complex64))


def window_spectra(samples: Array, hop: int, fft_size: int, subcarriers: Array) -> Array:
    """[windows, F, n] of samples [n, S], scaled to at most 1, with a window every `hop` samples."""
    scaled = samples / (abs(samples.view(np.float32)).max() or 1)
    windows = np.lib.stride_tricks.sliding_window_view(scaled, fft_size, axis=1)[:, ::hop]
    spectra = np.fft.fft(windows, norm="ortho").take(subcarriers, axis=2, mode="wrap")
    return np.ascontiguousarray(spectra.transpose(1, 2, 0))
