"""The engine's plan for a slot of `/pusch`. Slots recur, so the small ones' plans are kept."""

from dataclasses import replace
from functools import lru_cache

from fewbit_rx.nr.numerology import PRB
from fewbit_rx.nr.pusch import Pusch
from fewbit_rx.ofdm.plan import GridPlan, plan_frame
from fewbit_rx.phy.constellations import Constellation

KEPT_SLOTS = 40  # two frames at 30 kHz
MOST_KEPT_TONES = 2400  # users times subcarriers; beside a larger slot, its plan costs nothing


def slot_plan(pusch: Pusch, constellations: tuple[Constellation, ...]) -> GridPlan:
    is_small = len(pusch.dmrs_ports) * PRB * pusch.prbs <= MOST_KEPT_TONES
    return (_kept_plan if is_small else _plan)(pusch, constellations)


def _plan(pusch: Pusch, constellations: tuple[Constellation, ...]) -> GridPlan:
    """The standard fixes the DMRS's power, even where it comes first."""
    plan = plan_frame(pusch.frame(), constellations, pusch.dmrs_length)
    return replace(plan, scaled_preamble=False)


_kept_plan = lru_cache(KEPT_SLOTS)(_plan)
