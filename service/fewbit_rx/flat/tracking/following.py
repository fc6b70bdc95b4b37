"""Tracking those blocks of a call that need it, piece by piece."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fewbit_rx import work
from fewbit_rx.flat.doubts import CLEAR_DOUBT, Doubts
from fewbit_rx.flat.gain import input_power
from fewbit_rx.flat.gaps import Gaps
from fewbit_rx.flat.tracking import start
from fewbit_rx.flat.tracking.arbiter import Rival, features
from fewbit_rx.flat.tracking.piece import RUN, BlockFigure, Followed, Piece, Start, UserFigure
from fewbit_rx.flat.tracking.tracker import Tracker, thresholds_of
from fewbit_rx.phy.arrays import TINY, Array
from fewbit_rx.runtime import slicing
from fewbit_rx.runtime.backends.interface import Observed
from fewbit_rx.runtime.inputs.codes import Codes
from fewbit_rx.runtime.outputs import Outputs

ROUNDS = 2  # of `estimate` and `detect`, which have no field for them
# A piece learns its noise and its settings anew. Longer ones gain nothing, and leave the cache.
PIECE_TIMES, PIECE_SAMPLES = 2048, 1 << 18
MOST_POWER = 1.4  # of a user's decided symbols; 16-QAM's corners have 1.8
TURNED_CYCLES = 0.03  # over a pilot; less leaves no misfit that could pass for a wrong field
KNOWN_OFFSET = 1e-4  # cycles a symbol, that an offset may change by from one piece to the next
BURDEN_OF_PROOF = 1.0  # in log odds, on a block that chance may have doubted: a tie gains nothing
MISFIT = 3.0  # a user's noise over the antennas'; no transmitter is so bad, but a wrong field is


class Tracked(NamedTuple):
    """A row for each block that was tracked."""

    blocks: Array  # their numbers in the call
    taken: Array  # whether the loop's result stands
    ends: Array  # [B, 2, N, K]: the channel at the first piece's first symbol, and at its last
    h_error_var: Array  # at that last symbol
    noise_var: Array
    sinr: Array  # [B, K], as are the next three
    cfo: Array
    present: Array
    lost_from: Array  # a time of the data, or -1
    is_explained: Array  # whether the result fits, so that no wrong field need be looked for

    def only(self, rows: Array) -> "Tracked":
        return Tracked(*(column[rows] for column in self))

    def describe_loss(self) -> list[str]:
        lost = np.argwhere(self.lost_from >= 0)
        if not len(lost):
            return []
        (row, user), others = lost[0], len(set(lost[:, 0])) - 1
        more = f", nor could {others} more blocks" if others else ""
        return [
            f"lost: user {user} of block {self.blocks[row]} could not be followed from time "
            f"{self.lost_from[row, user]} of its data{more}. "
            "From there on its LLRs are near 0"
        ]


@dataclass
class Following:
    """One call's arrays: a pilot's codes or a given channel, and data unless it estimates."""

    tracker: Tracker
    seen: Observed  # the pilot's codes, or the data of a call without a pilot
    noise_var: Array  # [B]: with the channel's error, as the trained networks took it
    doubts: Doubts
    gaps: Gaps
    carrier_offset: Array | None  # [B]
    pilot: Array | None = None
    data: Codes | None = None
    out: Outputs | None = None
    channel: tuple[Array, Array] | None = None  # h, and its error power [B]
    rounds: int = ROUNDS

    def run(self, runner: slicing.Runner, doubted: Array, forced: Array) -> Tracked:
        """Track the blocks of either mask [B]. Those that are `forced` have no other result."""
        blocks, (_, antennas, _) = np.flatnonzero(doubted | forced), self.seen.codes.rows.shape
        times, users = self._pilot_times + (self.data.times if self.data else 0), self.seen.at.users
        if watcher := slicing.supervision.get():
            cost = work.tracking_cost(antennas, users, times, self.rounds)
            watcher.admit_work(
                len(blocks) * cost, " or more, with its blocks that do not hold still"
            )
        groups = slicing.block_slices(
            len(blocks), antennas, users, min(times, PIECE_TIMES), 2, runner.threads
        )
        # A pilot with a gap is unlike any other block's.
        alone = np.where(np.isin(blocks, list(self.gaps)), blocks, -1)
        found: dict[int, Tracked] = {}

        def follow(group: slice) -> None:
            found[group.start] = self._follow(blocks[group], forced[blocks[group]])

        runner.run(follow, slicing.cut_at_changes(groups, alone))
        return Tracked(
            *map(np.concatenate, zip(*(found[first] for first in sorted(found)), strict=True))
        )

    @property
    def _pilot_times(self) -> int:
        return 0 if self.pilot is None else self.pilot.shape[1]

    def _follow(self, blocks: Array, forced: Array) -> Tracked:
        seen, length = Observed(self.seen.codes[blocks], self.seen.at[blocks]), self._pilot_times
        data = self.data[blocks] if self.data else None
        live = np.ones((len(blocks), length + (data.times if data else 0)), bool)
        live[0] &= ~self.gaps.get(blocks[0], np.array(False))
        most = min(PIECE_TIMES, PIECE_SAMPLES // seen.codes.rows.shape[1])
        spans = slicing.even_slices(0, data.times, most, RUN) if data else [slice(0, 0)]
        pilot = np.zeros((seen.at.users, 0), "c8") if self.pilot is None else self.pilot
        modulation, thresholds = self.out.modulation if self.out else "qpsk", thresholds_of(seen)
        pieces: list[Followed] = []
        given: Start | None = None
        is_usual = np.ones(len(blocks), bool)
        for span in spans:
            slicing.check_wanted()
            codes, lead = data and data.during(span), 0 if pieces else length
            heard = live[0, length + span.start : length + span.stop] if codes else live[0]
            power = input_power(
                self.tracker.backend, Observed(_without_gaps(codes or seen.codes, heard), seen.at)
            )
            given = (
                _after(pieces[-1], given, power)
                if given
                else self._start(blocks, seen, live[0, :length], power)
            )
            times = np.ascontiguousarray(live[:, length + span.start - lead : length + span.stop])
            training = seen.codes if lead else None
            piece = Piece(
                pilot[:, :lead], training, codes, times, thresholds, given, modulation, self.rounds
            )
            found, is_better = self._track(piece, blocks)
            # A later piece may hold still, and yet have another channel than the first.
            taken = forced | (len(spans) > 1) | is_better
            if self.out:
                self.out.store_symbols(blocks[taken], span, found.symbols[taken], found.llr[taken])
            # Symbols of another modulation may fit a part of the constellation.
            powers = np.sum(abs(found.symbols) ** 2, axis=2) / max(span.stop - span.start, 1)
            is_usual &= np.all(powers < MOST_POWER, axis=1)
            pieces.append(
                found._replace(symbols=found.symbols[:0].copy(), llr=found.llr[:0].copy())
            )
        tracked = _summarize(blocks, taken, pieces)
        # The loop also fits a wrong pilot. Only an offset excuses one that did not fit at first.
        is_turned = abs(tracked.cfo.mean(axis=1)) * length > TURNED_CYCLES
        is_turned &= (pieces[0].by_block[:, BlockFigure.SOURCES] == 0) | bool(data)
        is_usual &= is_turned | ~self.doubts.is_of_pilot[blocks]
        return tracked._replace(is_explained=tracked.is_explained & is_usual)

    def _track(self, piece: Piece, blocks: Array) -> tuple[Followed, Array]:
        """The loop's result, and whether it is better than the trained networks', [B]."""
        found, doubts = self.tracker.track(piece), self.doubts
        _give_up_diverged(found)
        rival = (self.noise_var, doubts.level, doubts.is_of_pilot, doubts.sinr)
        inputs = features(piece, found, Rival(*(part[blocks] for part in rival)))
        verdict = self.tracker.arbiter.judge(inputs)
        verdict.temper(found)
        return found, verdict.odds > BURDEN_OF_PROOF * (doubts.level[blocks] < CLEAR_DOUBT)

    def _start(self, blocks: Array, seen: Observed, live: Array, power: Array | None) -> Start:
        at = seen.at
        known = (
            np.zeros(len(blocks)) if self.carrier_offset is None else self.carrier_offset[blocks]
        )
        if self.channel is not None:
            h, error_var = (part[blocks] for part in self.channel)
            error_var, cfo = (np.repeat(v[:, None], at.users, axis=1) for v in (error_var, known))
            return start.from_channel(h, error_var, at.noise_var, power, cfo, start.WIDEST_OFFSET)
        assert self.pilot is not None
        if power is None:
            power = at.users * np.mean(abs(self.pilot) ** 2) + at.noise_var
        data = None
        if self.data and self.data.times >= start.DC_TIMES and blocks[0] not in self.gaps:
            data = self.data.during(slice(start.DC_TIMES))[blocks].unpacked()
        # A pilot that is lost altogether shows no channel, as a pilot of zeros would.
        times = np.flatnonzero(live | ~live.any())
        codes, pilot = seen.codes.unpacked()[:, :, times], (self.pilot * live)[:, times]
        return start.from_pilot(pilot, codes, times, thresholds_of(seen), power, known, data)


def _give_up_diverged(found: Followed) -> None:
    """Samples that are all saturated fit any channel, however strong. Such a block is lost."""
    figures = np.hstack([part.reshape(len(part), -1) for part in (found.by_user, found.by_block)])
    diverged = ~(np.isfinite(figures).all(axis=1) & np.isfinite(found.ends).all(axis=(1, 2, 3)))
    for part in found:
        part[diverged] = 0
    found.by_user[diverged, UserFigure.PRESENT] = 1


def _without_gaps(codes: Codes, live: Array) -> Codes:
    if live.all() or not live.any():
        return codes
    return Codes.of(np.compress(live, codes.unpacked(), axis=2), codes.bits)


def _after(found: Followed, before: Start, power: Array | None) -> Start:
    """The next piece's start. A silent user keeps the chance of a lock that it had."""
    _, cfo, present, error_var, *_ = found.by_user.transpose(1, 0, 2)
    noise_var = found.by_block[:, BlockFigure.NOISE_VAR]
    given = start.from_channel(found.ends[:, 1], error_var, noise_var, power, cfo, KNOWN_OFFSET)
    return given._replace(locked=np.where(present, found.locked[..., -1], before.locked))


