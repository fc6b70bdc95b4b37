"""Symbol times that a recorder filled with constant samples, and so hold no signal."""

from collections.abc import Sequence

import numpy as np

from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.statistics.repeats import SHORTEST_RUN, constant_runs
from fewbit_rx.runtime.backends.interface import Backend
from fewbit_rx.runtime.inputs.codes import Codes
from fewbit_rx.runtime.inputs.conditions import Conditions
from fewbit_rx.runtime.slicing import check_wanted, supervision

FALSE_ALARM = 1e-7  # for each symbol time, that random data repeat themselves for a whole run
NEAR_SHARE = 0.1  # of the codes; if no more differ, noise alone may have changed them
FEWEST_CHANGES = 7  # that noise should make in a run; it then makes none once in a thousand runs
BLOCK_WORK = 1e5  # of a block that is handled alone: about a millisecond, in the work limit's units

Gaps = dict[int, Array]  # by block: bool [T], true for the times that are lost


def find_gaps(
    backend: Backend,
    fields: Sequence[Codes],
    pilot: Array | None,
    at: Conditions,
) -> Gaps:
    """In fields that follow each other in time. The first may be that of a pilot [K, T]."""
    suspects = {block for codes in fields for block in backend.blocks_with_runs(codes)}
    gaps: Gaps = {}
    for block in sorted(suspects):
        check_wanted()
        codes = np.concatenate([part[block : block + 1].unpacked()[0] for part in fields], axis=1)
        lost = _lost_times(codes, pilot, at[block : block + 1])
        if lost.any():
            gaps[block] = lost
            if watcher := supervision.get():
                watcher.admit_work(BLOCK_WORK, " or more, with its runs of constant samples")
    return gaps


def describe_gaps(gaps: Gaps, pilot_length: int = 0, field: str = "y") -> list[str]:
    """The warning. `field` names the samples, or with a pilot before them, the data's."""
    if not gaps:
        return []
    block, lost = next(iter(gaps.items()))
    start, others = int(lost.argmax()), len(gaps) - 1
    place = f"{start} of y_pilot" if start < pilot_length else f"{start - pilot_length} of {field}"
    return [
        f"gap: the samples stay constant for {lost.sum()} symbol times of block {block}, from time "
        f"{place}{f', and in {others} more blocks' * bool(others)}, as a recorder writes them "
        "after an overflow. Those times are left out, and their symbols and LLRs are 0"
    ]


def _lost_times(codes: Array, pilot: Array | None, at: Conditions) -> Array:
    """bool [T], for one block's codes [N, T, 2]."""
    times, length = codes.shape[1], 0 if pilot is None else pilot.shape[1]
    runs, lost = constant_runs(codes), np.zeros(times, bool)
    # Where one user outweighs the rest, a coarse ADC repeats itself more often than the symbols do.
    repeat_chance = max(4.0**-at.users, (len(runs) - 1) / times)
    for run in runs:
        size = run.stop - run.start
        if size < SHORTEST_RUN:
            continue
        sent = None if pilot is None else pilot[:, run]
        pilot_moves = sent is not None and (sent != sent[:, :1]).any(axis=0).sum() > size / 2
        improbable = repeat_chance ** (size - 1) < FALSE_ALARM
        lost[run] = pilot_moves or (
            improbable and not _may_be_constant_data(codes, run, length, at)
        )
    return lost


def _may_be_constant_data(codes: Array, run: slice, pilot_length: int, at: Conditions) -> bool:
    """Users that repeat one symbol give such a run too, if the noise is too weak to move a code."""
    held = codes[:, run.start]
    if len(held) > 1 and (held == held[0]).all():  # a filler, the same on every antenna
        return False
    input_deviation = np.sqrt((at.users + at.noise_var[0]) / 2)
    bin_width = input_deviation if at.bits == 1 else at.step[0]
    if held.size * np.sqrt(at.noise_var[0] / 2) / bin_width > FEWEST_CHANGES:
        return False
    beside = [time for time in (run.start - 1, run.stop) if pilot_length <= time < codes.shape[1]]
    return not beside or any(np.mean(codes[:, time] != held) < NEAR_SHARE for time in beside)
