"""Whether a block holds still, from its detected symbols alone. It costs 6% of detecting them.

On a still block the symbols' errors are what the detector expects, and neither they nor their
phase errors drift. A drift is measured by Cramér and von Mises's statistic, which is the best test
for a random walk (Nyblom, JASA 84, 1989). Decisions hide a fast rotation, but the fourth harmonic
of square QAM does not: it averages out. It also shows a wrong gain, and a silent user.

P-DetNet's own estimates lean towards its decisions, at a high SNR so far that QPSK which spins
looks still. So the errors and the harmonic are also measured on linear estimates, which know of no
decision.
"""

from typing import NamedTuple

import numpy as np

from fewbit_rx.phy.arrays import TINY, Array
from fewbit_rx.phy.constellations import Constellation
from fewbit_rx.phy.equalize import Equalized

SEGMENT = 16  # symbol times that are summed
# Each limit is the level from which a fault costs errors, plus a multiple of chance's deviation.
# The first three are on the errors' power over the expected: of all, of a user, and of a segment.
NOISE_LIMIT, USER_LIMIT, BURST_LIMIT = (1.3, 3), (1.45, 4), (1.5, 6)
# The first again, for QPSK's linear estimates, which keep more of the others and of the distortion.
LINEAR_LIMIT, LINEAR_FLOOR = (1.5, 3), 0.1
TURN_LIMIT = (0.1, 4)  # on a user's mean phase error, in radians
DRIFT_LIMIT = 1.17  # which chance passes once in 1,000 tests
DRIFT_A_USER = 0.24  # each further user's drift adds 1/6 on average, and scatters
FELT_DRIFT = 0.001  # more for each symbol: a phase error of 1% of the noise's power is let pass
HARMONICS = (1.0, 0.68, 0.62)  # the mean of -x⁴, for QPSK, 16-QAM and 64-QAM
HARMONIC_RATIO = 1.5  # either way: a gain that is 0.9 dB off, or a phase error of 13° rms
OWN_RATIOS = (3.0, 1.5, 1.5)  # the same for one user; a weak one's gain is off, and QPSK bears it
LINEAR_RATIOS = (1.5, 2.5, 8.0)  # on linear estimates, whose gain a dense QAM's posteriors hide
SOFT_EXCESS = 2.0  # in a noise σ², P-DetNet's errors read too high by the share 2σ²
OWN_DEVIATIONS, COMMON_DEVIATIONS = 3.0, 2.0  # beyond that ratio
STEADY_POWER = 0.1  # of the mean of a user's symbols: with more, its data are not random
LEAST_SCATTER = 0.5  # of one symbol's harmonic: a few symbols may be alike by chance


class Stillness(NamedTuple):
    figures: Array  # float32 [B, 1 + K]: the two below, side by side

    @property
    def doubt(self) -> Array:
        """[B]: the largest statistic over its limit, so above 1 is an alarm."""
        return self.figures[:, 0]

    @property
    def sinr(self) -> Array:
        """[B, K], linear."""
        return self.figures[:, 1:]


