"""A grid reduced to the users' K dimensions: matched filters and Gram matrices."""

from collections.abc import Sequence

import numpy as np

from fewbit_rx.ofdm.backends import GridSteps
from fewbit_rx.ofdm.channel import GridChannel
from fewbit_rx.ofdm.layout import layout_of
from fewbit_rx.ofdm.noise import GridNoise
from fewbit_rx.ofdm.spectrum import Spectrum
from fewbit_rx.ofdm.steps import denoise_each
from fewbit_rx.phy.arrays import Array, scaled
from fewbit_rx.phy.constellations import Constellation
from fewbit_rx.phy.equalize import Equalized
from fewbit_rx.phy.frame import Frame

ALIKE = 0.5  # the correlation from which two users share their doubt


class Matched:
    strength: Array  # [K, F]: each user's SNR, without the others
    shares: Array  # [K, N]: each antenna's part in that

    def __init__(
        self,
        steps: GridSteps,
        frame: Frame,
        spectrum: Spectrum,
        channel: GridChannel,
        noise: GridNoise,
    ) -> None:
        self._steps, self._frame, users = steps, frame, frame.users
        self._layout = layout_of(frame)
        filters, h, ramp = channel.filters(noise), channel.h, channel.ramp
        if spectrum.trust is not None:
            filters *= spectrum.trust
        matched = steps.products(filters, spectrum.grid, conjugate=True)
        gram = steps.products(filters, h.swapaxes(0, 1), conjugate=True)
        self._grams, self._mix = gram[None], 1 / noise.by_symbol[None]
        if channel.drifts:
            mean, slope = slice(users), slice(users, None)
            matched = matched[mean] + scaled(matched[slope], ramp)
            crossed = gram[mean, slope] + gram[slope, mean]
            self._grams = np.stack([gram[mean, mean], crossed, gram[slope, slope]])
            self._mix = self._mix * np.stack([ramp**0, ramp, ramp**2])
        self._matched = scaled(matched, self._mix[0])
        self.strength = np.maximum(self._grams[0].diagonal().real.T, 1e-9, order="C")
        self.shares = np.vecdot(filters[:users], h[:users]).real / self.strength.sum(1)[:, None]

    def cancel(self, sent: Array) -> None:
        """Take out a known part [K, M, F] of what was sent."""
        self._matched -= self._through_gram(sent, slice(None))

    def _through_gram(self, sent: Array, symbols: slice | Array) -> Array:
        terms = zip(self._grams, self._mix[:, symbols, None], strict=True)
        return np.asarray(sum(self._steps.products(gram, sent) * mix for gram, mix in terms))

    def equalize(
        self,
        turns: Array,
        constellations: Sequence[Constellation],
        noise_scale: Array,
        iterations: int,
        damping: float,
    ) -> Equalized:
        """Each is [K, M, F], and means nothing outside the data. turns is [K, M]."""
        seen = (self._matched, turns, self._layout.has_data)
        problem = (self._grams, self._mix, *seen, constellations, noise_scale)
        if not self._frame.spread:
            return self._steps.equalize(*problem, iterations, damping)
        # Spread data are Gaussian on a subcarrier: their MMSE estimate goes back through the DFT.
        linear = self._steps.equalize(*problem, 1, damping)
        weights = 1 / (1 + linear.noise_var)
        share = weights.mean(axis=2, keepdims=True)
        values = np.fft.ifft(linear.values * (weights / share), norm="ortho")
        noise_var = np.broadcast_to(np.maximum(1 / share - 1, 1e-6), values.shape)
        return Equalized(values, noise_var, *denoise_each(values, noise_var, constellations))

    def sensitivity(self, doubt: Array, variance: Array) -> Array:
        """[K, K, F]: the soft symbols' derivatives by the matched filters, summed over symbols.

        doubt [K, M, F] is each one's by its own equalised value, and variance [K] their mean one.
        """
        gram, own, summed = self._grams[0], np.arange(len(doubt)), doubt.sum(axis=1)
        strength = self.strength.sum(axis=1)
        alike = abs(gram).sum(axis=2) / np.sqrt(np.outer(strength, strength)) - np.eye(len(own))
        if alike.max() < ALIKE:
            found = np.zeros_like(gram)
            found[own, own] = summed / self.strength
            return np.asarray(found)
        # Users side by side are told apart by the difference of their channels, which noise feeds.
        prior = np.clip(variance / np.maximum(1 - doubt.mean(axis=(1, 2)), 0.05), 1e-3, 1)
        covariance = np.linalg.inv(np.moveaxis(gram, 2, 0) + np.diag(1 / prior))
        gains = np.maximum(1 - covariance[:, own, own].real / prior, 1e-6)
        return np.ascontiguousarray(
            np.moveaxis(covariance * (summed.T / gains)[..., None], 0, 2), "c8"
        )

    def pilot_phasors(self, turns: Array) -> Array:
        """z [K, M], where the pilots give a further turn by θ the log-likelihood Re(z·e^(-jθ))."""
        symbols = self._layout.pilot_symbols
        sent = self._frame.pilot[:, symbols] * turns[:, symbols, None]
        own = np.vecdot(self.strength[:, None], abs(sent) ** 2) * self._mix[0, symbols]
        left = self._matched[:, symbols] - self._through_gram(sent, symbols)
        phasors = np.zeros(turns.shape, complex)
        phasors[:, symbols] = 2 * (np.vecdot(sent, left) + own)
        return phasors
