"""One call of `receive`: the networks on every block, and the tracking loop where it must."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from fewbit_rx.flat import refinement
from fewbit_rx.flat.diagnoses import examine
from fewbit_rx.flat.doubts import Doubts
from fewbit_rx.flat.estimator import Estimator
from fewbit_rx.flat.gain import Settled, Stated, tracked_units
from fewbit_rx.flat.gaps import describe_gaps, find_gaps
from fewbit_rx.flat.refinement import REFINING_TIMES
from fewbit_rx.flat.tracking.following import Following
from fewbit_rx.flat.tracking.tracker import Tracker
from fewbit_rx.phy.arrays import Array
from fewbit_rx.runtime import slicing
from fewbit_rx.runtime.backends.interface import Detector, Fit, Observed
from fewbit_rx.runtime.inputs.codes import Codes
from fewbit_rx.runtime.outputs import SOFT_METHOD, Outputs


@dataclass
class Receiving:
    """Threads call `_begin`, each for its own blocks. Arrays are for the whole call."""

    estimator: Estimator
    tracker: Tracker
    training: Codes
    data: Codes
    settled: Settled
    stated: Stated
    rounds: int
    follows: bool  # whether a block that does not hold still is tracked
    carrier_offset: Array | None
    out: Outputs
    h: Array  # [B, N, K]
    snr_db: Array = field(init=False)  # [B]

    def __post_init__(self) -> None:
        self._backend, self.snr_db = self.estimator.model.backend, self.settled.at.snr_db.copy()
        self._error_var = np.zeros(len(self.h), "f4")
        self._doubts = Doubts(self._backend, *self.h.shape[::2])

    def run(self, runner: slicing.Runner) -> list[str]:
        """Fill `out`, `h` and `snr_db`, and return the warnings."""
        (at, scale, given), pilot, h = self.settled, self.estimator.pilot, self.h
        gaps = find_gaps(self._backend, [self.training, self.data], pilot, at)
        forced = np.full(len(h), self.carrier_offset is not None)
        forced[list(gaps)] = True
        h[forced] = 0
        self._run_networks(runner, forced)
        self._doubts.excuse(h, self._error_var, at, self.out)
        suspects, warnings = self._doubts.raised, list[str]()
        seen = h  # in the units of `at`
        if scale is not None:
            seen = h.copy()
            h *= scale[:, None, None]
        if forced.any() or (self.follows and suspects.any()):
            assumed, fields = (
                at.noise_var + at.users * self._error_var,
                (pilot, self.data, self.out),
            )
            following = Following(
                self.tracker,
                Observed(self.training, at),
                assumed,
                self._doubts,
                gaps,
                self.carrier_offset,
                *fields,
                rounds=max(self.rounds, 1),
            )
            tracked = following.run(runner, suspects & self.follows, forced)
            suspects[tracked.blocks] = ~tracked.is_explained
            tracked = tracked.only(tracked.taken)
            blocks, first = tracked.blocks, tracked.ends[:, 0]
            self.snr_db[blocks], scale = tracked_units(
                self.settled, self.stated, blocks, first, tracked.noise_var
            )
            seen[blocks], h[blocks] = first, first * scale[:, None, None]
            self.out.store_figures(blocks, tracked, tracked.present)
            warnings = tracked.describe_loss()
        suspects[forced] = False  # a gap or an offset would fail the tests by itself
        causes = examine.adc(
            Observed(self.training, given), self.estimator.pilot_power, h, self._doubts.raised
        ) or examine.reception(
            self.estimator, [self.training, self.data], at, seen, self.out.modulation, suspects
        )
        if not (causes or self.follows):
            causes = self._doubts.describe()
        return [
            *causes,
            *warnings,
            *describe_gaps(gaps, pilot.shape[1], "y_data"),
        ]

    def _run_networks(self, runner: slicing.Runner, left_out: Array) -> None:
        (blocks, antennas, users), times, at = self.h.shape, self.data.times, self.settled.at
        scale = self._backend.slice_scale(SOFT_METHOD)
        spans = slicing.time_slices(antennas, times, min(times, REFINING_TIMES), scale)
        longest = max(
            self.training.times, min(times, REFINING_TIMES), *(s.stop - s.start for s in spans)
        )
        parts = slicing.block_slices(blocks, antennas, users, longest, scale, runner.threads)
        if at.needs_any_adc or left_out.any():
            parts = slicing.cut_at_changes(parts, np.where(left_out, -1, at.any_adc))
        runner.run_blocks(self._begin, [part for part in parts if not left_out[part.start]], spans)

    def _begin(self, blocks: slice) -> Callable[[slice], None]:
        """Find the blocks' channels and detect their first times; return what detects the rest."""
        at, data, out = self.settled.at[blocks], self.data[blocks], self.out
        head = Observed(data.during(span := slice(0, min(data.times, REFINING_TIMES))), at)
        training = Observed(self.training[blocks], at)
        start = refinement.first_fit(self.estimator, training)
        fit = refinement.refine_fit(
            self.estimator, out.modulation, training, head, start, self.rounds
        )
        self.h[blocks], self._error_var[blocks] = fit.h, fit.h_error_var

        def detector(h: Array, fit: Fit = fit) -> Detector:
            return self._backend.detector(SOFT_METHOD, out.modulation, h, at, fit.h_error_var)

        first = detector(fit.h_detect)
        soft, found = first.write(head, out, blocks, span, fit.llr_scale, keep=span.stop)
        assert soft is not None
        doubts, knows_snr = self._doubts, self.stated.snr
        doubts.of_pilot(blocks, self.estimator, training, start.h, start.h_error_var, knows_snr)
        out.store_figures(
            blocks, doubts.of_antennas(blocks, head, fit.h, soft, fit.h_error_var), True
        )
        doubts.of_symbols(blocks, span, found)
        later = detector(fit.h) if span.stop < data.times else first

        def finish(span: slice) -> None:
            found = later.write(Observed(data.during(span), at), out, blocks, span, fit.llr_scale)
            doubts.of_symbols(blocks, span, found.stillness)

        return finish
