"""The users' channels across a grid: first from the pilots, then from every detected symbol."""

from dataclasses import replace

import numpy as np

from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.ofdm.delays import bands
from fewbit_rx.phy.ofdm.frame import Frame
from fewbit_rx.phy.ofdm.pilots import fit_pilots
from fewbit_rx.phy.ofdm.presence import Presence
from fewbit_rx.phy.ofdm.smoothing import Smoother
from fewbit_rx.runtime.backends.grid import GridSteps
from fewbit_rx.runtime.ofdm.noise import GridNoise
from fewbit_rx.runtime.ofdm.spectrum import Spectrum
from fewbit_rx.runtime.ofdm.tuning import Tuning

MOST_POWER = 10  # of one user, over an antenna's whole input
DRIFTING = 1.25  # the power of the channel's slope in time over its noise, from which it is kept


class GridChannel:
    """Symbol m meets h[:K] + ramp[m]·h[K:]. The second half exists only once a drift has shown."""

    h: Array  # complex64 [K or 2K, N, F]
    presence: Presence

    def __init__(self, steps: GridSteps, tuning: Tuning, frame: Frame) -> None:
        self._steps, self._tuning, self._frame = steps, tuning, frame
        self.bands = bands(frame)
        self.ramp = (frame.times / (frame.times.std() + 1e-9)).astype(np.float32)
        self._smoothers = [Smoother(band) for band in self.bands]
        self._coefficients: list[Array] = []
        self._noise_without_drift = np.inf

    @property
    def drifts(self) -> bool:
        return len(self.h) > self._frame.users

    def scale(self, gains: Array) -> None:
        """By a factor for each user, [K]."""
        factors = np.tile(gains, len(self.h) // len(gains))[:, None, None]
        self.h, self._coefficients = self.h * factors, [c * factors for c in self._coefficients]

    def filters(self, noise: GridNoise) -> Array:
        """C⁻¹·h, shaped like h."""
        if not len(noise.excess):
            return np.asarray(self.h * (1 / noise.floor)[:, None])
        return self._expand([noise.solve(each) for each in self._coefficients])

    def residual(self, grid: Array, sent: Array) -> Array:
        """What the symbols sent [K, M, F] leave of grid [N, M, F]."""
        columns = self._with_ramp(sent) if self.drifts else sent
        return self._steps.products(self.h.swapaxes(0, 1), columns, grid)

    def start(self, spectrum: Spectrum, symbols: Array, pilot: Array) -> GridNoise:
        """Fit pilot [K, P, F], as it arrives in those symbols [P]. Gives the noise that is left."""
        frame, steps, seen = self._frame, self._steps, spectrum.grid[:, symbols]
        matched = steps.products(pilot, seen.swapaxes(0, 1), conjugate=True)
        overlaps = steps.products(pilot, pilot.swapaxes(0, 1), conjugate=True)
        least = spectrum.distortion.mean(axis=1)
        share = (least.mean() + 0.01) * frame.users * len(frame.subcarriers) / frame.fft_size
        fits = [fit_pilots(matched, overlaps, band, float(share)) for band in self.bands]
        self.h = self._expand([fit.coefficients for fit in fits])
        residual = steps.products(self.h.swapaxes(0, 1), pilot, seen).reshape(len(seen), -1)
        sent = pilot.reshape(len(pilot), -1)
        if (data := frame.data_mask[symbols].ravel()).any():
            residual, sent = residual[:, ~data], sent[:, ~data]
        free = max(residual.shape[1] - sum(fit.freedom for fit in fits), 0)
        noise = GridNoise.of_pilots(residual, free, least, len(frame.starts))
        energies = [fit.energy for fit in fits]
        raws = [fit.unbiased for fit in fits]
        missed = steps.products(overlaps, self.h, matched)
        self.presence = Presence.of(fits, residual, sent, missed, overlaps)
        error = np.sum(self._smooth(raws, energies, noise) / np.mean(energies, 0)) / self.h[0].size
        return replace(
            noise, floor=noise.floor * np.float32((1 + error) * self._tuning.first_noise)
        )

    def learn(self, spectrum: Spectrum, sent: Array, pulled: Array, noise: GridNoise) -> float:
        """One step on soft symbols sent [K, M, F]; gives the share of the grid that h then fits.

        The symbols were detected on this very grid, which pulls the step towards h. `pulled`
        [K, K, F] is how far, and is taken out (Onsager's term).
        """
        frame, users = self._frame, self._frame.users
        residual = self.residual(spectrum.grid, sent)
        # A drift that did not show is looked for again once the noise has halved.
        looking = len(self.ramp) > 3 and noise.floor.mean() < self._noise_without_drift / 2
        columns = self._with_ramp(sent) if looking or self.drifts else sent
        weighted = columns * (1 / noise.by_symbol)[:, None]
        if spectrum.trust is not None:
            weighted *= spectrum.trust
        pull = self._steps.products(weighted, residual.swapaxes(0, 1), conjugate=True)
        for first in range(0, len(self.h), users):
            part, own = slice(first, first + users), self._tuning.channel_own * pulled
            pull[part] = self._steps.products(own, self.h[part], pull[part], conjugate=True)
        energy = np.vecdot(weighted, columns).real.sum(axis=1) / len(frame.subcarriers) + 1e-6
        step = (self._tuning.channel_step / energy)[:, None, None]
        raws = [band.project(pull) * step for band in self.bands]
        for raw, old in zip(raws, self._coefficients, strict=True):
            raw[: len(old)] += old
        if len(columns) > len(self.h):
            slopes = [_over_noise(raw[users:], energy[users:], noise) for raw in raws]
            if np.mean(slopes) < DRIFTING:
                self._noise_without_drift = float(noise.floor.mean())
                raws, energy = [raw[:users] for raw in raws], energy[:users]
        return float(self._smooth(raws, [energy] * len(raws), noise).sum() / residual.size)

    def _with_ramp(self, sent: Array) -> Array:
        return np.concatenate([sent, sent * self.ramp[:, None]])

    def _smooth(self, raws: list[Array], energies: list[Array], noise: GridNoise) -> Array:
        """Set h from each band's raw coefficients; gives the noise dimensions that it keeps."""
        self._coefficients, freedom = [], np.zeros(len(raws[0]))
        for smoother, raw, energy in zip(self._smoothers, raws, energies, strict=True):
            energy = (energy / self._tuning.channel_noise).astype(np.float32)
            found, kept = smoother.smooth(noise.whiten(raw), energy)
            found = noise.colour(found)
            # No user brings more than its antennas took in. On a tiny frame the steps can run away.
            power = np.sum(abs(found) ** 2, axis=(1, 2), keepdims=True) / found.shape[1]
            most = MOST_POWER * self._frame.fft_size
            self._coefficients.append(found * np.sqrt(most / np.maximum(power, most)))
            freedom += kept
        self.h = self._expand(self._coefficients)
        return freedom

    def _expand(self, coefficients: list[Array]) -> Array:
        h = np.empty((*coefficients[0].shape[:2], len(self._frame.subcarriers)), np.complex64)
        rows = h.reshape(-1, h.shape[2])
        for band, each in zip(self.bands, coefficients, strict=True):
            np.matmul(each.reshape(len(rows), -1), band.vectors, out=rows[:, band.span])
        return h


def _over_noise(raw: Array, energy: Array, noise: GridNoise) -> Array:
    """[K]: the mean power of coefficients [K, N, D], in units of their noise."""
    white = noise.whiten(raw).reshape(len(raw), -1)
    return np.asarray(np.vecdot(white, white).real * energy / white.shape[1])
