"""The checks of `estimate` and `detect`: a survey of a few blocks, then tests of any misfit."""

import numpy as np

from fewbit_rx.flat.diagnoses.channels import diagnose_channel
from fewbit_rx.flat.diagnoses.pilots import diagnose_pilot
from fewbit_rx.flat.diagnoses.step import diagnose_estimate, diagnose_step, power_offset_db
from fewbit_rx.flat.estimator import Estimator
from fewbit_rx.phy.arrays import Array, to_rows
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.phy.statistics.survey import WINDOW, Alarm
from fewbit_rx.phy.thresholds import bin_centroids, look_up
from fewbit_rx.runtime.backends.interface import Backend, Observed
from fewbit_rx.runtime.diagnoses import kind_of
from fewbit_rx.runtime.diagnoses.depth import diagnose_depth, uses_its_depth
from fewbit_rx.runtime.outputs import Soft

SURVEYED_TIMES = WINDOW
SURVEYED_BLOCKS = 2
DIAGNOSED_BLOCKS = 4
DIAGNOSED_TIMES = 256
UNEXPLAINED = [Alarm.NOISE, Alarm.USER_NOISE, Alarm.COLOUR]
MISFITS = [*UNEXPLAINED, Alarm.POWER]
FAINTEST_CHANNEL = 0.3  # of the power that an estimate should have
ONE_BIT_NOISE_LIMIT = 0.7  # of the alarm's: signs hide much of a misfit


def _spread(blocks: int, most: int) -> slice:
    return slice(0, blocks, -(-blocks // most))


def estimation(estimator: Estimator, training: Observed, h: Array, h_error_var: Array) -> list[str]:
    """h [B, N, K] and h_error_var [B] are the estimate from `training`."""
    codes, at, pilot = training.codes, training.at, estimator.pilot
    if warnings := pilot_depth(training, pilot):
        return warnings
    wrong_step = diagnose_estimate(codes, at, h, h_error_var, pilot)
    if pilot_fits(estimator, training, h, h_error_var):
        return wrong_step
    some = _spread(len(h), DIAGNOSED_BLOCKS)
    seen = linear_codes(Observed(codes[some], at[some]))
    return diagnose_pilot(estimator.model, pilot, seen, at.noise_var[some]) or wrong_step


def pilot_depth(training: Observed, pilot: Array) -> list[str]:
    if not looks_shallow(training):
        return []
    at = training.at
    power = np.mean(abs(pilot) ** 2) * at.users + at.noise_var
    return diagnose_depth(training.codes, power, at.step)


def looks_shallow(seen: Observed) -> bool:
    """Whether a uniform ADC's codes may be those of fewer bits."""
    return seen.at.thresholds is None and not uses_its_depth(seen.codes)


def linear_codes(seen: Observed) -> Array:
    """Codes [B, N, T, 2], or behind thresholds their bins' centroids on the same scale.

    The tests of the pilot correlate with them, and so need zero input in the middle of the range.
    """
    codes, at = seen.codes.unpacked(), seen.at
    if at.thresholds is None:
        return codes
    centroids = bin_centroids(at.thresholds / np.sqrt((at.users + at.noise_var.mean()) / 2))
    return np.asarray(look_up(centroids, codes) + (2**at.bits - 1) / 2, np.float32)


def data_depth(data: Observed, h: Array) -> list[str]:
    if not looks_shallow(data):
        return []
    some, at = _spread(len(h), 16), data.at
    power = np.sum(abs(h[some]) ** 2, axis=(1, 2)) / h.shape[1] + at.noise_var[some]
    return diagnose_depth(data.codes, power, at.step[some])


def pilot_fits(estimator: Estimator, training: Observed, h: Array, h_error_var: Array) -> bool:
    """Whether h [B, N, K] is a channel, and leaves only noise of a few blocks' pilot samples."""
    some = _spread(len(h), SURVEYED_BLOCKS)
    sent = Soft(np.repeat(to_rows(estimator.pilot)[None], len(h[some]), axis=0))
    seen, error_var = Observed(training.codes[some], training.at[some]), h_error_var[some]
    survey = estimator.model.backend.survey(seen, h[some], sent, error_var.astype(np.float32))
    if survey.highest > 1 and survey.alarms[:, UNEXPLAINED].max() > 1:
        return False
    return bool(np.vdot(h[0], h[0]).real > FAINTEST_CHANNEL * h[0].size * (1 - error_var[0]))


def shuns_the_middle(x: Array, modulation: str) -> bool:
    """Whether a block's QAM symbols [2K, T] lack the inner levels, as those of a sparser one do."""
    constellation = CONSTELLATIONS[modulation]
    expected = x.size * 2 / 2**constellation.bits_per_axis
    if constellation.bits_per_axis == 1 or expected < 24:
        return False
    return bool(np.count_nonzero(abs(x) < constellation.spacing) < 0.4 * expected)


def detection(
    backend: Backend, data: Observed, h: Array, h_error_var: Array, modulation: str, first: Soft
) -> list[str]:
    """`first` has the first symbols of the first blocks."""
    codes, at, count = data.codes, data.at, len(first.x)
    if warnings := data_depth(data, h):
        return warnings
    some = slice(0, count)
    seen = data if count == len(h) else Observed(codes[some], at[some])
    stride = -(-count // SURVEYED_BLOCKS)
    survey = backend.survey(seen, h[some], first, h_error_var[some], stride)
    misfit = survey.highest > 1 and survey.alarms[:, MISFITS].max() > 1
    misfit = misfit or (at.bits == 1 and survey.figures[0, Alarm.NOISE] > ONE_BIT_NOISE_LIMIT)
    # A weak h may be true. A strong one that fits the codes means that the ADC clips.
    offset_db = power_offset_db(h, at, h_error_var)
    if not (misfit or offset_db > 0 or shuns_the_middle(first.x[0], modulation)):
        return []
    some = _spread(len(h), DIAGNOSED_BLOCKS)
    seen = Observed(codes[some].during(slice(DIAGNOSED_TIMES)), at[some])
    warnings = diagnose_channel(backend, seen, h[some], h_error_var[some], modulation)
    kind = kind_of(warnings[0]) if warnings else None
    # An h of power 1 is not at the wrong scale: then the step is.
    if (kind == "scale" and not offset_db) or (kind is None and offset_db >= 0):
        return diagnose_step(codes, at, h) or warnings
    return warnings
