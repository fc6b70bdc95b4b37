"""Whether detected symbols and their channel leave white noise, and if not, what else shows.

Each sample's score has mean zero and is independent of the others' where the model holds. A
statistic that leaves its chance range by enough to matter raises an alarm.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from fewbit_rx.phy.arrays import Array, from_pairs, from_rows
from fewbit_rx.phy.dequantize import bin_scores

WINDOW = 32  # symbol times at each end, where a rotation shows most
PROBES = 16  # of those, whose scores are compared with all the others'
TINY = 1e-6
# Each alarm's limit: the level from which its fault costs errors, plus a multiple of the standard
# deviation that chance gives the statistic. A false alarm costs only a try of the tracking loop.
NOISE_LIMIT, USER_NOISE_LIMIT, POWER_LIMIT = (1.5, 12), (1.3, 5), (0.15, 2.5)
DC_LIMIT, COLOUR_LIMIT, UNEVEN_LIMIT = (3, 10), (1.04, 4.8), (0.3, 12)
# In squared standard errors: chance passes them about once in 16,000, 5,000 and 370,000 tests.
OWN_SLOPE_LIMIT, COMMON_SLOPE_LIMIT, PHASE_LIMIT = 16, 14, 22
LEAST_USUAL = 0.6  # of the expected noise; soft symbols may take up the rest


class Alarm(IntEnum):
    NOISE = 0  # more than was stated or estimated
    USER_NOISE = 1  # more along one user's channel than elsewhere
    POWER = 2  # the symbols' mean power is not 1
    DC = 3
    ROTATION = 4
    COLOUR = 5  # the noise is correlated across antennas
    UNEVEN = 6  # some antennas have more noise than others


class Survey(NamedTuple):
    figures: Array  # float32 [B, len(Alarm) + 2K]: the three below, side by side

    @property
    def alarms(self) -> Array:
        """[B, len(Alarm)]: each statistic over its limit, so above 1 is an alarm."""
        return self.figures[:, : len(Alarm)]

    @property
    def sinr(self) -> Array:
        """[B, K], linear, with the other users' detected symbols taken out."""
        return np.split(self.figures[:, len(Alarm) :], 2, axis=1)[0]

    @property
    def cfo(self) -> Array:
        """[B, K], in cycles a symbol."""
        return np.split(self.figures[:, len(Alarm) :], 2, axis=1)[1]


