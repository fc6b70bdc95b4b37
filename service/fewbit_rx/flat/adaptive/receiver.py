"""The adaptive loop's rounds, and whether their result beats the plain receiver's."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fewbit_rx.flat.adaptive.link import Link, fit_pilot, refit, refit_noise
from fewbit_rx.phy import carrier_offset
from fewbit_rx.phy.arrays import Array, to_rows
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.phy.dequantize import Linearized
from fewbit_rx.phy.equalize import Equalized, bit_llr
from fewbit_rx.runtime.backends.interface import Backend
from fewbit_rx.runtime.inputs.codes import Codes
from fewbit_rx.runtime.inputs.conditions import Conditions
from fewbit_rx.runtime.manifest import SNR_GRID_DB
from fewbit_rx.runtime.outputs import Soft

FIRST_TIMES = 256  # the offsets are searched for in these; then the window doubles
FITTED_TIMES = 2048
PROBE_TIMES = 128
# Of the equalizer. Each takes a sure symbol's variance down by 4 dB, and a user 25 dB above the
# noise is cancelled only once its variance lies below that.
ITERATIONS = 10
LEAST_NOISE = 0.2  # of an antenna's total: the difference of two estimates is unreliable below it
# LLR compression: these minimise the cross-entropy on the training mix with random impairments.
CAUTION, TAIL, LOCK_IN, CROWDING = 1.2, 0.06, 0.21, 0.47
SNR_RANGE_DB = (SNR_GRID_DB[0], SNR_GRID_DB[-1])


class Figures(NamedTuple):
    sinr: Array  # [B, K], linear
    cfo: Array  # [B, K]


def fitted_times(times: int) -> int:
    """Of a block's data. What remains is long enough to learn its own noise from."""
    return times if times < FITTED_TIMES + FIRST_TIMES else FITTED_TIMES