def statistics(found: Equalized, constellation: Constellation, linear: Array) -> list[Array]:
    """Each over its limit, [B], for symbols [B, K, T]. Each user's `linear` has any real gain."""
    (_, users, times), noise = found.values.shape, found.noise_var.mean(axis=2) + TINY
    turns, errors = _turns_and_errors(found)
    starts = np.arange(0, times, SEGMENT)
    counts = np.diff(starts, append=times)

    def drift(series: Array, variance: Array) -> Array:
        ahead = np.add.reduceat(series - series.mean(axis=-1, keepdims=True), starts, axis=-1)
        return np.asarray(
            SEGMENT * np.sum(ahead.cumsum(axis=-1) ** 2, axis=-1) / (times**2 * variance + TINY)
        )

    def common_drift(weighted: Array) -> Array:
        return drift(weighted.sum(axis=1), weighted.var(axis=2).sum(axis=1))

    usual, felt = noise * (1 + SOFT_EXCESS * noise), FELT_DRIFT * times * users
    misfits, powers = errors / usual[..., None], np.mean(abs(found.mean) ** 2 + found.variance, 2)
    gains = np.vecdot(found.mean, linear).real / (times * powers + TINY)
    linear = linear / np.sqrt(gains**2 + TINY, dtype=float)[..., None]
    linear_errors = np.maximum(np.mean(abs(linear) ** 2, axis=2) - powers, 0)
    # Pooled so that one weak user, whom only the later layers find, does not decide.
    linear_error = 1 / np.mean(1 / (1 + linear_errors), axis=1) - 1
    mean_noise, is_qpsk = noise.mean(axis=1), constellation.bits_per_axis == 1
    linear_misfit = linear_error / (mean_noise * (1 + SOFT_EXCESS * mean_noise) + LINEAR_FLOOR)
    bursts = np.add.reduceat(misfits.mean(axis=1), starts, axis=1) / counts
    return [
        misfits.mean(axis=(1, 2)) / _allowed(NOISE_LIMIT, (users * times) ** -0.5),
        misfits.mean(axis=2).max(axis=1) / _allowed(USER_LIMIT, times**-0.5),
        np.max(bursts / _allowed(BURST_LIMIT, (users * counts) ** -0.5), axis=1),
        np.max(abs(turns.mean(axis=2)) / _allowed(TURN_LIMIT, np.sqrt(noise / times)), axis=1),
        common_drift(turns / noise[..., None]) / (DRIFT_LIMIT + felt),
        common_drift(misfits) / (DRIFT_LIMIT + felt / 2),
        drift(turns, turns.var(axis=2)).sum(axis=1)
        / (DRIFT_LIMIT + (users - 1) * DRIFT_A_USER + felt),
        is_qpsk * linear_misfit / _allowed(LINEAR_LIMIT, (users * times) ** -0.5),
        _harmonic_doubt(found, constellation, None),
        _harmonic_doubt(found, constellation, linear),
    ]


def _harmonic_doubt(found: Equalized, constellation: Constellation, linear: Array | None) -> Array:
    """Of the detector's own estimates, or else of linear ones, which show no gain."""
    (_, users, times), depth = found.values.shape, constellation.bits_per_axis
    # Far under the noise, the gain of a channel from the pilot is off by itself.
    ratio = 1 + SOFT_EXCESS * found.noise_var.mean(axis=(1, 2)) ** 2
    ratio *= HARMONIC_RATIO if linear is None else LINEAR_RATIOS[depth - 1]
    expected = HARMONICS[depth - 1]
    own_ratio = np.array(OWN_RATIOS[depth - 1]) if linear is None else ratio[:, None]
    harmonics = -((found.values if linear is None else linear).astype(complex) ** 4).real
    harmonics[abs(found.mean.mean(axis=2)) ** 2 > STEADY_POWER] = expected
    scatter = np.maximum(harmonics.var(axis=2), LEAST_SCATTER) / times

    def off_scale(mean: Array, variance: Array, ratio: Array) -> Array:
        miss = expected / ratio - mean
        if linear is None:
            miss = np.maximum(miss, mean - expected * ratio)
        return np.asarray(miss / np.sqrt(variance))

    own = off_scale(harmonics.mean(axis=2), scatter, own_ratio).max(axis=1)
    common = off_scale(harmonics.mean(axis=(1, 2)), scatter.mean(axis=1) / users, ratio)
    return np.asarray(np.maximum(own / OWN_DEVIATIONS, common / COMMON_DEVIATIONS))


def stillness(
    found: Equalized, constellation: Constellation, linear: Array | None = None
) -> Stillness:
    """The SINR is the lower of the expected and the measured. By default `found` is linear."""
    errors = _turns_and_errors(found)[1]
    sinr = 1 / np.maximum(errors.mean(axis=2), found.noise_var.mean(axis=2) + TINY)
    doubt = np.max(
        statistics(found, constellation, found.values if linear is None else linear), axis=0
    )
    return Stillness(np.column_stack([doubt, sinr]).astype(np.float32))


def _turns_and_errors(found: Equalized) -> tuple[Array, Array]:
    turns = (found.values * found.mean.conj()).imag.astype(float)
    return turns, abs(found.values - found.mean).astype(float) ** 2 + found.variance


def _allowed(limit: tuple[float, float], deviation: Array | float) -> Array:
    return np.asarray(limit[0] + limit[1] * deviation)
