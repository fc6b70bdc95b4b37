"""The frames of NR slots, which recur and so are kept."""

from functools import lru_cache

from fewbit_rx.nr.numerology import PRB
from fewbit_rx.nr.pusch import Pusch
from fewbit_rx.phy.frame import Frame

KEPT_SLOTS = 40
MOST_KEPT_TONES = 2400  # users times subcarriers; beside a larger slot, its layout costs nothing


def slot_frame(pusch: Pusch, later: int) -> Frame:
    """`pusch.frame(later)`, shared between calls."""
    if len(pusch.dmrs_ports) * PRB * pusch.prbs > MOST_KEPT_TONES:
        return pusch.frame(later)
    return _kept_frame(pusch, later % pusch.slots_per_frame)


_kept_frame = lru_cache(KEPT_SLOTS)(Pusch.frame)
