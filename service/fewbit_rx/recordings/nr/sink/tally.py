"""What each user's grants came to, for the tables and the plots."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fewbit_rx.phy.arrays import Array
from fewbit_rx.recordings.nr.pipeline import Reply, Transmission
from fewbit_rx.uplink.harq import Process

MOST_POINTS = 4000  # of a user's history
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
class UserTally:
    """A block counts once, however often it is sent."""

    not_covered: int = 0  # grants
    silent: int = 0  # grants on which the user was not heard
    blocks: int = 0
    decoded_at_once: int = 0
    decoded: int = 0
    bits: int = 0
    sinr_db: Median = field(default_factory=lambda: Median(1))
    timing_us: Median = field(default_factory=lambda: Median(2))
    cfo_hz: Median = field(default_factory=lambda: Median(0))
    _is_decoded: dict[Process, bool] = field(default_factory=dict)  # each process's present block

    @property
    def first_bler(self) -> float:
        return 1 - self.decoded_at_once / self.blocks if self.blocks else np.nan

    @property
    def bler(self) -> float:
        """After all retransmissions."""
        return 1 - self.decoded / self.blocks if self.blocks else np.nan

    def miss(self, sent: Transmission) -> None:
        self.not_covered += 1
        if sent.process and sent.is_new is not False:
            self._is_decoded.pop(sent.process, None)

    def count(self, sent: Transmission, found: Reply, row: int) -> None:
        if found["present"][row]:
            self.sinr_db.add(found["sinr_db"][row])
            self.timing_us.add(found["timing_us"][row])
            self.cfo_hz.add(found["cfo_hz"][row])
        else:
            self.silent += 1
        if sent.process is None:
            return
        passed = bool(found["crc_ok"][row])
        is_new = not found["combined"][row] if sent.is_new is None else sent.is_new
        if is_new or sent.process not in self._is_decoded:
            self._is_decoded[sent.process] = False
            self.blocks += 1
            self.decoded_at_once += passed
        if passed and not self._is_decoded[sent.process]:
            self._is_decoded[sent.process] = True
            self.decoded += 1
            self.bits += int(found["tb_size"][row])


class Run(NamedTuple):
    """One chain's part of a comparison."""

    adc_bits: int | None
    is_conventional: bool
    users: dict[int, UserTally]


class GrantHistory:
    """Each user's measurements. A long run keeps every second one, then every fourth, and so on."""

    def __init__(self) -> None:
        self.points: dict[int, list[list[float]]] = defaultdict(list)
        self._seen: dict[int, int] = defaultdict(int)
        self._strides: dict[int, int] = defaultdict(lambda: 1)

    def add(self, rows: Reply) -> None:
        for row, rnti in enumerate(rows["rnti"].tolist()):
            if rows["present"][row] and self._seen[rnti] % self._strides[rnti] == 0:
                failed = rows["tb_size"][row] and not rows["crc_ok"][row]
                values = (rows[name][row] for name in ("position", *MEASUREMENTS))
                self.points[rnti].append([failed, *values])
            self._seen[rnti] += 1
            if len(self.points[rnti]) == MOST_POINTS:
                self.points[rnti], self._strides[rnti] = (
                    self.points[rnti][::2],
                    2 * self._strides[rnti],
                )


@dataclass
class SlotHistory:
    """What the plot of one allocation shows."""

    first: dict[str, Array] = field(default_factory=dict)
    sinr_db: list[Array] = field(default_factory=list)  # each [1, K], as are the next
    crc_ok: list[Array] = field(default_factory=list)
