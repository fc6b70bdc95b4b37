"""The ADC's gain and the SNR, where a call does not state them or the codes belie it.

Samples show only the channel over the step. So a gain that is off and a channel that is strong are
one and the same, and either is scaled back to a mean power of 1 for the trained networks. The
stated SNR is then of no use, since it may refer to either, and the noise is measured too.
"""

from typing import NamedTuple

import numpy as np

from fewbit_rx.flat.estimator import Estimator
from fewbit_rx.phy.adc import default_step, noise_variance
from fewbit_rx.phy.arrays import TINY, Array
from fewbit_rx.phy.bussgang import deviation_of_codes, efficiency
from fewbit_rx.runtime import slicing
from fewbit_rx.runtime.backends.interface import Backend, Observed
from fewbit_rx.runtime.inputs.codes import Codes
from fewbit_rx.runtime.inputs.conditions import CONTROLLED_RATIO, SNR_RANGE_DB, Conditions

USUAL_SNR_DB = 10.0  # it stands in until the SNR has been measured
FADING_DEVIATIONS = 3.0  # of a block's power, that are put down to Rayleigh fading
WIDEST_GAIN = 5.0  # 14 dB either way; beyond it codes show no more than that it is far off
RESOLUTION = 8.0  # a noise shows once it is this many times the ADC's own over the pilot's samples
INNER_SQUARE = 0.25  # of the two innermost levels, in steps
FEWEST_OUTER = 20  # codes beyond those; fewer show only that the power is low
LEAST_SIGNAL = 0.1  # of the input's power


class Stated(NamedTuple):
    """Which of its conditions a call has given. Thresholds count as a step."""

    snr: bool
    step: bool


class Settled(NamedTuple):
    at: Conditions
    scale: Array | None  # [B]: it takes h from the units of `at` to those of the caller's step
    given: Conditions  # as the caller stated them


def channel_power(h: Array) -> Array:
    """The mean power of one entry of h [B, N, K], [B]."""
    return np.asarray(np.mean(h.real**2 + h.imag**2, axis=(1, 2)))


def input_power(backend: Backend, seen: Observed) -> Array | None:
    """[B]: that of an ADC's input, or None where the codes do not show it."""
    at = seen.at
    if at.bits == 1 or at.thresholds is not None:
        return None
    squares = backend.mean_squares(seen.codes)
    power = 2 * (deviation_of_codes(squares, at.bits) * at.step) ** 2
    # Each code beyond the two innermost adds 2 to the sum of squares, or more.
    fewest = INNER_SQUARE + FEWEST_OUTER / (seen.codes.rows.shape[1] * seen.codes.times)
    if squares.min() < fewest:
        most, usual = (
            2 * (deviation_of_codes(np.array(fewest), at.bits) * at.step) ** 2,
            at.users + at.noise_var,
        )
        power = np.where((squares < fewest) & (usual < most), usual, power)
    return np.asarray(power)


def is_off(ratio: Array, entries: int) -> Array:
    """Whether a power ratio is more than the networks bear, and than so many entries fade."""
    most = CONTROLLED_RATIO**2 * (1 + FADING_DEVIATIONS / entries**0.5)
    return np.asarray((ratio > most) | (ratio < 1 / most))


def settle_on_pilot(
    estimator: Estimator,
    training: Observed,
    stated: Stated,
    runner: slicing.Runner,
    *,
    measure_gain: bool = True,
) -> Settled:
    """`training.at` is what was stated, with the usual SNR and gain control for the rest."""
    codes, at = training.codes, training.at
    (blocks, antennas, _), signal = codes.rows.shape, at.users * estimator.pilot_power
    power = input_power(estimator.model.backend, training) if measure_gain else None
    gain = np.ones(blocks) if power is None else power / (signal + at.noise_var)
    off = is_off(gain, antennas * at.users)
    if stated.snr and not off.any():
        return Settled(at, None, at)
    gain = np.sqrt(gain).clip(1 / WIDEST_GAIN, WIDEST_GAIN)
    steps = np.where(off, at.step / gain, at.step * (stated.step or stated.snr)).astype("f4")
    unknown, snr_db = np.flatnonzero(off | (not stated.snr)), at.snr_db.astype(float)

    def measure(part: slice) -> None:
        some = unknown[part]
        snr_db[some] = estimator.snr_db(codes[some], steps[some], at.thresholds)

    runner.run(
        measure,
        slicing.block_slices(len(unknown), antennas, at.users, codes.times, threads=runner.threads),
    )
    # The gain took the noise for the usual one, so more of it leaves less for the users.
    share = np.where(off, 1 + (at.noise_var - noise_variance(snr_db)) / signal, 1).clip(
        LEAST_SIGNAL
    )
    snr_db = np.where(off, (snr_db + 10 * np.log10(share)).clip(*SNR_RANGE_DB), snr_db)
    found = Conditions.estimated(at.bits, at.users, snr_db, steps / np.sqrt(share), at.thresholds)
    theirs = at.step if stated.snr or stated.step else default_step(at.bits, at.users, snr_db)
    return Settled(found, np.where(off, theirs / found.step, 1) if off.any() else None, at)


def claimed_snr_db(measured: Array, training: Codes, users: int) -> Array:
    """A noise far below the ADC's own does not show, so no SNR beyond that is reported."""
    distortion = users * (1 / efficiency(training.bits) - 1)
    samples = training.rows.shape[1] * training.times
    return np.asarray(
        np.minimum(measured, 10 * np.log10(samples / (RESOLUTION * distortion))), "f4"
    )


def tracked_units(
    settled: Settled, stated: Stated, blocks: Array, h: Array, noise_var: Array
) -> tuple[Array, Array]:
    """The SNR [B] of some blocks that were tracked, and the scale of their h for the caller."""
    at = settled.at[blocks]
    power = 1 if stated.step else channel_power(h)
    snr_db = (10 * np.log10(power / (noise_var + TINY) + 10 ** (SNR_RANGE_DB[0] / 10) / 10)).clip(
        *SNR_RANGE_DB
    )
    if at.bits == 1 and not stated.snr:  # the loop takes some of one bit's distortion for noise
        snr_db = np.maximum(snr_db, at.snr_db)
    if at.bits == 1 and at.thresholds is None:  # signs show no scale, so the loop's may drift
        return snr_db, (channel_power(h) + TINY) ** -0.5
    if not (stated.snr or stated.step):
        return snr_db, default_step(at.bits, at.users, snr_db) / at.step
    return snr_db, np.ones(len(blocks)) if settled.scale is None else settled.scale[blocks]
