"""One call of `receive`: the plain loop on every block, and the adaptive one where it must."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.loop.survey import WINDOW, Alarm
from fewbit_rx.runtime import operators, slicing
from fewbit_rx.runtime.adaptive import FIRST_TIMES, AdaptiveReceiver, fitted_times
from fewbit_rx.runtime.backends.interface import Detector, Fit, Observed
from fewbit_rx.runtime.conditions import Conditions
from fewbit_rx.runtime.diagnoses.depth import diagnose_depth, uses_its_depth
from fewbit_rx.runtime.diagnoses.examine import DIAGNOSED_BLOCKS, MISFITS
from fewbit_rx.runtime.diagnoses.modulation import diagnose_modulation
from fewbit_rx.runtime.diagnoses.pilots import diagnose_pilot
from fewbit_rx.runtime.inputs.codes import Codes
from fewbit_rx.runtime.manifest import SNR_GRID_DB
from fewbit_rx.runtime.operators import REFINING_TIMES, Estimator
from fewbit_rx.runtime.outputs import SOFT_METHOD, Outputs

IMPAIRMENTS = ("auto", "none")
IMPAIRED = [alarm for alarm in Alarm if alarm != Alarm.POWER]
DIAGNOSED_TIMES = 1024
Adapted = tuple[AdaptiveReceiver, dict[int, int]]  # with each block's place in it


def later_spans(antennas: int, times: int, scale: int) -> list[slice]:
    """Those after the times that refine the channel. None lies across the adaptive fit's end."""
    edges = [min(times, REFINING_TIMES), fitted_times(times), times]
    return [s for i in (0, 1) for s in slicing.time_slices(antennas, edges[i + 1], edges[i], scale)]


