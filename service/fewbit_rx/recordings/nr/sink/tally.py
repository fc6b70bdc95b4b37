"""What each user's grants came to, for the tables and the plots."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fewbit_rx.phy.arrays import Array
from fewbit_rx.recordings.nr.pipeline import Reply, Slot, Transmission, User
from fewbit_rx.recordings.nr.sink.causes import cause_of
from fewbit_rx.recordings.nr.slots.quantizers import Quantizer
from fewbit_rx.uplink.harq import Process

MOST_POINTS = 4000  # of a user's history
FEWEST_IN_A_STRETCH, MOST_STRETCHES = 10, 60  # blocks, for an error rate over time
Z_95 = 1.96
MEASUREMENTS = {"sinr_db": "SINR (dB)", "timing_us": "timing (µs)", "cfo_hz": "CFO (Hz)"}


class Median:
    """Of values that are rounded to so many decimals."""

    def __init__(self, decimals: int) -> None:
        self._decimals, self._counts = decimals, Counter[float]()

    def add(self, value: float) -> None:
        self._counts[round(float(value), self._decimals) + 0.0] += 1

    @property
    def value(self) -> float:
        """NaN if there are none."""
        if not self._counts:
            return np.nan
        values = sorted(self._counts)
        ranks = np.cumsum([self._counts[value] for value in values])
        return values[int(np.searchsorted(ranks, ranks[-1] / 2))]


@dataclass
class Verdicts:
    """One receiver's, on one user's blocks."""

    blocks: int = 0
    decoded_at_once: int = 0
    decoded: int = 0
    _has: dict[Process, bool] = field(default_factory=dict)  # whether it has the present block

    @property
    def first_bler(self) -> float:
        return 1 - self.decoded_at_once / self.blocks if self.blocks else np.nan

    @property
    def bler(self) -> float:
        """After all retransmissions."""
        return 1 - self.decoded / self.blocks if self.blocks else np.nan

    @property
    def interval(self) -> tuple[float, float]:
        """Wilson's at 95%, of `first_bler`."""
        prior = Z_95**2 / max(self.blocks, 1)
        share, middle = self.first_bler, self.first_bler + prior / 2
        reach = np.sqrt(prior * (share * (1 - share) + prior / 4))
        return max(middle - reach, 0) / (1 + prior), (middle + reach) / (1 + prior)

    def has(self, process: Process) -> bool | None:
        """None if no block of that process is known."""
        return self._has.get(process)

    def forget(self, process: Process) -> None:
        self._has.pop(process, None)

    def count(self, process: Process, is_new: bool, passed: bool) -> bool:
        """Whether this transmission is the one that has decoded its block."""
        if is_new or process not in self._has:
            self._has[process] = False
            self.blocks += 1
            self.decoded_at_once += passed
        if is_first := passed and not self._has[process]:
            self._has[process] = True
            self.decoded += 1
        return is_first


class ErrorHistory:
    """First transmissions, in stretches of equally many. A long run joins them in pairs."""

    def __init__(self) -> None:
        self._sums: list[Array] = []  # of 1, the seconds, our errors and the base station's
        self._each = FEWEST_IN_A_STRETCH

    def add(self, seconds: float, ours: bool, theirs: bool) -> None:
        if len(self._sums) == MOST_STRETCHES and self._sums[-1][0] == self._each:
            self._sums = [*np.reshape(self._sums, (-1, 2, 4)).sum(axis=1)]
            self._each *= 2
        if not self._sums or self._sums[-1][0] == self._each:
            self._sums.append(np.zeros(4))
        self._sums[-1] += (1, seconds, ours, theirs)

    @property
    def means(self) -> Array:
        """[3, stretches]: the time, our block error rate, and the base station's."""
        sums = np.reshape(self._sums, (-1, 4)).T
        return np.asarray(sums[1:] / sums[0])


@dataclass
class UserTally:
    """A block counts once, however often it is sent."""

    ours: Verdicts = field(default_factory=Verdicts)
    theirs: Verdicts = field(default_factory=Verdicts)  # the base station's, where it has any
    not_covered: int = 0  # grants
    silent: int = 0  # grants on which the user was not heard
    rescued: int = 0  # blocks that decoded here, from a transmission that the base station lost
    bits: int = 0
    causes: Counter[str] = field(default_factory=Counter)  # of the grants that either has lost
    sinr_db: Median = field(default_factory=lambda: Median(1))
    timing_us: Median = field(default_factory=lambda: Median(2))
    cfo_hz: Median = field(default_factory=lambda: Median(0))
    errors: ErrorHistory = field(default_factory=ErrorHistory)

    def miss(self, sent: Transmission) -> None:
        self.not_covered += 1
        if sent.process and sent.is_new is not False:
            self.ours.forget(sent.process)

    def count(self, slot: Slot, sent: Transmission, found: Reply, row: int) -> bool:
        """Whether this grant is the one that has decoded its block."""
        if found["present"][row]:
            self.sinr_db.add(found["sinr_db"][row])
            self.timing_us.add(found["timing_us"][row])
            self.cfo_hz.add(found["cfo_hz"][row])
        else:
            self.silent += 1
        if sent.process is None or sent.grant is None:
            return False
        passed, theirs = bool(found["crc_ok"][row]), sent.gnb_crc_ok
        is_new = sent.is_new or not found["combined"][row] or self.ours.has(sent.process) is None
        is_first = self.ours.count(sent.process, is_new, passed)
        if theirs is not None:
            self.theirs.count(sent.process, is_new, theirs)
        if is_new:
            self.errors.add(slot.seconds, not passed, theirs is False)
        if not self.ours.has(sent.process) or (is_first and theirs is False):
            self.causes[cause_of(slot, sent.grant, found, row)] += 1
        self.rescued += is_first and theirs is False
        self.bits += is_first * int(found["tb_size"][row])
        return is_first


class Run(NamedTuple):
    """One chain's part of a comparison."""

    quantizer: Quantizer
    is_conventional: bool
    users: dict[User, UserTally]


class GrantHistory:
    """Each user's measurements. A long run keeps every second one, then every fourth, and so on."""

    def __init__(self) -> None:
        self.points: dict[User, list[list[float]]] = defaultdict(list)
        self._seen: dict[User, int] = defaultdict(int)
        self._strides: dict[User, int] = defaultdict(lambda: 1)

    def add(self, slot: Slot, sent: Sequence[Transmission], reply: Reply) -> None:
        for row, user in enumerate(each.user for each in sent):
            if reply["present"][row] and self._seen[user] % self._strides[user] == 0:
                failed = reply["tb_size"][row] and not reply["crc_ok"][row]
                values = (reply[name][row] for name in MEASUREMENTS)
                self.points[user].append([failed, slot.seconds, *values])
            self._seen[user] += 1
            if len(self.points[user]) == MOST_POINTS:
                self.points[user] = self.points[user][::2]
                self._strides[user] *= 2


@dataclass
class SlotHistory:
    """What the plot of one allocation shows."""

    first: dict[str, Array] = field(default_factory=dict)
    sinr_db: list[Array] = field(default_factory=list)  # each [1, K], as are the next
    crc_ok: list[Array] = field(default_factory=list)
