"""A frame's codes as a spectrum plus independent noise, sharpened by each rebuilt signal."""

from functools import cache

import numpy as np

from fewbit_rx.ofdm.backends import GridSteps
from fewbit_rx.ofdm.layout import layout_of
from fewbit_rx.phy import bussgang
from fewbit_rx.phy.arrays import Array, average, from_pairs, to_pairs
from fewbit_rx.phy.frame import Frame
from fewbit_rx.runtime.inputs.codes import Codes

DEVIATIONS = np.geomspace(0.15, 30, 160)  # of one axis of the ADC's input, in steps
FITTED_SAMPLES = 672  # of each antenna, on which the prior's variance is fitted
SURVEYED_ROWS = 100  # antennas times symbols, on which each bin's noise is measured


@cache
def _adc_tables(bits: int) -> tuple[Array, Array, Array]:
    """At each of DEVIATIONS: the levels' mean square, Bussgang's gain, and distortion/input."""
    gain = bussgang.gain(DEVIATIONS**2, bits, 1)
    distortion, linear = bussgang.distortion_power(DEVIATIONS**2, bits, 1), (gain * DEVIATIONS) ** 2
    return distortion + linear, gain, distortion / linear


class Spectrum:
    """Each antenna is scaled to an input power of 1."""

    grid: Array  # complex64 [N, M, F]: the used subcarriers, without a DC offset
    distortion: Array  # [N, M]: the power that quantization adds to each of them
    step: Array  # [N]: the ADC's, in these units
    trust: Array | None = None  # [F]: below 1 where a subcarrier has more noise than the rest
    thermal: Array | None = None  # [N]: the noise ahead of the ADC, once a prior has shown it

    def __init__(self, steps: GridSteps, frame: Frame, codes: Array, bits: int) -> None:
        """codes are uint8 [N, S, 2]."""
        self._steps, self._frame = steps, frame
        self._bins, self._unused, self._runs = layout_of(frame).bins
        self._dc: Array | None = None
        self._transform(self._linearize(codes, bits))
        self._find_dc()

    def _linearize(self, codes: Array, bits: int) -> Array:
        """Bussgang's model, with the input's power by antenna and by symbol."""
        frame, (squares, gains, distortions) = self._frame, _adc_tables(bits)
        windows = frame.windows(codes)
        self._codes = Codes.of(windows, bits)
        levels = windows.reshape(*windows.shape[:2], -1) - np.float32((2**bits - 1) / 2)
        if bits == 1:  # the codes hold no power, so the frame must say which symbols have more
            sent = average(np.vecdot(frame.pilot, frame.pilot).real, 0) + frame.data_mask.sum(1)
            deviation = np.sqrt(sent / average(sent) + 0.3)[None].repeat(len(levels), axis=0)
        else:
            power = np.interp(np.vecdot(levels, levels) / levels.shape[2], squares, DEVIATIONS) ** 2
            usual = np.outer(power.mean(axis=1), power.mean(axis=0)) / power.mean()
            # Antennas differ from symbol to symbol only where the users take turns.
            apart = np.mean(np.log(power / usual) ** 2, axis=0) * len(self._bins)
            deviation = np.sqrt(np.where(apart > 4, power, usual))
        self.step = np.sqrt(0.5 / average(deviation**2, 1), dtype=np.float32)
        power = 2 * (deviation * self.step[:, None]) ** 2
        self.distortion = (power * np.interp(deviation, DEVIATIONS, distortions)).astype("f4")
        scale = self.step[:, None] / np.interp(deviation, DEVIATIONS, gains)
        levels *= scale.astype(np.float32)[:, :, None]
        return from_pairs(levels.reshape(windows.shape))

    def _transform(self, samples: Array) -> None:
        # NumPy's FFT is several times faster with this norm than with its default one.
        self._whole = np.fft.fft(samples, norm="ortho", out=samples)
        self.grid = np.empty((*samples.shape[:2], len(self._bins)), np.complex64)
        for used, bins in self._runs:
            self.grid[..., used] = samples[..., bins]
        if self._dc is not None:
            self.grid[..., self._bins == 0] -= self._dc

    def _find_dc(self) -> None:
        """Data change from symbol to symbol, and a receiver's DC offset does not."""
        centre = self.grid[..., self._bins == 0]
        if centre.size and centre.shape[1] > 1:
            steady = average(centre, 1)[:, None]
            changing = np.vdot(centre - steady, centre).real / centre.shape[1]
            if np.vdot(steady, steady).real * (centre.shape[1] - 1) > 8 * changing:
                self._dc = steady
                self.grid[..., self._bins == 0] -= steady

    def sharpen(self, scores: Array, slopes: Array, noise_var: Array, caution: float) -> None:
        """Dequantize again, with a prior from what the rebuilt signal leaves of `grid`.

        scores [N, M, F] is that residual, whitened across antennas but of the same size; it is
        overwritten. slopes [N, M] is its derivative by `grid`: dividing by it takes each sample's
        own share out of its prior. noise_var [N, M] is that on `grid`; `caution` widens the prior.
        """
        if self._dc is not None:
            self._dc += (shift := scores[..., self._bins == 0].mean(axis=1, keepdims=True))
            scores[..., self._bins == 0] -= shift
        whole, weights = self._whole, self._bin_weights(scores, slopes, noise_var)
        inside = weights[self._bins].sum()
        gain = len(weights) / (inside * slopes + (weights.sum() - inside))
        self._steps.subtract_residual(whole, scores, self._bins, weights, gain)
        mean = np.fft.ifft(whole, norm="ortho", out=whole)
        missed = noise_var * np.maximum(gain * average(weights) - 1, 1e-4)  # by the rebuilt signal
        thermal = average(noise_var - self.distortion, 1)[:, None]
        variance = self._fit_variance(mean, np.maximum(thermal, 0.08 * self.distortion) + missed)
        self.thermal = average(np.maximum(variance - missed, 0.1 * variance), 1)
        found = self._steps.dequantize(
            self._codes, self.step, mean, caution * variance, overwrite=True
        )
        self.distortion = found.error_var
        self._transform(found.samples)

    def _bin_weights(self, scores: Array, slopes: Array, noise_var: Array) -> Array:
        """[fft_size]: the usual noise over each bin's own. Unused bins may hold other signals."""
        some = slice(None, None, 1 + noise_var.size // SURVEYED_ROWS)
        shares = 1 / (noise_var[some] * noise_var[some].size)
        powers = _weighted_power(shares, self._whole[some])
        powers[self._bins] = _weighted_power(shares / slopes[some], scores[some])
        inside = np.sort(powers[self._bins])[len(self._bins) // 2] + 1e-12
        usual = np.full_like(powers, inside)
        if len(unused := powers[self._unused]):
            usual[:] = max(np.sort(unused)[len(unused) // 3], 0.3 * inside)
            usual[self._bins] = inside
        clear = powers > usual * (1.3 + 5 / shares.size**0.5)
        weights = np.asarray(inside / np.where(clear, powers, usual), np.float32)
        self.trust = weights[self._bins] if clear[self._bins].any() else None
        return weights

    def _fit_variance(self, mean: Array, variance: Array) -> Array:
        """Scale the prior's variances [N, M] until the codes are as surprising as they should be.

        The residual cannot tell: behind a coarse ADC it is nearly all distortion.
        """
        part = slice(max(FITTED_SAMPLES // mean.shape[1], 32) // 16 * 16)
        codes = self._codes.during(part)
        for axis in (None, 1):  # all antennas together, then each
            surprise = average(self._steps.surprise(codes, self.step, mean, variance), axis)
            variance = variance * surprise.clip(0.3, 5)[..., None] ** 1.3
        return variance.clip(1e-5, 1e3)


def _weighted_power(weights: Array, values: Array) -> Array:
    """The sum of weights [N, M] times the power of values [N, M, F]."""
    parts = weights.ravel() @ np.square(to_pairs(values)).reshape(weights.size, -1)
    return np.asarray(parts[0::2] + parts[1::2])
