"""The adaptive loop's rounds, and whether their result beats the plain receiver's."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fewbit_rx.flat.adaptive.link import Link, fit_pilot, refit, refit_noise
from fewbit_rx.phy import carrier_offset
from fewbit_rx.phy.arrays import TINY, Array, pairs_to_rows, to_rows
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.phy.demap import demap
from fewbit_rx.phy.dequantize import Linearized
from fewbit_rx.phy.equalize import Equalized
from fewbit_rx.runtime.backends.interface import Backend
from fewbit_rx.runtime.inputs.codes import Codes
from fewbit_rx.runtime.inputs.conditions import Conditions
from fewbit_rx.runtime.manifest import SNR_GRID_DB
from fewbit_rx.runtime.outputs import Soft
from fewbit_rx.runtime.slicing import BYTE_TIMES

FIRST_TIMES = 256  # the offsets are searched for in these; then the window doubles
FITTED_TIMES = 2048
PROBE_TIMES = 128
# Of the equalizer. Each takes a sure symbol's variance down by 4 dB, and a user 25 dB above the
# noise is cancelled only once its variance lies below that.
ITERATIONS = 10
LEAST_NOISE = 0.2  # of an antenna's total: the difference of two estimates is unreliable below it
# LLR compression: these minimise the cross-entropy on the training mix with random impairments.
LLR_DIVISOR, TAIL, TAIL_BY_GAIN, TAIL_BY_NULLING = 1.2, 0.06, 0.21, 0.47
# The plain receiver has the exact likelihood. This is its lead in error power, and what each unit
# of the rounds' gain adds to it, since a large gain shows that the ADC's error dominates.
PLAIN_LEAD, LEAD_BY_GAIN = 1.05, 0.2
SURE_OFFSET = 6  # squared standard errors, which chance passes once in 70 tries
WINDOW_SHARES = (1 / 3, 0.6, 1, 1)  # of the first times, that the first fits take in turn
LEAST_KEPT = 0.2  # of an antenna's noise, that the soft symbols are taken to leave (eq. 8)
LEAST_SIGNAL = 0.1  # of the users' nominal power
RAMP_VARIANCE = 1 / 12  # of a ramp from 0 to 1
MOST_SINR = 1e6  # that is reported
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
        has_dc: Array,
        sample_times: Array | None = None,
    ) -> None:
        """has_dc [B]: whether a DC offset shows. If not, the samples' mean is the data's own.

        sample_times: the time of each sample of pilot and data, where some have been left out.
        """
        self._sample_times = (
            np.arange(training.times + data.times) if sample_times is None else sample_times
        )
        self._backend, self._pilot, self._modulation = backend, pilot, modulation
        self._data, self._at, self._rounds = data, at, rounds
        self._power = (at.users + at.noise_var)[:, None]  # at an antenna, as the units have it
        self.fitted = slice(0, fitted_times(data.times))
        parts = [training.unpacked(), data.during(self.fitted).unpacked()]
        codes = Codes.of(np.concatenate(parts, axis=2), at.bits)
        seen = self._bussgang(codes)
        link = self._coarse = self._acquire(seen, has_dc)
        # Symbols that owe nothing to the stated modulation but their channel, [B, K, T].
        first = seen.samples[:, :, : training.times + FIRST_TIMES]
        self.linear = self._detect(replace(link, onsager=None), first, 1).values
        for _ in range(rounds):
            symbols, error_root = self._with_pilot(link, seen.samples)
            seen = self._rebuild(codes, link, seen, symbols, error_root)
            link = refit(
                link,
                seen.samples,
                self._sample_times,
                symbols,
                error_root,
                seen.error_var,
                at.noise_var,
            )
        self.symbols, self.link = self._detect(link, seen.samples), link
        self._error_var = seen.error_var
        # By how much the rounds have raised each user's SINR, [B, K].
        fine, coarse = (np.einsum("bkk->bk", each.gram).real for each in (link, self._coarse))
        self._gain = np.maximum(fine / (coarse + TINY), 1)
        self._follow_offsets()

    def in_units(self, guessed: Array) -> tuple[Array, Array]:
        """h [B, N, K] and snr_db [B].

        Where the step was `guessed` [B] from the pilot's SNR, the impairments have misled that. It
        is then set anew, as gain control would set it for the white noise that is really there.
        """
        at = self._at
        noise_var = np.maximum(np.median(self.link.noise.floor - self._error_var, axis=1), TINY)
        signal = np.maximum(at.users + at.noise_var - noise_var, at.users * LEAST_SIGNAL)
        gain = np.where(guessed, at.users / signal, 1)
        snr_db = np.clip(-10 * np.log10(noise_var * gain), *SNR_RANGE_DB)
        return self.link.h * np.sqrt(gain)[:, None, None], snr_db

    def figures(self, blocks: Array) -> Figures:
        """The SINR is from how far the equalised symbols lie from the detected ones."""
        values, _, mean, variance = (part[blocks] for part in self.symbols)
        sinr = 1 / (np.mean(abs(values - mean) ** 2 + variance, axis=2) + 1 / MOST_SINR)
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
        sure = np.maximum(link.cfo**2 - SURE_OFFSET * link.cfo_error**2, 0)
        errors += (
            sure
            * (2 * np.pi * (self._sample_times[-1] + 1 - self._pilot.shape[1])) ** 2
            * RAMP_VARIANCE
        )
        # Noise far above the assumed, if only along the users, would make its LLRs too bold.
        assumed = link.h / (self._at.noise_var[:, None] + self._error_var)[:, :, None]
        assumed_errors = np.einsum("bkk->bk", np.linalg.inv(link.h.conj().mT @ assumed + unit)).real
        underrated = least / assumed_errors / 2 * (self._at.bits > 1)
        losses = np.maximum(errors / least, underrated) / (
            PLAIN_LEAD + LEAD_BY_GAIN * (self._gain - 1)
        )
        # The users that err most count most.
        margin = CONSTELLATIONS[self._modulation].spacing ** 2 / 4 / np.maximum(errors, least)
        weights = np.exp(
            np.maximum(margin.min(axis=1, keepdims=True) - margin, carrier_offset.LEAST_EXPONENT)
            / 2
        )
        return np.asarray(np.sum(weights * np.log(losses), axis=1) > 0)

    def soft(self, span: slice) -> Soft:
        """A span within the fitted times, or any span after them."""
        if span.stop <= self.fitted.stop:
            found = Equalized(*(part[:, :, span] for part in self.symbols))
        else:
            found = self._detect_later(span, self._rounds)
        constellation, tail = CONSTELLATIONS[self._modulation], LLR_DIVISOR / self._llr_tail
        llr = demap(found.values, found.noise_var, constellation, tail) / np.float32(
            LLR_DIVISOR**0.5
        )
        by_depth = llr.reshape(*llr.shape[:3], -1, 2).transpose(0, 3, 1, 2, 4)
        return Soft(to_rows(found.mean), None, pairs_to_rows(by_depth))

    @cached_property
    def _llr_tail(self) -> Array:
        """[B, K, 1, 1]. Errors have heavy tails, the more so where a user relies on decisions.

        Those are the earlier rounds', and the other users' that a linear filter could not null.
        """
        gram = self.link.gram + np.eye(self.link.h.shape[2], dtype=np.float32)
        nulling_loss = np.einsum("bkk,bkk->bk", gram, np.linalg.inv(gram)).real
        tail = (
            TAIL
            + TAIL_BY_GAIN * (self._gain - 1)
            + TAIL_BY_NULLING * np.log(np.maximum(nulling_loss, 1))
        )
        return np.asarray(tail[:, :, None, None])

    def _bussgang(self, codes: Codes) -> Linearized:
        shape = (*codes.rows.shape[:2], codes.times)
        power = np.repeat(self._power, shape[1], axis=1)
        return self._dequantize(codes, np.zeros(shape, np.complex64), power)

    def _dequantize(self, codes: Codes, mean: Array, variance: Array) -> Linearized:
        return self._backend.dequantize(codes, self._at.step, mean, variance, self._at.thresholds)

    def _phasors(self, link: Link, start: int, count: int) -> Array:
        """[B, K, count]: how far each user's offset has rotated the samples from `start` on."""
        return carrier_offset.phasors(link.cfo, self._sample_times[start : start + count])

    def _acquire(self, seen: Linearized, has_dc: Array) -> Link:
        """The first link, from the pilot and then from ever more data, all on Bussgang's model."""
        length, total = self._pilot.shape[1], seen.samples.shape[2]
        link = fit_pilot(seen, self._pilot, self._sample_times, has_dc, self._at.noise_var)
        stop = min(total, length + FIRST_TIMES)
        first = self._detect(link, seen.samples[:, :, :stop], 1)
        centre, noise_var = self._sample_times[:length].mean(), first.noise_var.mean(axis=2)
        lags, constellation = (
            self._sample_times[length:stop] - centre,
            CONSTELLATIONS[self._modulation],
        )
        more = carrier_offset.search_data(
            first.values, noise_var, lags, link.cfo_error, constellation
        )
        h = link.h * carrier_offset.phasors(-more, np.array([centre])).mT
        link = replace(link, h=h, cfo=link.cfo + more)
        # From near the pilot outwards, in case the search has missed an offset.
        stops = [length + math.ceil(share * (stop - length)) for share in WINDOW_SHARES]
        while stops[-1] < total:
            stops.append(min(total, 2 * stops[-1]))
        for stop in stops:
            samples = seen.samples[:, :, :stop]
            symbols, error_root = self._with_pilot(link, samples)
            link = refit(
                link,
                samples,
                self._sample_times,
                symbols,
                error_root,
                seen.error_var,
                self._at.noise_var,
            )
        return link

    def _detect(self, link: Link, samples: Array, iterations: int = ITERATIONS) -> Equalized:
        """The data among samples that start with the pilot's."""
        length = self._pilot.shape[1]
        return self._equalize(link, samples[:, :, length:], length, iterations)

    def _equalize(self, link: Link, samples: Array, start: int, iterations: int) -> Equalized:
        matched = link.weights @ samples - link.weights @ link.dc[:, :, None]
        if link.onsager is not None:
            onsager = link.onsager[:, :, start : start + samples.shape[2]]
            matched[:, :, : onsager.shape[2]] -= onsager
        phasors = self._phasors(link, start, samples.shape[2])
        return self._backend.equalize(link.gram, matched, phasors, self._modulation, iterations)

    def _with_pilot(self, link: Link, samples: Array) -> tuple[Array, Array]:
        """The pilot and the detected symbols [B, K, T], and a root of their covariance."""
        found = self._detect(link, samples)
        pilot = np.broadcast_to(self._pilot, (len(found.mean), *self._pilot.shape))
        return np.concatenate([pilot, found.mean], axis=2), link.covariance_root(found.variance)

    def _rebuild(
        self,
        codes: Codes,
        link: Link,
        seen: Linearized,
        symbols: Array,
        error_root: Array,
        start: int = 0,
    ) -> Linearized:
        """Predict each antenna's input from the others, and dequantize with that prior (eq. 8)."""
        users, count = symbols.shape[1:]
        rotated = symbols * self._phasors(link, start, count)
        shared = np.sum(abs(link.weights.conj().mT @ error_root) ** 2, axis=2) / count
        precision = np.maximum(link.noise.precisions - shared, LEAST_KEPT * link.noise.precisions)
        # A sample's own share in the fit of H comes out too.
        unfitted = 1 if start else 1 - min((users + 1) / count, 0.5)
        innovations = link.noise.solve(link.residual(seen.samples, rotated))
        innovations /= (precision * unfitted)[:, :, None]
        total = np.maximum(
            np.mean(innovations.real**2 + innovations.imag**2, axis=2), 0.5 / precision
        )
        variance = np.maximum(total - seen.error_var, LEAST_NOISE * total)
        mean = seen.samples - innovations
        if codes.bits == 1 and self._at.thresholds is None:  # it shows no scale, which would drift
            power = np.mean(mean.real**2 + mean.imag**2, axis=2) + variance
            scale = self._power / power
            mean, variance = mean * np.sqrt(scale)[:, :, None], variance * scale
        return self._dequantize(codes, mean, variance)

    def _follow_offsets(self) -> None:
        """Refine the offsets at doubling distances, so that they hold to a long block's end."""
        length, stop = self._pilot.shape[1], self.fitted.stop
        centre = self._sample_times[: length + stop].mean(keepdims=True)
        while stop < self._data.times:
            stop = min(2 * stop, self._data.times)
            start = (stop - PROBE_TIMES) // BYTE_TIMES * BYTE_TIMES
            found = self._detect_later(slice(start, stop), 0)
            angle = np.angle(np.sum(found.values * found.mean.conj(), axis=2))
            lag = self._sample_times[length + start : length + stop].mean() - centre
            more = angle / (2 * np.pi * lag)
            h = self.link.h * carrier_offset.phasors(-more, centre).mT
            self.link = replace(self.link, h=h, cfo=self.link.cfo + more)

    def _detect_later(self, span: slice, rounds: int) -> Equalized:
        """The channel stays as it was fitted. The phases and the noise follow the span."""
        codes, start = self._data.during(span), self._pilot.shape[1] + span.start
        link, seen = (
            replace(self.link, noise=self._coarse.noise, onsager=None),
            self._bussgang(codes),
        )
        phasors = self._phasors(link, start, codes.times)
        found = self._equalize(link, seen.samples, start, ITERATIONS)
        for _ in range(rounds):
            angle = np.angle(np.sum(found.values * found.mean.conj(), axis=2))
            link = replace(link, h=link.h * np.exp(1j * angle)[:, None])
            error_root = link.covariance_root(found.variance)
            seen = self._rebuild(codes, link, seen, found.mean, error_root, start)
            rotated, noise = found.mean * phasors, (seen.error_var, self._at.noise_var)
            link = refit_noise(link, seen.samples, rotated, error_root, *noise, codes.times)
            found = self._equalize(link, seen.samples, start, ITERATIONS)
        return found
