"""A simulated uplink: flat block fading, white noise and the ADC."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fewbit_rx.phy.adc import default_step, noise_variance, quantize
from fewbit_rx.phy.arrays import Array, complex_normal, to_pairs
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.phy.thresholds import quantize_at


@dataclass(frozen=True)
class Uplink:
    """What was sent, and the offset-binary codes that the ADCs gave."""

    h: Array  # complex64 [B, N, K]
    bits: Array  # uint8 [B, K, T, Q]
    symbols: Array  # complex64 [B, K, T]
    y_pilot: Array  # uint8 [B, N, pilot length, 2]
    y_data: Array  # uint8 [B, N, T, 2]


def digitize(
    rng: np.random.Generator,
    signal: Array,
    users: int,
    adc_bits: int,
    snr_db: ArrayLike,
    thresholds: ArrayLike | None = None,
) -> Array:
    """Complex [B, N, T] to codes [B, N, T, 2]. snr_db is a scalar or [B].

    The ADC is uniform and under gain control, unless it has `thresholds`: one list for all, or
    an array that broadcasts to [B, N, 2, 2^b - 1].
    """
    snr_db = np.reshape(snr_db, (-1, 1, 1))
    noise = complex_normal(rng, *signal.shape) * np.sqrt(noise_variance(snr_db), dtype=np.float32)
    if thresholds is not None:
        return quantize_at(to_pairs(signal + noise), np.array(thresholds, ndmin=4))
    step = default_step(adc_bits, users, snr_db[..., None])
    return quantize(to_pairs(signal + noise), adc_bits, step)


def transmit(
    rng: np.random.Generator,
    h: Array,
    pilot: Array,
    *,
    adc_bits: int,
    snr_db: ArrayLike,
    modulation: str,
    data_symbols: int,
    bits: Array | None = None,
    thresholds: ArrayLike | None = None,
) -> Uplink:
    """Send `pilot` [K, length] and `bits`, random by default, over the channels `h` [B, N, K].

    The data are drawn first, so that one seed gives the same data under any pilot. For
    `thresholds`, see `digitize`.
    """
    blocks, _, users = h.shape
    constellation = CONSTELLATIONS[modulation]
    shape = (blocks, users, data_symbols, constellation.bits_per_symbol)
    bits = rng.integers(2, size=shape, dtype=np.uint8) if bits is None else bits.reshape(shape)
    symbols = constellation.modulate(bits)
    y_data = digitize(rng, h @ symbols, users, adc_bits, snr_db, thresholds)
    y_pilot = digitize(rng, h @ pilot, users, adc_bits, snr_db, thresholds)
    return Uplink(h, bits, symbols, y_pilot, y_data)
