"""Whether a block holds still, from its detected symbols alone. It costs 4% of detecting them.

On a still block the symbols' errors are what the detector expects, and neither they nor their
phase errors drift. A drift is measured by Cramér and von Mises's statistic, which is the best test
for a random walk (Nyblom, JASA 84, 1989). Decisions hide a fast rotation, but the fourth harmonic
of square QAM does not: it averages out. It also shows a wrong gain, and a silent user.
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
TURN_LIMIT = (0.1, 4)  # on a user's mean phase error, in radians
DRIFT_LIMIT = 1.17  # which chance passes once in 1,000 tests
DRIFT_A_USER = 0.24  # each further user's drift adds 1/6 on average, and scatters
FELT_DRIFT = 0.001  # more for each symbol: a phase error of 1% of the noise's power is let pass
HARMONICS = (1.0, 0.68, 0.62)  # the mean of -x⁴, for QPSK, 16-QAM and 64-QAM
HARMONIC_RATIO = 1.5  # either way: a gain that is 0.9 dB off, or a phase error of 13° rms
OWN_RATIOS = (3.0, 1.5, 1.5)  # the same for one user; a weak one's gain is off, and QPSK bears it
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


def statistics(found: Equalized, constellation: Constellation) -> list[Array]:
    """Each over its limit, [B], for symbols [B, K, T]."""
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

    def off_scale(mean: Array, variance: Array, ratio: Array | float) -> Array:
        expected = HARMONICS[constellation.bits_per_axis - 1]
        miss = np.maximum(expected / ratio - mean, mean - expected * ratio)
        return np.asarray(miss / np.sqrt(variance))

    harmonics = -(found.values.astype(complex) ** 4).real
    is_steady = abs(found.mean.mean(axis=2)) ** 2 > STEADY_POWER
    harmonics[is_steady] = HARMONICS[constellation.bits_per_axis - 1]
    scatter = np.maximum(harmonics.var(axis=2), LEAST_SCATTER) / times
    misfits = errors / (noise * (1 + SOFT_EXCESS * noise))[..., None]
    felt, own_ratio = FELT_DRIFT * times * users, OWN_RATIOS[constellation.bits_per_axis - 1]
    # Far under the noise, the gain of a channel from the pilot is off by itself.
    common_ratio = HARMONIC_RATIO * (1 + SOFT_EXCESS * noise.mean(axis=1) ** 2)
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
        off_scale(harmonics.mean(axis=2), scatter, own_ratio).max(axis=1) / OWN_DEVIATIONS,
        off_scale(harmonics.mean(axis=(1, 2)), scatter.mean(axis=1) / users, common_ratio)
        / COMMON_DEVIATIONS,
    ]


def stillness(found: Equalized, constellation: Constellation) -> Stillness:
    """The SINR is the lower of the expected and the measured."""
    errors = _turns_and_errors(found)[1]
    sinr = 1 / np.maximum(errors.mean(axis=2), found.noise_var.mean(axis=2) + TINY)
    doubt = np.max(statistics(found, constellation), axis=0)
    return Stillness(np.column_stack([doubt, sinr]).astype(np.float32))


def _turns_and_errors(found: Equalized) -> tuple[Array, Array]:
    turns = (found.values * found.mean.conj()).imag.astype(float)
    return turns, abs(found.values - found.mean).astype(float) ** 2 + found.variance


def _allowed(limit: tuple[float, float], deviation: Array | float) -> Array:
    return np.asarray(limit[0] + limit[1] * deviation)