@dataclass
class Receiving:
    """Threads call `begin`, each for its own blocks. Arrays are for the whole call."""

    estimator: Estimator
    training: Codes
    data: Codes
    known: Conditions | None
    steps: Array  # [B], for blocks whose SNR is estimated; 0 stands for gain control
    rounds: int
    adapt: bool
    out: Outputs
    h: Array  # [B, N, K]
    snr_db: Array = field(init=False)  # [B]
    _suspects: list[int] = field(default_factory=list)
    _linear: dict[int, Array] = field(default_factory=dict)  # equalised symbols, by block

    def __post_init__(self) -> None:
        self.snr_db = np.empty(len(self.h))
        self._backend = self.estimator.model.backend

    def begin(self, blocks: slice) -> Callable[[slice], None]:
        """Find the blocks' channels and detect their first times; return what detects the rest."""
        at, data, out = self._conditions(blocks), self.data[blocks], self.out
        head = Observed(data.during(span := slice(0, min(data.times, REFINING_TIMES))), at)
        training = Observed(self.training[blocks], at)
        fit = operators.fit_channel(self.estimator, out.modulation, training, head, self.rounds)
        self.h[blocks] = fit.h
        first = self._detector(fit.h_detect, fit, at)
        soft = first.write(head, out, blocks, span, fit.llr_scale, keep=span.stop)
        assert soft is not None
        survey = self._backend.survey(head, fit.h, soft, fit.h_error_var)
        out.store_figures(blocks, survey)
        alarms = survey.alarms
        later = self._detector(fit.h, fit, at) if span.stop < data.times else first
        for probe in _probes(span.stop, data.times):
            window = Observed(data.during(probe), at)
            found = self._backend.survey(window, fit.h, later.soft(window), fit.h_error_var)
            alarms = np.maximum(alarms, found.alarms)
        # With the lowest estimate the pilot may be absent, and white noise raises no alarm.
        lowest = self.snr_db[blocks] < SNR_GRID_DB[0] + 0.01 if self.known is None else False
        suspects = (alarms[:, MISFITS].max(axis=1) > 1) | lowest
        self._suspects += (blocks.start + np.flatnonzero(suspects)).tolist()
        adapted = self._adapt(blocks, at, alarms) if self.adapt and self.rounds else []
        self._overwrite(adapted, span)

        def finish(span: slice) -> None:
            if sum(len(places) for _, places in adapted) < len(data):
                later.write(Observed(data.during(span), at), out, blocks, span, fit.llr_scale)
            self._overwrite(adapted, span)

        return finish

    def diagnose(self) -> list[str]:
        """Once all blocks are done: why those that fit poorly do."""
        if not uses_its_depth(self.data):
            at = self._settled(slice(0, len(self.h)))
            if warnings := diagnose_depth(self.data, at.users + at.noise_var, at.step):
                return warnings
        if not self._suspects:
            return []
        blocks = np.sort(self._suspects)
        blocks = blocks[:: -(-len(blocks) // DIAGNOSED_BLOCKS)]
        model, pilot = self.estimator.model, self.estimator.pilot
        data = self.data[blocks].during(slice(DIAGNOSED_TIMES))
        codes = np.concatenate([self.training[blocks].unpacked(), data.unpacked()], axis=2)
        at = self._settled(blocks)
        if warnings := diagnose_pilot(model, pilot, codes, at.noise_var):
            if len(self._suspects) < len(self.h) / 2:
                return [f"{warnings[0]} (seen in block {blocks[0]}, but not in most)"]
            return warnings
        if all(block in self._linear for block in blocks.tolist()):
            values = [self._linear[block] for block in blocks.tolist()]
        else:
            inputs = (self.training[blocks], data.during(slice(FIRST_TIMES)), at, 0)
            values = list(
                AdaptiveReceiver(self._backend, pilot, self.out.modulation, *inputs).linear
            )
        return diagnose_modulation(np.stack(values), self.out.modulation, self.h[blocks], at)

    def _conditions(self, blocks: slice) -> Conditions:
        if self.known is None:
            self.snr_db[blocks] = self.estimator.snr_db(self.training[blocks], self.steps[blocks])
        return self._settled(blocks)

    def _settled(self, blocks: slice | Array) -> Conditions:
        if self.known is not None:
            return self.known[blocks]
        bits, users = self.data.bits, self.h.shape[2]
        return Conditions.estimated(bits, users, self.snr_db[blocks], self.steps[blocks])

    def _detector(self, h: Array, fit: Fit, at: Conditions) -> Detector:
        return self._backend.detector(SOFT_METHOD, self.out.modulation, h, at, fit.h_error_var)

    def _adapt(self, blocks: slice, at: Conditions, alarms: Array) -> list[Adapted]:
        """Fit the blocks that raised an alarm, and take those that gain by it."""
        flagged = np.flatnonzero(alarms[:, IMPAIRED].max(axis=1) > 1)
        adapted: list[Adapted] = []
        times = self.training.times + fitted_times(self.data.times)
        for group in slicing.block_slices(len(flagged), self.h.shape[1], self.h.shape[2], times):
            slicing.check_wanted()
            here = flagged[group]
            whole = blocks.start + here
            inputs = (self.training[whole], self.data[whole], at[here], self.rounds + 1)
            fitted = AdaptiveReceiver(
                self._backend, self.estimator.pilot, self.out.modulation, *inputs
            )
            if len(self._linear) < 64 * DIAGNOSED_BLOCKS:
                self._linear.update(zip(whole.tolist(), fitted.linear, strict=True))
            taken = np.flatnonzero(fitted.is_worthwhile())
            self.h[whole[taken]] = fitted.link.h[taken]
            self.snr_db[whole[taken]] = fitted.snr_db[taken]
            self.out.store_figures(whole[taken], fitted.figures(taken))
            if len(taken):
                adapted.append(
                    (fitted, dict(zip(whole[taken].tolist(), taken.tolist(), strict=True)))
                )
        return adapted

    def _overwrite(self, adapted: list[Adapted], span: slice) -> None:
        for fitted, places in adapted:
            soft = fitted.soft(span)
            for block, place in places.items():
                self.out.store(slice(block, block + 1), span, soft.of_block(place), None)


def _probes(start: int, times: int) -> list[slice]:
    """Short spans at doubling distances: a slow rotation shows in one before it has come round."""
    probes = []
    while start < times:
        start = min(2 * start, times)
        probes.append(slice((start - 2 * WINDOW) // 4 * 4, start))
    return probes
