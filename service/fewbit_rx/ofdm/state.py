"""What the engine's steps read and write while they work on one frame (algorithms.md, eq. 1 to 4).

Each antenna is scaled so that its ADC's input has a power of 1.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from fewbit_rx.ofdm.bands import Band
from fewbit_rx.ofdm.steps import GridSteps
from fewbit_rx.ofdm.tuning import Tuning
from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.covariance import Covariance
from fewbit_rx.runtime.inputs.codes import Codes


@dataclass
class Observation:
    """The ADC's input as the codes show it, plus an independent error."""

    codes: Codes | None  # those in the FFT windows, [N, M, fft_size]; None at full resolution
    step: Array  # [N]: the ADC's step, or a full-resolution sample's unit
    advance: int  # samples by which the FFT windows open early
    spectrum: Array  # complex64 [N, M, fft_size]
    grid: Array  # complex64 [N, M, F]: its used subcarriers, without a DC offset
    distortion: Array  # [N, M]: the error's power
    dc_offset: Array | None = None  # [N, 1, 1], if one shows
    thermal_noise: Array | None = None  # [N]: that ahead of the ADC, once a round has measured it


@dataclass(frozen=True)
class Noise:
    """An element's covariance is by_symbol[m]·by_bin[f]·C, where C has the floor by_antenna."""

    by_antenna: Array  # [N]
    by_symbol: Array  # [M], of mean 1
    by_bin: Array  # [F], usually near 1
    # The sub-bands in which C is more than its floor.
    interference: tuple[tuple[slice, Covariance], ...] = ()


class Absorbed(NamedTuple):
    """The share of an element's noise that goes into the soft symbols, in two averages (eq. 8)."""

    by_antenna: Array  # [N, M]
    by_bin: Array  # [F]


@dataclass
class Channel:
    """Symbol m meets h[0] + drift_ramp[m]·h[1]. The second exists only once a drift has shown."""

    h: list[Array]  # complex64 [K, N, F]
    bands: list[Band]
    fitted: Array  # [F]: the dimensions of each antenna's noise that the fit has taken up
    # For each term of h and each band, what the smoother has learned of the delay profiles.
    sharpening: dict[tuple[int, int], Array] = field(default_factory=dict)


@dataclass
class State:
    steps: GridSteps
    tuning: Tuning
    seen: Observation
    channel: Channel
    noise: Noise
    phases: Array  # [U, M]: each user's own, in radians
    gains: Array  # [L, M]: each layer's amplitude, over that of its pilots
    noise_scale: Array  # [L]: each layer's equalised noise, over what `noise` predicts
    pilot_margin: Array  # [L]: the power found along each pilot, over its detection threshold
    rounds: int = 0  # that have been run
    ici: Array | None = None  # [K, M, F]: what the carrier offsets leak between subcarriers
