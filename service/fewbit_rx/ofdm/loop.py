"""One frame through the loop: dequantize, estimate, detect, rebuild.

Antenna n sees Σₖ h[k, n, f]·e^(jθ[k, m])·x[k, m, f] plus noise on subcarrier f of symbol m. The
ADC acts on time samples, so each round crosses the FFT twice.
"""

from collections.abc import Sequence

import numpy as np

from fewbit_rx.ofdm import phases
from fewbit_rx.ofdm.backends import GridSteps
from fewbit_rx.ofdm.channel import GridChannel
from fewbit_rx.ofdm.delays import mean_delays
from fewbit_rx.ofdm.layout import layout_of
from fewbit_rx.ofdm.matched import Matched
from fewbit_rx.ofdm.noise import GridNoise
from fewbit_rx.ofdm.spectrum import Spectrum
from fewbit_rx.ofdm.tuning import Tuning
from fewbit_rx.phy.arrays import Array, average
from fewbit_rx.phy.constellations import Constellation
from fewbit_rx.phy.frame import Frame
from fewbit_rx.runtime.slicing import check_wanted

ITERATIONS = (1, 2, 3)  # of expectation propagation: in the first two rounds, then in any last
USUAL_ROUNDS = 4  # at most
# From the second round on, what the last must have gained: SINR, or distortion over the noise.
WORTH_A_ROUND_DB, WORTH_A_ROUND = 1.5, 0.15
GAIN_ERROR = 0.05  # in power, from which a user's data rescale its channel
WELL_FITTED, STEADY_MISFIT, SURE_SYMBOLS = 0.025, 1.3, 0.1
SETTLED = 1e-3  # doubt, below which no round could change a bit
FELT_LEAKAGE = 0.03  # between subcarriers, as a share of the noise


