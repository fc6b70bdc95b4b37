"""The users' channels across a grid: first from the pilots, then from every detected symbol."""

from dataclasses import replace

import numpy as np

from fewbit_rx.ofdm.backends import GridSteps
from fewbit_rx.ofdm.layout import layout_of
from fewbit_rx.ofdm.noise import GridNoise
from fewbit_rx.ofdm.pilots import fit_pilots, pilot_offsets
from fewbit_rx.ofdm.presence import Presence
from fewbit_rx.ofdm.smoothing import Smoother
from fewbit_rx.ofdm.spectrum import Spectrum
from fewbit_rx.ofdm.tuning import Tuning
from fewbit_rx.phy.arrays import Array, average, scaled
from fewbit_rx.phy.frame import Frame

MOST_POWER = 10  # of one user, over an antenna's whole input
OFFSET_ANTENNAS = 12  # about so many give the pilots' coarse carrier offsets
DRIFTING = 1.25  # the power of the channel's slope in time over its noise, from which it is kept
DRIFT_ANTENNAS = 8  # about so many are searched for one


class GridChannel:
    """Symbol m meets h[:K] + ramp[m]·h[K:]. The second half exists only once a drift has shown."""

    h: Array  # complex64 [K or 2K, N, F]
    presence: Presence

    def __init__(self, steps: GridSteps, tuning: Tuning, frame: Frame) -> None:
        self._steps, self._tuning, self._frame = steps, tuning, frame
        self.bands, self.ramp = layout_of(frame).bands, layout_of(frame).ramp
        self._smoothers = [Smoother(band, steps.invert) for band in self.bands]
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
            return scaled(self.h, 1 / noise.floor)
        return self._expand([noise.solve(each) for each in self._coefficients])

    def residual(self, grid: Array, sent: Array) -> Array:
        """What the symbols sent [K, M, F] leave of grid [N, M, F]."""
        columns = self._with_ramp(sent) if self.drifts else sent
        return self._steps.products(self.h.swapaxes(0, 1), columns, grid)

    def pilot_offsets(self, grid: Array) -> Array:
        """[K], in subcarrier spacings: what the pilots in grid [N, M, F] alone say."""
        steps, layout = self._steps, layout_of(self._frame)
        if len(layout.groups) < 2:
            return np.zeros(self._frame.users)
        seen = grid[:: 1 + len(grid) // (2 * OFFSET_ANTENNAS), layout.rich].swapaxes(0, 1)
        parts = [
            steps.project(
                layout.middle, steps.products(layout.rich_pilot[:, g], seen[g], None, True)
            )
            for g in layout.groups
        ]
        return pilot_offsets(np.stack(parts, axis=1), layout.group_times)

    def start(self, spectrum: Spectrum, symbols: Array, pilot: Array) -> GridNoise:
        """Fit pilot [K, P, F], as it arrives in those symbols [P]. Gives the noise that is left."""
        frame, steps, seen = self._frame, self._steps, spectrum.grid[:, symbols]
        matched = steps.products(pilot, seen.swapaxes(0, 1), conjugate=True)
        overlaps = steps.products(pilot, pilot.swapaxes(0, 1), conjugate=True)
        least = average(spectrum.distortion, 1)
        share = (average(least) + 0.01) * frame.users * len(frame.subcarriers) / frame.fft_size
        fits = [
            fit_pilots(steps.project(band, matched), overlaps, band, float(share))
            for band in self.bands
        ]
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
        kept = self._smooth(raws, energies, noise)
        error = (kept / sum(energies)).sum() * len(energies) / self.h[0].size
        return replace(
            noise, floor=noise.floor * np.float32((1 + error) * self._tuning.first_noise)
        )

    def learn(self, spectrum: Spectrum, sent: Array, pulled: Array, noise: GridNoise) -> float:
        """One step on soft symbols sent [K, M, F]; gives the share of the grid that h then fits.

        The symbols were detected on this very grid, which pulls the step towards h. `pulled`
        [K, K, F] is how far, and is taken out (Onsager's term).
        """
        # A drift that did not show is looked for again once the noise has halved.
        looking = len(self.ramp) > 3 and average(noise.floor) < self._noise_without_drift / 2
        drifts = self.drifts or (looking and self._shows_drift(spectrum, sent, noise))
        columns = self._with_ramp(sent) if drifts else sent
        raws, energy = self._step(spectrum, sent, columns, noise, pulled)
        for raw, old in zip(raws, self._coefficients, strict=True):
            raw[: len(old)] += old
        return float(self._smooth(raws, [energy] * len(raws), noise).sum() / spectrum.grid.size)

    def _shows_drift(self, spectrum: Spectrum, sent: Array, noise: GridNoise) -> bool:
        # Directions are whitened across all antennas. An odd stride meets both polarisations.
        some = slice(None, None, 1 if len(noise.excess) else len(noise.floor) // DRIFT_ANTENNAS | 1)
        raws, energy = self._step(spectrum, sent, scaled(sent, self.ramp), noise, None, some)
        noise = replace(noise, floor=noise.floor[some])
        if average(np.array([_over_noise(raw, energy, noise) for raw in raws])) >= DRIFTING:
            return True
        self._noise_without_drift = float(average(noise.floor))
        return False

    def _step(
        self,
        spectrum: Spectrum,
        sent: Array,
        columns: Array,
        noise: GridNoise,
        pulled: Array | None,
        antennas: slice = slice(None),
    ) -> tuple[list[Array], Array]:
        """The residual's coefficients [C, N, D] in each band, and the columns' energies [C].

        columns [C, M, F] are what it is fitted along. It is never formed: its two parts cost less.
        """
        steps, users, weighted = self._steps, len(sent), scaled(columns, 1 / noise.by_symbol)
        if spectrum.trust is not None:
            weighted *= spectrum.trust
        fitted = columns if self.drifts else sent
        overlaps = steps.products(weighted, fitted.swapaxes(0, 1), conjugate=True)
        if pulled is not None:
            for first in range(0, len(self.h), users):
                part = slice(first, first + users)
                overlaps[part, part] += self._tuning.channel_own * pulled.conj()
        seen = steps.products(weighted, spectrum.grid[antennas].swapaxes(0, 1), conjugate=True)
        pull = steps.products(overlaps, self.h[:, antennas], seen)
        energy = np.vecdot(weighted, columns).real.sum(axis=1) / sent.shape[2] + 1e-6
        step = (self._tuning.channel_step / energy)[:, None]
        return [scaled(steps.project(band, pull), step) for band in self.bands], energy

    def _with_ramp(self, sent: Array) -> Array:
        return np.concatenate([sent, scaled(sent, self.ramp)])

    def _smooth(self, raws: list[Array], energies: list[Array], noise: GridNoise) -> Array:
        """Set h from each band's raw coefficients; gives the noise dimensions that it keeps."""
        self._coefficients, freedom = [], np.zeros(len(raws[0]))
        for smoother, raw, energy in zip(self._smoothers, raws, energies, strict=True):
            energy = (energy / self._tuning.channel_noise).astype(np.float32)
            found, kept = smoother.smooth(noise.whiten(raw), energy)
            found = noise.colour(found)
            # No user brings more than its antennas took in. On a tiny frame the steps can run away.
            rows, most = found.reshape(len(found), -1), MOST_POWER * self._frame.fft_size
            if (power := np.vecdot(rows, rows).real / found.shape[1]).max() > most:
                found *= np.sqrt(most / np.maximum(power, most))[:, None, None]
            self._coefficients.append(found)
            freedom += kept
        self.h = self._expand(self._coefficients)
        return freedom

    def _expand(self, coefficients: list[Array]) -> Array:
        h = np.empty((*coefficients[0].shape[:2], len(self._frame.subcarriers)), np.complex64)
        rows = h.reshape(-1, h.shape[2])
        for band, each in zip(self.bands, coefficients, strict=True):
            self._steps.expand(band, each.reshape(len(rows), -1), rows)
        return h


def _over_noise(raw: Array, energy: Array, noise: GridNoise) -> Array:
    """[K]: the mean power of coefficients [K, N, D], in units of their noise."""
    white = noise.whiten(raw).reshape(len(raw), -1)
    return np.asarray(np.vecdot(white, white).real * energy / white.shape[1])
