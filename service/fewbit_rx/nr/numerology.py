"""Slots and cyclic prefixes (TS 38.211, 4.3 and 5.3.1), and phase compensation (5.4)."""

from functools import lru_cache

import numpy as np

from fewbit_rx.phy.arrays import Array

SYMBOLS = 14
PRB = 12  # subcarriers
FRAME_SECONDS = 0.01
SPACINGS_KHZ = (15, 30, 60, 120)
FFT_UNIT = 128  # the prefixes are whole numbers of samples for multiples of this


def slots_per_frame(spacing_khz: int) -> int:
    return 10 * spacing_khz // 15


def cyclic_prefixes(spacing_khz: int, fft_size: int, slot_number: int) -> Array:
    """The normal prefix's lengths [14], in samples. Each half millisecond starts with a long one.

    >>> cyclic_prefixes(15, 2048, 0).tolist()[:8]
    [160, 144, 144, 144, 144, 144, 144, 160]
    """
    slots_per_ms = spacing_khz // 15
    in_subframe = slot_number % slots_per_ms * SYMBOLS + np.arange(SYMBOLS)
    opens_half = in_subframe % (SYMBOLS // 2 * slots_per_ms) == 0
    return np.asarray(fft_size // FFT_UNIT * (9 + slots_per_ms * opens_half))


@lru_cache
def slot_length(spacing_khz: int, fft_size: int, slot_number: int) -> int:
    return int(np.sum(cyclic_prefixes(spacing_khz, fft_size, slot_number) + fft_size))


def carrier_phases(carrier_hz: float, sample_rate: float, starts: Array) -> Array:
    """What the restart of the carrier's phase at each symbol leaves on it, in baseband.

    `starts` are the samples that follow the prefixes.
    """
    return np.asarray(np.exp(-2j * np.pi * (carrier_hz / sample_rate % 1 * starts % 1)), "c8")
