"""Why each user's blocks fail, from the receiver's measurements."""

from collections import Counter

import numpy as np

from fewbit_rx.nr.coding.codeword import Codeword
from fewbit_rx.nr.grant import Grant
from fewbit_rx.phy.arrays import Array
from fewbit_rx.recordings.nr.pipeline import Reply, Slot
from fewbit_rx.uplink.attempt import ample_sinr
from fewbit_rx.uplink.slot_decoder import ON_TIME

SILENT, TIMING, WEAK, UNKNOWN = "no transmission", "timing", "low SINR", "unknown"
PREFIX_US_AT_1_KHZ = 1e3 * 9 / 128
DEAD_DB = -17  # under the best antenna, on average; no cable or fading costs so much for long
FEWEST_GRANTS = 4  # over which that average is taken
FELT_SHARE = 1 / 4  # of the antennas, whose loss costs over a decibel


def cause_of(slot: Slot, grant: Grant, reply: Reply, row: int) -> str:
    if not reply["present"][row]:
        return SILENT
    prefixes = reply["timing_us"][row] * slot.carrier["subcarrier_spacing_khz"] / PREFIX_US_AT_1_KHZ
    if not ON_TIME[0] < prefixes < ON_TIME[1]:
        return TIMING
    return WEAK if 10 ** (reply["sinr_db"][row] / 10) < ample_sinr(Codeword(grant)) else UNKNOWN


class Antennas:
    """One cell's, by how much of its users' signals they hear."""

    def __init__(self) -> None:
        self._shares, self._grants = np.zeros(0), 0

    def add(self, antenna_db: Array) -> None:
        """[G, N], of users that were heard."""
        if len(self._shares) != antenna_db.shape[1]:
            self._shares, self._grants = np.zeros(antenna_db.shape[1]), 0
        self._shares += np.sum(10 ** (antenna_db / 10), axis=0)
        self._grants += len(antenna_db)

    @property
    def dead(self) -> list[int]:
        is_dead = self._shares < self._shares.max(initial=0) * 10 ** (DEAD_DB / 10)
        return np.flatnonzero(is_dead).tolist() if self._grants >= FEWEST_GRANTS else []

    @property
    def words(self) -> str:
        return f"dead antenna {','.join(map(str, self.dead))}"

    @property
    def are_felt(self) -> bool:
        return len(self.dead) >= max(FELT_SHARE * len(self._shares), 1)


def commonest(causes: Counter[str], wrong_field: str, has_decoded: bool, antennas: Antennas) -> str:
    """A field is searched for only until it is named. It then stands for the failures like that."""
    if wrong_field and not has_decoded:
        return wrong_field
    named = {UNKNOWN: wrong_field or UNKNOWN, WEAK: antennas.words if antennas.are_felt else WEAK}
    return next((named.get(cause, cause) for cause, _ in causes.most_common(1)), "-")
