"""The checks of `estimate` and `detect`: a survey of a few blocks, then tests of any misfit."""

import numpy as np

from fewbit_rx.phy.arrays import Array, to_rows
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
MISFITS = [Alarm.NOISE, Alarm.USER_NOISE, Alarm.POWER, Alarm.COLOUR]


def _spread(blocks: int, most: int) -> slice:
    return slice(0, blocks, -(-blocks // most))


def estimation(estimator: Estimator, training: Observed, h: Array, h_error_var: Array) -> list[str]:
    """h [B, N, K] and h_error_var [B] are the estimate from `training`."""
    codes, at, pilot = training.codes, training.at, estimator.pilot
    if not uses_its_depth(codes):
        power = np.mean(abs(pilot) ** 2) * at.users + at.noise_var
        if warnings := diagnose_depth(codes, power, at.step):
            return warnings
    some = _spread(len(h), SURVEYED_BLOCKS)
    sent = Soft(np.repeat(to_rows(pilot)[None], len(h[some]), axis=0))
    seen, error_var = Observed(codes[some], at[some]), h_error_var[some].astype(np.float32)
    survey = estimator.model.backend.survey(seen, h[some], sent, error_var)
    if survey.highest <= 1 or survey.alarms[:, [Alarm.NOISE, Alarm.COLOUR]].max() <= 1:
        return []
    some = _spread(len(h), DIAGNOSED_BLOCKS)
    return diagnose_pilot(estimator.model, pilot, codes[some].unpacked(), at.noise_var[some])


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
    if survey.highest <= 1 or survey.alarms[:, MISFITS].max() <= 1:
        return []
    some = _spread(len(h), DIAGNOSED_BLOCKS)
    seen = Observed(codes[some].during(slice(DIAGNOSED_TIMES)), at[some])
    return diagnose_channel(backend, seen, h[some], h_error_var[some], modulation)
