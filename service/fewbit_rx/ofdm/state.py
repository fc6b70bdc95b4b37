"""What the engine's steps read and write while they work on one frame (algorithms.md, eq. 1 to 4).

Each antenna is scaled so that its ADC's input has a power of 1. On the native kernels, the arrays
are views of the kernels' own memory, in which the antennas are the innermost axis.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fewbit_rx.ofdm.tuning import Tuning
from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.statistics.covariance import Covariance
from fewbit_rx.runtime.inputs.codes import Codes

Interference = tuple[tuple[slice, Covariance], ...]
UNSET: Array = np.zeros(0)


@dataclass(frozen=True)
class Noise:
    """An element's covariance is by_symbol[m]·by_bin[f]·C, where C has the floor by_antenna."""

    by_antenna: Array  # [N]
    by_symbol: Array  # [M], usually near 1
    by_bin: Array  # [F], usually near 1
    interference: Interference = ()  # the sub-bands in which C is more than its floor


class Symbols(NamedTuple):
    """What the equalizer has found.

    The first four are [K, M, F]. With transform precoding, F counts a layer's time samples.
    """

    values: Array  # each symbol plus its noise
    noise_var: Array
    mean: Array  # the posterior, given the constellation
    variance: Array
    calibration: Array  # [L]: the factor on noise_var that the symbols themselves ask for
    error: Array  # [L]: the mean square error of an LMMSE estimate of the data, at that noise
    slope: Array  # [L]: the denoiser's mean derivative on the data


class Matched(NamedTuple):
    """The grid in K dimensions: values = Gram·(phasors·x) + noise, on each element (eq. 9)."""

    values: Array  # [K, M, F]
    grams: Array  # [terms, K, terms, K, F]: between the terms of h
    antenna_shares: Array  # [L, N]: each antenna's part in a layer's SNR


class Absorbed(NamedTuple):
    """The share of an element's noise that goes into the soft symbols, in two averages (eq. 8)."""

    by_antenna: Array  # [N, M]
    by_bin: Array  # [F]


class Bins(NamedTuple):
    """Of a grid in block floating point, on the scale of `State.grid`."""

    midpoints: Array  # complex64 [N, M, F]
    widths: Array  # [N, M, blocks]


@dataclass
class Private:
    """What only the NumPy steps hand on to each other. The kernels keep their own."""

    codes: Codes | None = None  # those in the FFT windows, [N, M, fft_size]
    bins: Bins | None = None
    spectrum: Array = field(default_factory=UNSET.view)  # [N, M, fft_size], with any DC offset
    first_distortion: float = 0  # the mean, before any round
    dc_offset: Array | None = None  # [N, 1, 1], if one shows
    fitted: Array = field(default_factory=UNSET.view)  # [F]: the noise's dimensions that h holds
    # For each term of h and each band, what the smoother has learned of the delay profiles.
    sharpening: dict[tuple[int, int], Array] = field(default_factory=dict)
    matched: Matched = Matched(UNSET, UNSET, UNSET)  # noqa: RUF009, a tuple is immutable
    absorbed: Absorbed = Absorbed(UNSET, UNSET)  # noqa: RUF009


@dataclass
class State:
    tuning: Tuning
    adc_bits: int | None  # None at full resolution

    # The ADC's input as the codes show it, plus an independent error.
    grid: Array  # complex64 [N, M, F]: the used subcarriers, without a DC offset
    symbol_powers: Array  # [M]: of an element of that grid, as it was first observed
    step: Array  # [N]: the ADC's step, or a full-resolution sample's unit
    distortion: Array  # [N, M]: the error's power
    thermal_noise: Array  # [N]: that ahead of the ADC, or 0 until a round has measured it

    # The terms of `motion.time_basis`. Each further one exists only once it has shown.
    h: list[Array]  # complex64 [K, N, F]
    noise: Noise
    phases: Array  # [U, M]: each user's own, in radians
    gains: Array  # [L, M]: each layer's amplitude, over that of its pilots
    noise_scale: Array  # [L]: each layer's equalised noise, over what `noise` predicts
    pilot_margin: Array  # [L]: the power found along each pilot, over its detection threshold
    array_snr: Array  # [L]: behind each layer's matched filter, as if it were alone
    sent: Array  # complex64 [K, M, F]: the soft symbols, as they meet the channel

    advance: int = 0  # samples by which the FFT windows open early
    channel_error: Array = field(default_factory=UNSET.view)  # [L]: the first one's, over the noise
    rounds: int = 0  # that have been run
    ici: Array | None = None  # [K, M, F]: what the carrier offsets leak between subcarriers
    private: Private = field(default_factory=Private)
