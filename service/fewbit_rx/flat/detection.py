"""One call of `detect`: a trained detector on every block, and the tracking loop where it must."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from fewbit_rx.flat.detectors import named_detector
from fewbit_rx.flat.diagnoses import examine
from fewbit_rx.flat.doubts import Doubts, describe_unknown, is_unknown, untracked_detection
from fewbit_rx.flat.gain import Stated, channel_power, input_power, is_off
from fewbit_rx.flat.gaps import describe_gaps, find_gaps
from fewbit_rx.flat.tracking.following import Following
from fewbit_rx.flat.tracking.piece import RUN
from fewbit_rx.flat.tracking.reference.opening import CLEAR, GAIN_RUNS
from fewbit_rx.flat.tracking.tracker import Tracker
from fewbit_rx.phy.adc import default_step, noise_variance
from fewbit_rx.phy.arrays import Array
from fewbit_rx.runtime import slicing
from fewbit_rx.runtime.backends.interface import Observed
from fewbit_rx.runtime.inputs.codes import Codes
from fewbit_rx.runtime.inputs.conditions import SNR_RANGE_DB, Conditions
from fewbit_rx.runtime.manifest import EP_METHOD, SNR_GRID_DB
from fewbit_rx.runtime.model import Model
from fewbit_rx.runtime.outputs import SOFT_METHOD, Outputs

NOISE_TIMES, GAIN_TIMES = 2 * RUN, GAIN_RUNS * RUN  # that are gauged, for a tenth of either
SURVEYED_TIMES = slicing.SLICE_TIMES  # the survey looks at the first slice alone
GAIN_SLACK = 1.15  # of the codes' power over the channel's; few users' are so far from Gaussian
LEAST_NOISE = 0.1  # of the measured noise, when the channel's stated error is taken from it
# The slices of blocks that share a detector, for these conditions; and their spans of times.
Slicer = Callable[[Conditions], tuple[list[slice], list[slice]]]


@dataclass
class Detecting:
    """Arrays are for the whole call. Gauging replaces `at`, `h` and its error power."""

    model: Model
    tracker: Tracker
    codes: Codes
    at: Conditions
    stated: Stated
    h: Array  # [B, N, K]
    given_error_var: Array | None  # [B]
    follows: bool  # whether a block that does not hold still is tracked
    carrier_offset: Array | None
    out: Outputs
    _error_var: Array = field(init=False)
    _doubts: Doubts = field(init=False)
    _is_loud: Array = field(init=False)  # [B]: see `Doubts.of_antennas`

    def run(self, runner: slicing.Runner, slicer: Slicer, h_power: Array) -> list[str]:
        """Fill `out`, and return the warnings. h_power [B] is that of one entry."""
        out, blocks = self.out, len(self.h)
        given = self.at
        self._settle(runner, h_power)
        doubts = self._doubts = Doubts(self.model.backend, blocks, self.at.users)
        self._is_loud, (parts, spans) = np.zeros(blocks, bool), slicer(self.at)
        if out.method == SOFT_METHOD and self.stated.snr and self.at.bits > 1:
            runner.run(self._find_excess_power, parts)
        forced = np.full(blocks, self.carrier_offset is not None)
        if self.carrier_offset is None:
            runner.run_blocks(self._begin, parts, spans)
        gaps = find_gaps(self.model.backend, [self.codes], None, self.at)
        for block, lost in gaps.items():
            out.erase(block, lost)
        suspects, warnings = doubts.raised, list[str]()
        if suspects.any() and out.method == SOFT_METHOD:
            self._try_measured_gain(runner, slicer)
            doubts.excuse(self.h, self._error_var, self.at, out)
            suspects = doubts.raised
        data = Observed(self.codes, self.at)
        if self.carrier_offset is not None or (self.follows and suspects.any()):
            assumed, channel = (
                self.at.noise_var + self.at.users * self._error_var,
                (self.h, self._error_var),
            )
            following = Following(
                self.tracker,
                data,
                assumed,
                doubts,
                gaps,
                self.carrier_offset,
                None,
                self.codes,
                out,
                channel,
            )
            tracked = following.run(runner, suspects, forced)
            suspects[tracked.blocks] = ~tracked.is_explained
            tracked = tracked.only(tracked.taken)
            out.store_figures(tracked.blocks, tracked, tracked.present)
            warnings = tracked.describe_loss()
        if self.given_error_var is not None:
            unknown = is_unknown(h_power, self.given_error_var)
            if unknown.any():
                nothing = np.zeros((unknown.sum(), self.at.users), "f4")
                out.discount(np.flatnonzero(unknown), nothing, nothing)
                warnings = describe_unknown(unknown) + warnings
        forced[list(gaps)] = True  # a gap or an offset would fail the tests by itself
        suspects[forced] = doubts.level[forced] = 0
        causes = examine.adc(
            Observed(self.codes, given), h_power, self.h, doubts.raised
        ) or examine.detection(
            data, self.h, self._error_var, out.modulation, suspects, self.follows
        )
        if not (causes or self.follows):
            causes = doubts.describe()
        return [
            *causes,
            *warnings,
            *describe_gaps(gaps),
        ]

    def _settle(self, runner: slicing.Runner, h_power: Array) -> None:
        """Scale a channel that includes the gain back, and measure an SNR that is not known."""
        at, given = self.at, self.given_error_var
        self._error_var = self.model.h_error_var("learned", at.snr_db) if given is None else given
        off = is_off(h_power, self.h[0].size) & (
            self.out.method == SOFT_METHOD and not self.stated.step
        )
        if self.stated.snr and not off.any():
            return
        scale = np.where(off, np.sqrt(h_power), 1).astype("f4")
        if off.any():
            self.h = self.h / scale[:, None, None]
            self._error_var = self._error_var / (1 if given is None else scale**2)
            # Whether or not the samples have that gain too, their own power gives a first step.
            first = Observed(self.codes.during(slice(GAIN_TIMES)), at)
            power = input_power(self.model.backend, first)
            ratio = 1 if power is None else np.sqrt(power / (at.users + at.noise_var))
            steps = at.step / np.where(off, ratio, 1)
            self.at = Conditions.estimated(at.bits, at.users, at.snr_db, steps)
        unknown = np.flatnonzero(off | (not self.stated.snr))
        noise_var, gain, deviation = self._gauge(runner, unknown, NOISE_TIMES)
        if at.thresholds is None:
            noise_var /= gain**2
        snr_db, error_var = self._split_noise(
            noise_var, None if given is None else self._error_var[unknown]
        )
        steps = (
            at.step[unknown]
            if self.stated.snr or self.stated.step
            else default_step(at.bits, at.users, snr_db)
        )
        steps = steps / scale[unknown]
        if self.out.method == SOFT_METHOD:
            steps = _unless_belied(steps, self.at.step[unknown] / gain, deviation)
        self.at, self._error_var = self.at.changed(unknown, snr_db, steps), self._error_var.copy()
        self._error_var[unknown] = error_var

    def _split_noise(self, total: Array, given: Array | None) -> tuple[Array, Array]:
        """The SNR and the channel's error power that add up to the measured noise."""
        users, grid = self.at.users, np.array(SNR_GRID_DB[::-1])
        if given is None:  # then it is the learned pilot's at that SNR
            errors = self.model.h_error_var("learned", grid)
            given = np.interp(total, noise_variance(grid) + users * errors, errors)
        noise_var = np.maximum(total - users * given, LEAST_NOISE * total)
        return (-10 * np.log10(noise_var)).clip(*SNR_RANGE_DB), (total - noise_var) / users

    def _gauge(self, runner: slicing.Runner, blocks: Array, times: int) -> Array:
        """[3, blocks]: see `Gauged`."""
        found, (_, antennas, users) = np.empty((3, len(blocks))), self.h.shape

        def gauge(part: slice) -> None:
            some = blocks[part]
            first = Observed(self.codes.during(slice(times))[some], self.at[some])
            found[:, part] = self.tracker.gauge(first, self.h[some], self._error_var[some])

        runner.run(
            gauge, slicing.block_slices(len(blocks), antennas, users, times, threads=runner.threads)
        )
        return found

    def _find_excess_power(self, blocks: slice) -> None:
        self._is_loud[blocks] = self._power_ratio(blocks, SURVEYED_TIMES) > GAIN_SLACK

    def _power_ratio(self, blocks: slice | Array, times: int) -> Array:
        """The received power over what h and the noise explain; 1 where the codes show none."""
        at, h = self.at[blocks], self.h[blocks]
        power = input_power(
            self.model.backend, Observed(self.codes.during(slice(times))[blocks], at)
        )
        if power is None:
            return np.ones(len(h))
        return np.asarray(power / (at.users * channel_power(h) + at.noise_var))

    def _try_measured_gain(self, runner: slicing.Runner, slicer: Slicer) -> None:
        """Detect again those doubted blocks whose codes show another gain than h implies."""
        blocks = np.flatnonzero(self._doubts.raised)
        ratio = self._power_ratio(blocks, GAIN_TIMES)
        blocks = blocks[np.maximum(ratio, 1 / ratio) > GAIN_SLACK]
        if not len(blocks):
            return
        (_, gain, deviation), steps = self._gauge(runner, blocks, GAIN_TIMES), self.at.step[blocks]
        measured = _unless_belied(steps, steps / gain, deviation)
        self.at = self.at.changed(blocks, self.at.snr_db[blocks], measured)
        again = np.isin(np.arange(len(self.h)), blocks[measured != steps])
        parts, spans = slicer(self.at)
        self._doubts.level[again] = 0
        runner.run_blocks(
            self._begin, [p for p in slicing.cut_at_changes(parts, again) if again[p.start]], spans
        )

    def _begin(self, blocks: slice) -> Callable[[slice], None]:
        """Set the detector up for these blocks' channels; return what detects a span of times."""
        data, at, out = self.codes[blocks], self.at[blocks], self.out
        if out.method not in (SOFT_METHOD, EP_METHOD):
            at = at.nearest_trained()
        backend, channel = self.model.backend, (self.h[blocks], self._error_var[blocks])
        detector = named_detector(self.model, out, channel[0], at, channel[1])

        def finish(span: slice) -> None:
            seen = Observed(data.during(span), at)
            if out.method == SOFT_METHOD:
                # A measured noise takes interference up, and then only the antennas show it.
                is_loud = self._is_loud[blocks]
                is_surveyed = is_loud | bool(out.figures or not self.stated.snr)
                keep = span.stop if not span.start and is_surveyed.any() else 0
                soft, found = detector.write(seen, out, blocks, span, None, keep)
                if soft is not None:
                    survey = self._doubts.of_antennas(
                        blocks, seen, channel[0], soft, channel[1], is_surveyed, is_loud
                    )
                    out.store_figures(blocks, survey, True)
            else:
                found = untracked_detection(backend, detector, seen, channel, out, blocks, span)
            self._doubts.of_symbols(blocks, span, found)

        return finish


def _unless_belied(steps: Array, measured: Array, deviation: Array) -> Array:
    """The steps, or the measured ones where those differ clearly."""
    return np.where(2 * abs(np.log(measured / steps)) > CLEAR * deviation, measured, steps)
