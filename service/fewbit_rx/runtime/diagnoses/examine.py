"""The checks of `estimate` and `detect`: a survey of a few blocks, then tests of any misfit."""

import numpy as np

from fewbit_rx.phy.arrays import Array, to_rows
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.phy.loop.survey import WINDOW, Alarm
from fewbit_rx.runtime.backends.interface import Backend, Observed
from fewbit_rx.runtime.diagnoses.channels import diagnose_channel
from fewbit_rx.runtime.diagnoses.depth import diagnose_depth, uses_its_depth
from fewbit_rx.runtime.diagnoses.pilots import diagnose_pilot
from fewbit_rx.runtime.operators import Estimator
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
    if not uses_its_depth(codes):
        power = np.mean(abs(pilot) ** 2) * at.users + at.noise_var
        if warnings := diagnose_depth(codes, power, at.step):
            return warnings
    if pilot_fits(estimator, training, h, h_error_var):
        return []
    some = _spread(len(h), DIAGNOSED_BLOCKS)
    return diagnose_pilot(estimator.model, pilot, codes[some].unpacked(), at.noise_var[some])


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
    if not uses_its_depth(codes):
        some = _spread(len(h), 16)
        power = np.sum(abs(h[some]) ** 2, axis=(1, 2)) / h.shape[1] + at.noise_var[some]
        if warnings := diagnose_depth(codes, power, at.step[some]):
            return warnings
    some = slice(0, count)
    seen = data if count == len(h) else Observed(codes[some], at[some])
    stride = -(-count // SURVEYED_BLOCKS)
    survey = backend.survey(seen, h[some], first, h_error_var[some], stride)
    misfit = survey.highest > 1 and survey.alarms[:, MISFITS].max() > 1
    misfit = misfit or (at.bits == 1 and survey.figures[0, Alarm.NOISE] > ONE_BIT_NOISE_LIMIT)
    if not (misfit or shuns_the_middle(first.x[0], modulation)):
        return []
    some = _spread(len(h), DIAGNOSED_BLOCKS)
    seen = Observed(codes[some].during(slice(DIAGNOSED_TIMES)), at[some])
    return diagnose_channel(backend, seen, h[some], h_error_var[some], modulation)
