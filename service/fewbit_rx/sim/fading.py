"""The tapped delay lines of TS 38.104, annex G.2, with a Jakes spectrum and no correlation."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fewbit_rx.phy.arrays import Array, complex_normal
from fewbit_rx.phy.carrier_offset import phasors

# Tables G.2.1.1-2 to -4: each tap's delay in ns, and its power in dB.
TAPS = {
    "TDLA30": {
        0: -15.5, 10: 0, 15: -5.1, 20: -5.1, 25: -9.6, 50: -8.2, 65: -13.1, 75: -11.5, 105: -11,
        135: -16.2, 150: -16.6, 290: -26.2,
    },
    "TDLB100": {
        0: 0, 10: -2.2, 20: -0.6, 30: -0.6, 35: -0.3, 45: -1.2, 55: -5.9, 120: -2.2, 170: -0.8,
        245: -6.3, 330: -7.5, 480: -7.1,
    },
    "TDLC300": {
        0: -6.9, 65: 0, 70: -7.7, 190: -2.5, 195: -2.4, 200: -9.9, 240: -8, 325: -6.6, 520: -7.1,
        1045: -13, 1510: -14.2, 2595: -16,
    },
}  # fmt: skip
SCATTERERS = 12  # on a half ring; they give Jakes's correlation for up to three cycles of Doppler


@dataclass(frozen=True)
class Fading:
    """Each antenna gets a mean power of 1 from all K layers together."""

    gains: Array  # complex [scatterers, N, K · taps]
    delays: Array  # [taps], in seconds
    shifts: Array  # [scatterers], in hertz

    @classmethod
    def draw(
        cls, rng: np.random.Generator, profile: str, doppler_hz: float, antennas: int, layers: int
    ) -> Self:
        delays_ns, powers_db = np.array([*TAPS[profile].items()]).T
        powers = np.tile(10 ** (powers_db / 10), layers)
        scale = np.sqrt(powers / powers.sum() / SCATTERERS, dtype=np.float32)
        angles = np.pi * (np.arange(SCATTERERS) + rng.random()) / SCATTERERS
        gains = complex_normal(rng, SCATTERERS, antennas, len(powers)) * scale
        return cls(gains, 1e-9 * delays_ns, doppler_hz * np.cos(angles))

    def propagate(self, wave: Array, sample_rate: float, start: float = 0) -> Array:
        """A waveform [K, S] that begins so many seconds on, to the antennas' signal [N, S]."""
        count = wave.shape[1]
        size = 1 << int(count + 2 * self.delays.max() * sample_rate).bit_length()
        spectrum = np.fft.fft(wave, size, norm="ortho")[:, None]
        spectrum = spectrum * phasors(-self.delays, np.fft.fftfreq(size, 1 / sample_rate))
        delayed = np.fft.ifft(spectrum, norm="ortho")[..., :count].reshape(-1, count)
        turns = phasors(self.shifts, start + np.arange(count) / sample_rate)
        return np.asarray(np.sum(self.gains @ delayed * turns[:, None], axis=0))