def _summarize(blocks: Array, taken: Array, pieces: list[Followed]) -> Tracked:
    """The pieces are about equally long."""
    first, by_user = pieces[0], np.array([piece.by_user for piece in pieces])
    present, sinr = (by_user[:, :, figure] for figure in (UserFigure.PRESENT, UserFigure.SINR))
    sinr = present.sum(axis=0) / (np.sum(present / (sinr + TINY), axis=0) + TINY)
    lost = np.concatenate(
        [(p.locked < 0.5) & (p.by_user[:, UserFigure.PRESENT, :, None] > 0) for p in pieces], axis=2
    )
    figures = np.mean([piece.by_block for piece in pieces], axis=0).T
    # Users that move too fast are not heard on their channels, and pass for interferers.
    lost[~present.any(axis=(0, 2)) & (figures[BlockFigure.SOURCES] > 0)] = True
    runs_held = np.sum(~np.logical_or.accumulate(lost, axis=2), axis=2)
    noise = figures[BlockFigure.NOISE_VAR] + figures[BlockFigure.DISTORTION]
    # What a matched filter would reach. Without data, only a rotation can explain a pilot's misfit.
    reachable = np.sum(abs(first.ends[:, 0]) ** 2, axis=1) / (noise[:, None] + TINY)
    is_explained = np.all(MISFIT * sinr > reachable, axis=1)
    if not lost.shape[2]:
        is_explained = (figures[BlockFigure.TURNING] > 0.5) & (
            figures[BlockFigure.SOURCES] < sinr.shape[1] / 2
        )
    return Tracked(
        blocks,
        taken,
        first.ends,
        first.by_user[:, UserFigure.H_ERROR_VAR].mean(axis=1),
        figures[BlockFigure.NOISE_VAR],
        sinr,
        by_user[:, :, UserFigure.CFO].mean(axis=0),
        np.asarray(present.any(axis=0)),
        np.where(lost.any(axis=2), RUN * runs_held, -1),
        is_explained,
    )
