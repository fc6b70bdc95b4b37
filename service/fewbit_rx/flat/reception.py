"""One call of `receive`: the plain loop on every block, and the adaptive one where it must."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from fewbit_rx import work
from fewbit_rx.flat import refinement
from fewbit_rx.flat.adaptive import FIRST_TIMES, AdaptiveReceiver, fitted_times
from fewbit_rx.flat.adaptive.receiver import Figures
from fewbit_rx.flat.diagnoses.channels import linear_symbols
from fewbit_rx.flat.diagnoses.examine import (
    DIAGNOSED_BLOCKS,
    MISFITS,
    linear_codes,
    looks_shallow,
    pilot_fits,
    shuns_the_middle,
)
from fewbit_rx.flat.diagnoses.pilots import diagnose_pilot
from fewbit_rx.flat.diagnoses.step import diagnose_estimate
from fewbit_rx.flat.estimator import Estimator
from fewbit_rx.flat.gaps import Gaps, describe_gaps, estimate_around, find_gaps
from fewbit_rx.flat.refinement import REFINING_TIMES
from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.statistics.harmonics import rotation_alarm
from fewbit_rx.phy.statistics.survey import WINDOW, Alarm
from fewbit_rx.runtime import slicing
from fewbit_rx.runtime.backends.interface import Detector, Fit, Observed
from fewbit_rx.runtime.diagnoses import one_of_each_kind
from fewbit_rx.runtime.diagnoses.depth import diagnose_depth
from fewbit_rx.runtime.diagnoses.modulation import diagnose_modulation
from fewbit_rx.runtime.inputs.codes import Codes
from fewbit_rx.runtime.inputs.conditions import Conditions
from fewbit_rx.runtime.manifest import SNR_GRID_DB
from fewbit_rx.runtime.outputs import SOFT_METHOD, Outputs

IMPAIRMENTS = ("auto", "none")
IMPAIRED = [Alarm.USER_NOISE, Alarm.DC, Alarm.ROTATION, Alarm.COLOUR, Alarm.UNEVEN]
PROBE_MARGIN = 1.3  # later times did not fit the channel, so its error shows in them
QUIET = 0.3  # of the noise alarm's limit: half of what the model gives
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
    thresholds: Array | None = None
    clock: Array | None = None  # the time of each sample, where some have been left out
    snr_db: Array = field(init=False)  # [B]
    _suspects: list[int] = field(default_factory=list)
    _linear: dict[int, Array] = field(default_factory=dict)  # equalised symbols, by block

    def __post_init__(self) -> None:
        self.snr_db = np.zeros(len(self.h))
        self._backend = self.estimator.model.backend

    def run(self, runner: slicing.Runner) -> list[str]:
        """Fill `out`, `h` and `snr_db`, and return the warnings."""
        (blocks, antennas, users), times = self.h.shape, self.data.times
        scale = self._backend.slice_scale(SOFT_METHOD, self.thresholds)
        spans = later_spans(antennas, times, scale)
        lengths = [span.stop - span.start for span in spans]
        longest = max(self.training.times, min(times, REFINING_TIMES), *lengths)
        parts = slicing.block_slices(blocks, antennas, users, longest, scale, runner.threads)
        if self.known is None:
            runner.run(self._estimate_snr, parts)
        at, pilot, gaps = self._settled(slice(0, blocks)), self.estimator.pilot, Gaps()
        if self.clock is None:  # else the gaps have been taken out already
            fields = [self.training, self.data]
            gaps = find_gaps(self._backend, fields, pilot, lambda block: at[block : block + 1])
        if gaps or at.needs_any_adc:
            kinds = at.any_adc.astype(int)
            kinds[list(gaps)] = -1
            parts = slicing.cut_at_changes(parts, kinds)
            parts = [part for part in parts if part.start not in gaps]
        runner.run_blocks(self.begin, parts, spans)
        of_gaps = [self._receive_around(runner, block, lost) for block, lost in gaps.items()]
        warnings = [*self.diagnose(), *describe_gaps(gaps, pilot.shape[1], "y_data")]
        return one_of_each_kind(chain(warnings, *of_gaps))

    def _receive_around(self, runner: slicing.Runner, block: int, lost: Array) -> list[str]:
        """One block, without the times that are `lost`: bool, for the pilot's and the data's."""
        one, length = slice(block, block + 1), self.training.times
        lost_pilot, lost_data = lost[:length], lost[length:]
        if lost_pilot.all() or lost_data.all():
            self.out.erase(block, np.ones_like(lost_data))
            self.out.store_figures(one, Figures(*np.zeros((2, 1, self.h.shape[2]))))
            at = self._settled(one)
            self.h[one], _ = estimate_around(self.estimator, self.training[one], at, lost_pilot)
            return []
        data = self.data[one].without(lost_data)
        inner = Receiving(
            self.estimator.without(lost_pilot),
            self.training[one].without(lost_pilot),
            data,
            None if self.known is None else self.known[one],
            self.steps[one],
            self.rounds,
            self.adapt,
            self.out.for_one_block(data.times),
            self.h[one],
            self.thresholds,
            np.flatnonzero(~lost),
        )
        warnings = inner.run(runner)
        self.out.place(block, ~lost_data, inner.out)
        self.snr_db[one] = inner.snr_db
        return warnings

    def begin(self, blocks: slice) -> Callable[[slice], None]:
        """Find the blocks' channels and detect their first times; return what detects the rest."""
        at, data, out = self._settled(blocks), self.data[blocks], self.out
        head = Observed(data.during(span := slice(0, min(data.times, REFINING_TIMES))), at)
        training = Observed(self.training[blocks], at)
        start = refinement.first_fit(self.estimator, training)
        fit = refinement.refine_fit(
            self.estimator, out.modulation, training, head, start, self.rounds
        )
        self.h[blocks] = fit.h
        first = self._detector(fit.h_detect, fit, at)
        soft = first.write(head, out, blocks, span, fit.llr_scale, keep=span.stop)
        assert soft is not None
        survey = self._backend.survey(head, fit.h, soft, fit.h_error_var)
        out.store_figures(blocks, survey)
        alarms = survey.alarms.copy()
        if self.adapt and self.rounds:
            turning = rotation_alarm(self._backend.harmonics(head, start.h, out.modulation))
            alarms[:, Alarm.ROTATION] = np.max(
                [alarms[:, Alarm.ROTATION], turning, _turned(start, fit)], 0
            )
        later = self._detector(fit.h, fit, at) if span.stop < data.times else first
        for probe in _probes(span.stop, data.times):
            window = Observed(data.during(probe), at)
            found = self._backend.survey(window, fit.h, later.soft(window), fit.h_error_var)
            found.alarms[:, Alarm.UNEVEN] = 0  # each antenna's own channel error passes for it
            alarms = np.maximum(alarms, found.alarms / PROBE_MARGIN)
        poor = self._fits_poorly(alarms, at)
        if not blocks.start:  # what ails every block alike is looked for in the first
            fits = pilot_fits(self.estimator, training, start.h, start.h_error_var)
            poor |= not fits or shuns_the_middle(soft.x[0], out.modulation)
        self._suspects += (blocks.start + np.flatnonzero(poor)).tolist()
        adapted = self._adapt(blocks, at, alarms, soft.x) if self.adapt and self.rounds else []
        self._overwrite(adapted, span)

        def finish(span: slice) -> None:
            if sum(len(places) for _, places in adapted) < len(data):
                later.write(Observed(data.during(span), at), out, blocks, span, fit.llr_scale)
            self._overwrite(adapted, span)

        return finish

    def diagnose(self) -> list[str]:
        """Once all blocks are done: why those that fit poorly do."""
        at = self._settled(slice(0, len(self.h)))
        shallow = looks_shallow(Observed(self.data, at))
        if shallow and (warnings := diagnose_depth(self.data, at.users + at.noise_var, at.step)):
            return warnings
        return self._diagnose_suspects() or diagnose_estimate(self.data, at, self.h, None)

    def _diagnose_suspects(self) -> list[str]:
        if not self._suspects:
            return []
        blocks = np.sort(self._suspects)
        blocks = blocks[:: -(-len(blocks) // DIAGNOSED_BLOCKS)]
        model, pilot = self.estimator.model, self.estimator.pilot
        data = self.data[blocks].during(slice(DIAGNOSED_TIMES))
        at = self._settled(blocks)
        fields = [linear_codes(Observed(part, at)) for part in (self.training[blocks], data)]
        codes = np.concatenate(fields, axis=2)
        if warnings := diagnose_pilot(model, pilot, codes, at.noise_var):
            if len(self._suspects) < len(self.h) / 4 and blocks[0]:
                return [f"{warnings[0]} (seen in block {blocks[0]}, but not in most)"]
            return warnings
        seen, h = Observed(data.during(slice(FIRST_TIMES)), at), self.h[blocks]
        views = [linear_symbols(self._backend, seen, h)]
        if all(block in self._linear for block in blocks.tolist()):  # these are free of impairments
            views.append(np.stack([self._linear[block] for block in blocks.tolist()]))
        found = (diagnose_modulation(values, self.out.modulation, h, at) for values in views)
        return next(filter(None, found), [])

    def _fits_poorly(self, alarms: Array, at: Conditions) -> Array:
        """[B]. Another pilot passes for a low SNR, which the data belie; none, for the lowest."""
        belied = (alarms[:, Alarm.NOISE] < QUIET) & (at.snr_db < 5)
        lowest = (at.snr_db < SNR_GRID_DB[0] + 0.01) & (self.known is None)
        return np.asarray((alarms[:, MISFITS].max(axis=1) > 1) | belied | lowest)

    def _estimate_snr(self, blocks: slice) -> None:
        adc = (self.steps[blocks], self.thresholds)
        self.snr_db[blocks] = self.estimator.snr_db(self.training[blocks], *adc)

    def _settled(self, blocks: slice | Array) -> Conditions:
        if self.known is not None:
            return self.known[blocks]
        bits, users = self.data.bits, self.h.shape[2]
        snr_db, steps = self.snr_db[blocks], self.steps[blocks]
        return Conditions.estimated(bits, users, snr_db, steps, self.thresholds)

    def _detector(self, h: Array, fit: Fit, at: Conditions) -> Detector:
        return self._backend.detector(SOFT_METHOD, self.out.modulation, h, at, fit.h_error_var)

    def _adapt(self, blocks: slice, at: Conditions, alarms: Array, x: Array) -> list[Adapted]:
        """Fit the blocks that raised an alarm, and take those that gain. x is [B, 2K, T]."""
        # One bit's scores have heavy tails at high SNR, which pass for more noise.
        kinds = IMPAIRED if at.bits == 1 else [*IMPAIRED, Alarm.NOISE]
        flagged = np.flatnonzero(alarms[:, kinds].max(axis=1) > 1)
        if not len(flagged):
            return []
        # Constant data cannot be told from a DC offset.
        rows = x[flagged]
        flagged = flagged[np.sum(rows.mean(axis=2) ** 2, 1) < 0.7 * np.sum(np.mean(rows**2, 2), 1)]
        if watcher := slicing.supervision.get():
            samples = 2 * self.h.shape[1] * (self.training.times + self.data.times)
            passes = work.FAULT_PASSES * (work.ACQUISITION_ROUNDS + self.rounds)
            watcher.admit_work(passes * len(flagged) * samples, " or more, with its radio faults")
        adapted: list[Adapted] = []
        times = self.training.times + fitted_times(self.data.times)
        for group in slicing.block_slices(len(flagged), self.h.shape[1], self.h.shape[2], times):
            slicing.check_wanted()
            here = flagged[group]
            whole = blocks.start + here
            inputs = (self.training[whole], self.data[whole], at[here], self.rounds + 1)
            steady = alarms[here, Alarm.DC] > 0.7
            fitted = AdaptiveReceiver(
                self._backend,
                self.estimator.pilot,
                self.out.modulation,
                *inputs,
                steady,
                self.clock,
            )
            if len(self._linear) < 64 * DIAGNOSED_BLOCKS:
                self._linear.update(zip(whole.tolist(), fitted.linear, strict=True))
            coloured = (alarms[here, Alarm.COLOUR] > 1) & (at.bits > 1) & (times > 4 * WINDOW)
            taken = np.flatnonzero(coloured | fitted.is_worthwhile())
            unstated = self.known is None and self.thresholds is None
            h, snr_db = fitted.in_units((self.steps[whole] == 0) & unstated)
            self.h[whole[taken]], self.snr_db[whole[taken]] = h[taken], snr_db[taken]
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


def _turned(start: Fit, fit: Fit) -> Array:
    """An alarm [B] on how far the data have turned a user's channel from the pilot's estimate."""
    overlap = np.einsum("bnk,bnk->bk", start.h.conj(), fit.h)
    chance = start.h_error_var[:, None] / (2 * abs(overlap) + 1e-6)
    return np.asarray((np.angle(overlap) ** 2 / (16 * chance + 0.005)).max(axis=1))


def _probes(start: int, times: int) -> list[slice]:
    """Short spans at doubling distances: a slow rotation shows in one before it has come round."""
    probes = []
    while start < times:
        start = min(2 * start, times)
        probes.append(slice((start - 2 * WINDOW) // 4 * 4, start))
    return probes
