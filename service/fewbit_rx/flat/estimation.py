"""One call of `estimate`: an estimator on every block, and the tracking loop where it must."""

from dataclasses import dataclass, field

import numpy as np

from fewbit_rx.flat.diagnoses import examine
from fewbit_rx.flat.doubts import Doubts, describe_unknown, is_unknown
from fewbit_rx.flat.estimator import Estimator
from fewbit_rx.flat.gain import Settled, Stated, channel_power, tracked_units
from fewbit_rx.flat.gaps import describe_gaps, find_gaps
from fewbit_rx.flat.tracking.following import Following
from fewbit_rx.flat.tracking.tracker import Tracker
from fewbit_rx.phy.arrays import TINY, Array
from fewbit_rx.runtime.backends.interface import Observed
from fewbit_rx.runtime.inputs.codes import Codes
from fewbit_rx.runtime.slicing import Runner

# The power of h where the pilot shows no channel: -20 dB, since `detect` refuses -30 dB.
LOST_POWER = 0.01


@dataclass
class Estimating:
    """Arrays are for the whole call."""

    estimator: Estimator
    tracker: Tracker
    codes: Codes
    settled: Settled
    stated: Stated
    follows: bool  # whether a block that does not hold still is tracked
    carrier_offset: Array | None
    h: Array  # [B, N, K]
    h_error_var: Array = field(init=False)  # [B], as is the next
    snr_db: Array = field(init=False)

    def run(self, runner: Runner, parts: list[slice]) -> list[str]:
        """Fill the three results, and return the warnings."""
        (at, scale, given), pilot, h = self.settled, self.estimator.pilot, self.h
        training, error_var = Observed(self.codes, at), np.empty(len(h), "f4")
        doubts = Doubts(self.estimator.model.backend, len(h), len(pilot))
        self.h_error_var, self.snr_db = error_var, at.snr_db.copy()

        def estimate(part: slice) -> None:
            own = Observed(self.codes[part], at[part])
            h[part], error_var[part] = self.estimator.channel(own.codes, own.at)
            doubts.of_pilot(part, self.estimator, own, h[part], error_var[part], self.stated.snr)

        runner.run(estimate, parts)
        assumed = at.noise_var
        if scale is not None:
            h *= scale[:, None, None]
            error_var *= scale**2
        gaps = find_gaps(self.estimator.model.backend, [self.codes], pilot, at)
        suspects, forced = doubts.raised, np.full(len(h), self.carrier_offset is not None)
        forced[list(gaps)] = True
        lost = np.zeros(len(h), bool)
        if forced.any() or (self.follows and suspects.any()):
            following = Following(
                self.tracker, training, assumed, doubts, gaps, self.carrier_offset, pilot
            )
            tracked = following.run(runner, suspects & self.follows, forced)
            lost[tracked.blocks] = is_unknown(
                channel_power(tracked.ends[:, 1]), tracked.h_error_var
            )
            lost[list(gaps)] = False
            expected_power = np.ones(len(h)) if scale is None else scale**2
            tracked = tracked.only(tracked.taken)
            blocks, last = tracked.blocks, tracked.ends[:, 1]
            self.snr_db[blocks], scale = tracked_units(
                self.settled, self.stated, blocks, last, tracked.noise_var
            )
            h[blocks], error_var[blocks] = (
                last * scale[:, None, None],
                tracked.h_error_var * scale**2,
            )
            faded = blocks[lost[blocks]]
            fade = LOST_POWER * expected_power[faded] / (channel_power(h[faded]) + TINY)
            h[faded] *= np.sqrt(fade)[:, None, None]
            # Such an h has nothing to do with the channel, so their powers add up.
            error_var[lost] = channel_power(h[lost]) + expected_power[lost]
            suspects[blocks] &= ~(tracked.is_explained | forced[blocks])
        warnings = examine.adc(
            Observed(self.codes, given), self.estimator.pilot_power, h, doubts.raised
        ) or examine.pilots(self.estimator, [self.codes], at, suspects)
        if not (warnings or self.follows):
            warnings = doubts.describe()
        return [*warnings, *describe_unknown(lost), *describe_gaps(gaps)]