def surveyed_times(times: int) -> Array:
    """The second window starts on a multiple of 4, and so on a byte of packed codes."""
    second = max(WINDOW, -(-(times - WINDOW) // 4) * 4)
    return np.concatenate([np.arange(min(times, WINDOW)), np.arange(second, times)])


def survey(
    codes: Array,
    bits: int,
    step: Array,
    h: Array,
    x: Array,
    x_var: Array,
    noise_var: Array,
    h_error_var: Array,
    thresholds: Array | None = None,
    hears_colour: bool = True,
) -> Survey:
    """codes [B, N, T, 2] and h [B, N, K]; posterior means and variances as real rows [B, 2K, T].

    step, noise_var and h_error_var are [B]. Thresholds replace the step. Colour costs most.
    """
    times = surveyed_times(x.shape[2])
    symbols, posterior_var = (
        from_rows(x[:, :, times]),
        x_var[:, 0::2, times] + x_var[:, 1::2, times],
    )
    gains = h.real**2 + h.imag**2
    channel_error = h.shape[2] * h_error_var
    variance = (noise_var + channel_error)[:, None, None] + gains.mean(
        axis=1, keepdims=True
    ) @ posterior_var
    first, curvature = bin_scores(codes[:, :, times], bits, step, h @ symbols, variance, thresholds)
    scores, count, (antennas, users) = from_pairs(first), len(times), h.shape[1:]
    energy, expected = np.sum(first**2, axis=(2, 3)), curvature.sum(axis=(2, 3)) + TINY
    total, weight = energy.sum(axis=1) + TINY, expected.sum(axis=1)

    matched = h.conj().mT @ scores
    information = (expected[:, None] @ gains)[:, 0] + TINY
    user_noise = np.sum(abs(matched) ** 2, axis=2) / information
    errors = matched * np.sqrt(variance / 2) * (2 * count / information[:, :, None])
    sinr = 1 / (np.mean(abs(errors) ** 2 + posterior_var, axis=2) + TINY)
    power = np.mean(abs(symbols) ** 2 + posterior_var, axis=(1, 2))

    alarms = np.empty((len(h), len(Alarm)), np.float32)
    usual = np.maximum(total / weight, LEAST_USUAL)
    alarms[:, Alarm.NOISE] = total / weight / _limit(NOISE_LIMIT, weight**-0.5)
    alarms[:, Alarm.USER_NOISE] = (
        user_noise.max(axis=1) / usual / _limit(USER_NOISE_LIMIT, count**-0.5)
    )
    alarms[:, Alarm.POWER] = abs(power - 1) / (
        _limit(POWER_LIMIT, (count * users) ** -0.5) + posterior_var.mean((1, 2))
    )
    offsets = np.sum(abs(scores.sum(axis=2)) ** 2, axis=1)
    alarms[:, Alarm.DC] = offsets / total / _limit(DC_LIMIT, antennas**-0.5)
    alarms[:, Alarm.ROTATION], cfo = _rotation(symbols, errors, times, sinr)
    left = np.minimum(user_noise.mean(axis=1) * weight / total, 1)
    error_share = channel_error / (noise_var + channel_error) * weight / (2 * antennas * count)
    alarms[:, Alarm.COLOUR] = hears_colour * _colour(scores, users / antennas, left, error_share)
    ratios = energy / expected
    scatter = np.mean(ratios**2, axis=1) / (ratios.mean(axis=1) ** 2 + TINY) - 1
    alarms[:, Alarm.UNEVEN] = scatter / _limit(UNEVEN_LIMIT, np.mean(1 / expected, axis=1))
    return Survey(np.hstack([alarms, sinr, cfo], dtype=np.float32))


def _limit(limit: tuple[float, float], deviation: Array | float) -> Array:
    return np.asarray(limit[0] + limit[1] * deviation)


def _rotation(symbols: Array, errors: Array, times: Array, sinr: Array) -> tuple[Array, Array]:
    """A straight line through each user's phase errors: its alarm [B], and its slopes [B, K]."""
    angles = (errors * symbols.conj()).imag
    lags = (times - times.mean()).astype(np.float32)
    moments, noise = angles @ lags, angles**2 @ lags**2 + TINY
    # In squared standard errors: each user's slope, their common one, and each user's phase.
    each = (moments**2 / noise).max(axis=1) / OWN_SLOPE_LIMIT
    common = np.sum(moments * sinr, axis=1) ** 2 / np.sum(noise * sinr**2, axis=1)
    common /= COMMON_SLOPE_LIMIT
    phase = (angles.sum(axis=2) ** 2 / (np.sum(angles**2, axis=2) + TINY)).max(axis=1) / PHASE_LIMIT
    slopes = moments / (abs(symbols) ** 2 @ lags**2 + TINY) / (2 * np.pi)
    return np.max([each, common, phase], axis=0), slopes


def _colour(scores: Array, load: float, left: Array, error_share: Array) -> Array:
    """How much more alike two times' scores [B, N, T] are than independent antennas allow.

    Soft symbols take up noise in the share `load` of all directions, and leave `left` of it there.
    The channel's error makes up the share `error_share` of the scores, in as many directions.
    """
    count = scores.shape[2]
    probes = scores[:, :, : min(count, PROBES)]
    own, energy = abs(probes) ** 2, np.sum(abs(scores) ** 2, axis=2)
    others = 1 - np.eye(probes.shape[2], count, dtype=np.float32)
    alike = np.sum(others * abs(probes.conj().mT @ scores) ** 2, axis=(1, 2))
    chance = np.sum(own.sum(axis=2) * energy, axis=1) - np.sum(own**2, axis=(1, 2))
    white = (load * left**2 + 1 - load) / ((load * left + 1 - load) ** 2 + TINY)
    white += 2 * error_share**2 / load
    pairs = probes.shape[2] * count
    return np.asarray(alike / (chance + 1) / white / _limit(COLOUR_LIMIT, pairs**-0.5))