class Loop:
    """Subcarriers ascend. Building one does the linear round, from the pilots alone."""

    phases: Array  # [K, M]: each user's own
    turns: Array  # [K, M]: their phasors, times the frame's known ones

    def __init__(
        self,
        steps: GridSteps,
        tuning: Tuning,
        frame: Frame,
        constellations: Sequence[Constellation],
        spectrum: Spectrum,
    ) -> None:
        self._steps, self._tuning = steps, tuning
        self.frame, self.constellations, self.spectrum = frame, constellations, spectrum
        layout = self._layout = layout_of(frame)
        self._mask, self._data_mean, rich = layout.mask, layout.data_mean, layout.rich
        self._pilot = frame.pilot
        self._fitted = 0.0  # the share of the grid's noise that the channel has taken up
        self._leaked: Array | None = None  # between subcarriers, by the carrier offsets
        # Noise that comes with a user's own signal, as a factor: in use, and still to be applied.
        self._noise_scale = self._refit = np.ones(frame.users, np.float32)
        self._gains = np.ones(frame.users, np.float32)  # of the data, over the pilots
        self.channel = GridChannel(steps, tuning, frame)
        self._turn_to(2 * np.pi * np.outer(self.channel.pilot_offsets(spectrum.grid), frame.times))
        self.arriving_pilot = frame.pilot[:, rich] * self.turns[:, rich, None]
        self._match(self.channel.start(spectrum, rich, self.arriving_pilot))
        self._acquire_phases()

    def run(self, rounds: int | None) -> None:
        """Detect after so many rounds; by default, after as many as gain enough."""
        last = USUAL_ROUNDS if rounds is None else rounds
        self._detect(ITERATIONS[0 if last else 2])
        sinr_db = 0.0
        for number in range(1, last + 1):
            check_wanted()
            before_db, distortion = sinr_db, self.spectrum.distortion
            self._round(number, ITERATIONS[2 if number == last else min(number, 2)])
            sinr_db = float(average(self.sinr_db()))
            removed = average(distortion - self.spectrum.distortion) / average(self._noise.floor)
            little = abs(sinr_db - before_db) < WORTH_A_ROUND_DB and removed < WORTH_A_ROUND
            stalled = number > 1 and little
            if rounds is None and (stalled or average(average(self._doubt, 2), 1).max() < SETTLED):
                break

    @property
    def offsets(self) -> Array:
        """[K], in subcarrier spacings."""
        return phases.slopes(self.phases, self.frame.times)

    @property
    def delays(self) -> Array:
        """[K], in samples."""
        return mean_delays(self.channel.h[: self.frame.users], self.frame)

    @property
    def misfit(self) -> Array:
        """[K]: each user's noise, over what the antennas show."""
        return np.asarray(self._noise_scale * self._refit)

    def response(self) -> Array:
        """h [N, K, F] in the frame's middle, behind the ADCs' gains, at a mean power of 1."""
        middle = [np.interp(0, self.frame.times, own) for own in self.phases]
        turns = np.exp(1j * np.array(middle))[:, None, None]
        h = self.channel.h[: self.frame.users] * turns / self.spectrum.step[:, None]
        return np.asarray(h / np.sqrt(np.mean(abs(h) ** 2) + 1e-30)).swapaxes(0, 1)

    def sinr_db(self) -> Array:
        """[K]: that of a flat channel with the same mean square error."""
        noise_var = self.soft.noise_var * self._refit[:, None, None]
        error = self._data_mean(noise_var / (1 + noise_var)).clip(1e-6, 1 - 1e-6)
        return np.asarray(10 * np.log10(1 / error - 1))

    def snr_db(self) -> float:
        """A user's mean power on a subcarrier, over the noise ahead of the ADC."""
        spectrum, thermal = self.spectrum, self.spectrum.thermal
        if thermal is None:
            distortion = spectrum.distortion.mean(axis=1)
            thermal = np.maximum(self._noise.floor - distortion, 0.05 * distortion)
        units = spectrum.step**-2
        return float(10 * np.log10(self._user_power() @ units / (thermal @ units) + 1e-6))

    def doubt_above(self, snr_db: float) -> None:
        """Make the LLRs and SINRs no bolder than this SNR allows."""
        units = self.spectrum.step**2 / np.mean(self.spectrum.step**2)
        thermal = self._user_power().mean() * 10 ** (-snr_db / 10) * units
        least = np.mean((thermal + self.spectrum.distortion.mean(axis=1)) / self._noise.floor)
        if least > 1:
            self._refit = np.maximum(self._refit, least / self._noise_scale, dtype=np.float32)

    def write_llr(self, values: Array, noise_var: Array, out: Array) -> None:
        """out [K, R, Q], from the data's elements [K, R] of `soft`."""
        for user, constellation in enumerate(self.constellations):
            spread = noise_var[user] * (self._refit[user] / self._tuning.llr_scale)
            self._steps.demap(values[user], spread, constellation, self._tuning.llr_tail, out[user])

    def _user_power(self) -> Array:
        h = self.channel.h[: self.frame.users]
        return np.asarray(np.vecdot(h, h).real.mean(axis=0) / h.shape[2])

    def _turn_to(self, angles: Array) -> None:
        self.phases = angles
        self.turns = np.asarray(np.exp(1j * angles) * self._layout.known, np.complex64)

    def _match(self, noise: GridNoise) -> None:
        self._noise = noise
        self._matched = Matched(self._steps, self.frame, self.spectrum, self.channel, noise)
        if self._leaked is not None:
            self._matched.cancel(self._leaked)

    def _equalize(self, iterations: int) -> None:
        self.soft = self._matched.equalize(
            self.turns, self.constellations, self._noise_scale, iterations, self._tuning.damping
        )

    def _detect(self, iterations: int) -> None:
        self._equalize(iterations)
        values, noise_var, mean, variance = self.soft
        self._doubt = variance / noise_var * self._mask  # a soft symbol's derivative by its value
        misfit = abs(values - mean) ** 2 / noise_var + self._doubt
        usual = self._data_mean(misfit)
        # Dense constellations hide noise; the misfit's spread says how much of it shows.
        shown = (self._data_mean(np.minimum(misfit, 8) ** 2) - usual**2).clip(0.25, 1)
        self._refit = np.clip(usual.clip(0.5, 1e3) ** (1 / shown), 0.5, np.maximum(usual, 2))

    def _refit_gains(self) -> bool:
        """Scale each user's channel to its data's power, if that is clearly not the pilot's."""
        values, noise_var = self.soft.values, np.minimum(self.soft.noise_var, 100)
        weights = (1 + noise_var) ** -2
        powers = abs(values) ** 2 - noise_var * self._refit[:, None, None]
        power = self._data_mean(powers * weights) / (total := self._data_mean(weights))
        chance = self._data_mean(((powers - power[:, None, None]) * weights) ** 2) / total**2
        clear = (power - 1) ** 2 > GAIN_ERROR**2 + 12 * chance / self._layout.data_count
        gains = np.where(clear, power.clip(0.25, 4) ** 0.5, 1).astype(np.float32)
        if clear.any():
            self.channel.scale(gains)
            self._gains = np.clip(self._gains * gains, 0.25, 4)
            alone = ~self._layout.has_data
            self._pilot = self.frame.pilot / np.where(alone, self._gains[:, None], 1)[:, :, None]
        return bool(clear.any())

    def _acquire_phases(self) -> None:
        self._equalize(1)  # LMMSE needs no phase
        if self._layout.has_preamble and self._refit_gains():
            self._match(self._noise)
            self._equalize(1)
        fourth = phases.fourth_harmonics(*self.soft[:2], self._mask, self.constellations)
        first = self._matched.pilot_phasors(self.turns)
        self._turn_to(phases.acquire(first, fourth, self.frame.times, self.phases))

    def _follow_phases(self, mean: Array) -> None:
        pulls = (self.soft.values * mean.conj()).imag * (2 / self.soft.noise_var)
        first = self._matched.pilot_phasors(self.turns) / self._noise_scale[:, None]
        data = np.outer(self._data_mean(pulls * pulls), self._layout.data_counts)
        information = data + abs(first) + 1e-3
        measured = self.phases + (pulls.sum(axis=2) + first.imag) / information
        self._turn_to(phases.smooth_phases(measured, information, self.frame.times))

    def _is_well_learned(self) -> bool:
        """Whether the last round's channel will do for this one: sparse symbols hide its error."""
        sparse = max(each.bits_per_axis for each in self.constellations) <= 2
        steady = not self.channel.drifts and self.misfit.max() < STEADY_MISFIT
        sure = self._data_mean(self.soft.variance).max() < SURE_SYMBOLS
        return bool(sparse and steady and sure and 0 < self._fitted < WELL_FITTED)

    def _sent(self, mean: Array) -> Array:
        """The soft symbols [K, M, F] as they arrive, with the pilots."""
        sent = (np.fft.fft(mean, norm="ortho") if self.frame.spread else mean) + self._pilot
        sent *= self.turns[:, :, None]
        offsets, self._leaked = self.offsets, None
        if np.pi**2 / 3 * (offsets**2 * average(self._matched.strength, 1)).max() > FELT_LEAKAGE:
            self._leaked = phases.leakage(sent, offsets, self.delays, self.frame)
            sent += self._leaked
        return np.asarray(sent)

    def _round(self, number: int, iterations: int) -> None:
        spectrum, mean = self.spectrum, self.soft.mean * self._mask
        if learning := number % 2 or not self._is_well_learned():
            self._follow_phases(mean)
        sent = self._sent(mean)
        if learning:
            pulled = self._matched.sensitivity(self._doubt, self._data_mean(self.soft.variance))
            self._fitted = self.channel.learn(spectrum, sent, pulled, self._noise)
        residual = self.channel.residual(spectrum.grid, sent)
        absorbed = self._tuning.own_share * (self._matched.shares.T @ average(self._doubt, 2))
        slopes = np.maximum(1 - self._fitted - absorbed, 0.05)
        noise = GridNoise.of_residual(residual, slopes, before := spectrum.distortion)

        scores, kept = noise.scores(residual)
        spectrum.sharpen(scores, slopes * kept[:, None], noise.powers, self._tuning.caution)
        self._match(noise.requantized(before, spectrum.distortion, self._tuning.noise))
        self._noise_scale = self.misfit.clip(1, 100)
        self._detect(iterations)
        if self._layout.has_preamble and self._refit_gains():
            self._match(self._noise)
            self._detect(iterations)