class AdaptiveReceiver:
    """Fits some blocks when it is made, and then detects any span of their data."""

    def __init__(
        self,
        backend: Backend,
        pilot: Array,
        modulation: str,
        training: Codes,
        data: Codes,
        at: Conditions,
        rounds: int,
        steady: Array,
        clock: Array | None = None,
    ) -> None:
        """steady [B]: whether a DC offset shows. If not, the samples' mean is the data's own.

        clock: the time of each sample of pilot and data, where some have been left out.
        """
        self._clock = np.arange(training.times + data.times) if clock is None else clock
        self._backend, self._pilot, self._modulation = backend, pilot, modulation
        self._data, self._at, self._rounds = data, at, rounds
        self._power = (at.users + at.noise_var)[:, None]  # at an antenna, as the units have it
        self.fitted = slice(0, fitted_times(data.times))
        parts = [training.unpacked(), data.during(self.fitted).unpacked()]
        codes = Codes.of(np.concatenate(parts, axis=2), at.bits)
        seen = self._bussgang(codes)
        link = self._coarse = self._acquire(seen, steady)
        # Symbols that owe nothing to the stated modulation but their channel, [B, K, T].
        first = seen.samples[:, :, : training.times + FIRST_TIMES]
        self.linear = self._detect(replace(link, echo=None), first, 1).values
        for _ in range(rounds):
            symbols, doubt = self._with_pilot(link, seen.samples)
            seen = self._rebuild(codes, link, seen, symbols, doubt)
            link = refit(
                link, seen.samples, self._clock, symbols, doubt, seen.error_var, at.noise_var
            )
        self.symbols, self.link = self._detect(link, seen.samples), link
        self._error_var = seen.error_var
        # By how much the rounds have raised each user's SINR, [B, K].
        fine, coarse = (np.einsum("bkk->bk", each.gram).real for each in (link, self._coarse))
        self._gain = np.maximum(fine / (coarse + 1e-9), 1)
        self._follow_offsets()

    def in_units(self, guessed: Array) -> tuple[Array, Array]:
        """h [B, N, K] and snr_db [B].

        Where the step was `guessed` [B] from the pilot's SNR, the impairments have misled that. It
        is then set anew, as gain control would set it for the white noise that is really there.
        """
        at = self._at
        noise_var = np.maximum(np.median(self.link.noise.floor - self._error_var, axis=1), 1e-9)
        signal = np.maximum(at.users + at.noise_var - noise_var, at.users / 10)
        gain = np.where(guessed, at.users / signal, 1)
        snr_db = np.clip(-10 * np.log10(noise_var * gain), *SNR_RANGE_DB)
        return self.link.h * np.sqrt(gain)[:, None, None], snr_db

    def figures(self, blocks: Array) -> Figures:
        """The SINR is from how far the equalised symbols lie from the detected ones."""
        values, _, mean, variance = (part[blocks] for part in self.symbols)
        sinr = 1 / (np.mean(abs(values - mean) ** 2 + variance, axis=2) + 1e-6)
        return Figures(sinr, self.link.cfo[blocks])

    def is_worthwhile(self) -> Array:
        """[B]: whether the impairments would cost the plain receiver more than its own lead.

        It has the exact likelihood of every sample, which counts where the ADC's error dominates.
        """
        link, unit = self.link, np.eye(self.link.h.shape[2], dtype=np.float32)
        floor = link.noise.floor.mean(axis=1)[:, None, None]
        plain = np.linalg.solve(link.h.conj().mT @ link.h + floor * unit, link.h.conj().mT)
        # Each filter's mean square error.
        offset = abs(plain @ link.dc[:, :, None])[:, :, 0] ** 2
        errors = (
            np.sum(abs(plain @ link.h - unit) ** 2, axis=2) + link.noise.through(plain) + offset
        )
        least = np.einsum("bkk->bk", np.linalg.inv(link.gram + unit)).real
        sure = np.maximum(link.cfo**2 - 6 * link.cfo_error**2, 0)
        errors += sure * (2 * np.pi * (self._clock[-1] + 1 - self._pilot.shape[1])) ** 2 / 12
        # Noise far above the assumed, if only along the users, would make its LLRs too bold.
        assumed = link.h / (self._at.noise_var[:, None] + self._error_var)[:, :, None]
        hoped = np.einsum("bkk->bk", np.linalg.inv(link.h.conj().mT @ assumed + unit)).real
        louder = least / hoped / 2 * (self._at.bits > 1)
        losses = np.maximum(errors / least, louder) / (1.05 + 0.2 * (self._gain - 1))
        # The users that err most count most.
        margin = CONSTELLATIONS[self._modulation].spacing ** 2 / 4 / np.maximum(errors, least)
        weights = np.exp(np.maximum(margin.min(axis=1, keepdims=True) - margin, -50) / 2)
        return np.asarray(np.sum(weights * np.log(losses), axis=1) > 0)

    def soft(self, span: slice) -> Soft:
        """A span within the fitted times, or any span after them."""
        if span.stop <= self.fitted.stop:
            found = Equalized(*(part[:, :, span] for part in self.symbols))
        else:
            found = self._detect_later(span, self._rounds)
        llr = bit_llr(found.values, found.noise_var, CONSTELLATIONS[self._modulation])
        llr /= np.sqrt(CAUTION + self._llr_tail * abs(llr))
        return Soft(to_rows(found.mean), None, llr)

    @cached_property
    def _llr_tail(self) -> Array:
        """[B, 1, 2K, 1]. Errors have heavy tails, the more so where a user relies on decisions.

        Those are the earlier rounds', and the other users' that a linear filter could not null.
        """
        gram = self.link.gram + np.eye(self.link.h.shape[2], dtype=np.float32)
        nulling_loss = np.einsum("bkk,bkk->bk", gram, np.linalg.inv(gram)).real
        tail = TAIL + LOCK_IN * (self._gain - 1) + CROWDING * np.log(np.maximum(nulling_loss, 1))
        return np.repeat(tail, 2, axis=1)[:, None, :, None]

    def _bussgang(self, codes: Codes) -> Linearized:
        shape = (*codes.rows.shape[:2], codes.times)
        power = np.repeat(self._power, shape[1], axis=1)
        return self._dequantize(codes, np.zeros(shape, np.complex64), power)

    def _dequantize(self, codes: Codes, mean: Array, variance: Array) -> Linearized:
        return self._backend.dequantize(codes, self._at.step, mean, variance, self._at.thresholds)

    def _phasors(self, link: Link, start: int, count: int) -> Array:
        """[B, K, count]: how far each user's offset has turned the samples from `start` on."""
        return carrier_offset.phasors(link.cfo, self._clock[start : start + count])

    def _acquire(self, seen: Linearized, steady: Array) -> Link:
        """The first link, from the pilot and then from ever more data, all on Bussgang's model."""
        length, total = self._pilot.shape[1], seen.samples.shape[2]
        link = fit_pilot(seen, self._pilot, self._clock, steady, self._at.noise_var)
        stop = min(total, length + FIRST_TIMES)
        first = self._detect(link, seen.samples[:, :, :stop], 1)
        centre, noise_var = self._clock[:length].mean(), first.noise_var.mean(axis=2)
        lags, constellation = self._clock[length:stop] - centre, CONSTELLATIONS[self._modulation]
        more = carrier_offset.search_data(
            first.values, noise_var, lags, link.cfo_error, constellation
        )
        h = link.h * carrier_offset.phasors(-more, np.array([centre])).mT
        link = replace(link, h=h, cfo=link.cfo + more)
        # From near the pilot outwards, in case the search has missed an offset.
        stops = [length + math.ceil(share * (stop - length)) for share in (1 / 3, 0.6, 1, 1)]
        while stops[-1] < total:
            stops.append(min(total, 2 * stops[-1]))
        for stop in stops:
            samples = seen.samples[:, :, :stop]
            symbols, doubt = self._with_pilot(link, samples)
            link = refit(
                link, samples, self._clock, symbols, doubt, seen.error_var, self._at.noise_var
            )
        return link

    def _detect(self, link: Link, samples: Array, iterations: int = ITERATIONS) -> Equalized:
        """The data among samples that start with the pilot's."""
        length = self._pilot.shape[1]
        return self._equalize(link, samples[:, :, length:], length, iterations)

    def _equalize(self, link: Link, samples: Array, start: int, iterations: int) -> Equalized:
        matched = link.weights @ samples - link.weights @ link.dc[:, :, None]
        if link.echo is not None:
            echo = link.echo[:, :, start : start + samples.shape[2]]
            matched[:, :, : echo.shape[2]] -= echo
        turns = self._phasors(link, start, samples.shape[2])
        return self._backend.equalize(link.gram, matched, turns, self._modulation, iterations)

    def _with_pilot(self, link: Link, samples: Array) -> tuple[Array, Array]:
        """The pilot and the detected symbols [B, K, T], and their `doubt`."""
        found = self._detect(link, samples)
        pilot = np.broadcast_to(self._pilot, (len(found.mean), *self._pilot.shape))
        return np.concatenate([pilot, found.mean], axis=2), link.doubt(found.variance)

    def _rebuild(
        self,
        codes: Codes,
        link: Link,
        seen: Linearized,
        symbols: Array,
        doubt: Array,
        start: int = 0,
    ) -> Linearized:
        """Predict each antenna's input from the other antennas, and dequantize with that prior."""
        users, count = symbols.shape[1:]
        turned = symbols * self._phasors(link, start, count)
        shared = np.sum(abs(link.weights.conj().mT @ doubt) ** 2, axis=2) / count
        precision = np.maximum(link.noise.precisions - shared, 0.2 * link.noise.precisions)
        # A sample's own share in the fit of H comes out too.
        unfitted = 1 if start else 1 - min((users + 1) / count, 0.5)
        misses = link.noise.solve(link.residual(seen.samples, turned))
        misses /= (precision * unfitted)[:, :, None]
        total = np.maximum(np.mean(misses.real**2 + misses.imag**2, axis=2), 0.5 / precision)
        variance = np.maximum(total - seen.error_var, LEAST_NOISE * total)
        mean = seen.samples - misses
        if codes.bits == 1 and self._at.thresholds is None:  # it shows no scale, which would drift
            power = np.mean(mean.real**2 + mean.imag**2, axis=2) + variance
            scale = self._power / power
            mean, variance = mean * np.sqrt(scale)[:, :, None], variance * scale
        return self._dequantize(codes, mean, variance)

    def _follow_offsets(self) -> None:
        """Refine the offsets at doubling distances, so that they hold to a long block's end."""
        length, stop = self._pilot.shape[1], self.fitted.stop
        centre = self._clock[: length + stop].mean(keepdims=True)
        while stop < self._data.times:
            stop = min(2 * stop, self._data.times)
            start = (stop - PROBE_TIMES) // 4 * 4
            found = self._detect_later(slice(start, stop), 0)
            angle = np.angle(np.sum(found.values * found.mean.conj(), axis=2))
            lag = self._clock[length + start : length + stop].mean() - centre
            more = angle / (2 * np.pi * lag)
            h = self.link.h * carrier_offset.phasors(-more, centre).mT
            self.link = replace(self.link, h=h, cfo=self.link.cfo + more)

    def _detect_later(self, span: slice, rounds: int) -> Equalized:
        """The channel stays as it was fitted. The phases and the noise follow the span."""
        codes, start = self._data.during(span), self._pilot.shape[1] + span.start
        link, seen = replace(self.link, noise=self._coarse.noise, echo=None), self._bussgang(codes)
        turns = self._phasors(link, start, codes.times)
        found = self._equalize(link, seen.samples, start, ITERATIONS)
        for _ in range(rounds):
            angle = np.angle(np.sum(found.values * found.mean.conj(), axis=2))
            link = replace(link, h=link.h * np.exp(1j * angle)[:, None])
            doubt = link.doubt(found.variance)
            seen = self._rebuild(codes, link, seen, found.mean, doubt, start)
            turned, noise = found.mean * turns, (seen.error_var, self._at.noise_var)
            link = refit_noise(link, seen.samples, turned, doubt, *noise, codes.times)
            found = self._equalize(link, seen.samples, start, ITERATIONS)
        return found
