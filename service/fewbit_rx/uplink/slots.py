"""The engine's plan for an NR slot. Slots recur, so the small ones' plans are kept."""

from collections.abc import Sequence
from dataclasses import fields, replace
from functools import lru_cache
from operator import attrgetter

import numpy as np

from fewbit_rx.errors import TooLargeError
from fewbit_rx.nr.carrier import Carrier
from fewbit_rx.nr.coding.codeword import Codeword
from fewbit_rx.nr.fields import changed
from fewbit_rx.nr.grant import Grant
from fewbit_rx.nr.numerology import PRB, SYMBOLS
from fewbit_rx.nr.pusch import Pusch
from fewbit_rx.nr.resources import Resources
from fewbit_rx.ofdm.inputs import MAX_USERS
from fewbit_rx.ofdm.plan import GridPlan, Layer, allocate_rows, plan_frame
from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.constellations import Constellation
from fewbit_rx.phy.frame import Grid
from fewbit_rx.runtime.inputs.checks import refuse

MOST_LAYERS = 512  # in one slot
KEPT_SLOTS = 40  # two frames at 30 kHz
MOST_KEPT_TONES = 2400  # users times subcarriers; beside a larger slot, its plan costs nothing
_all_but_ports = attrgetter(*(f.name for f in fields(Resources) if f.name != "dmrs_ports"))


def slot_plan(pusch: Pusch, constellations: tuple[Constellation, ...]) -> GridPlan:
    is_small = len(pusch.dmrs_ports) * PRB * pusch.prbs <= MOST_KEPT_TONES
    return (_kept_plan if is_small else _plan)(pusch, constellations)


def _plan(pusch: Pusch, constellations: tuple[Constellation, ...]) -> GridPlan:
    """The standard fixes the DMRS's power, even where it comes first."""
    plan = plan_frame(pusch.frame(), constellations, pusch.dmrs_length)
    return replace(plan, scaled_preamble=False)


_kept_plan = lru_cache(KEPT_SLOTS)(_plan)


def schedule_plan(carrier: Carrier, codewords: tuple[Codeword, ...]) -> GridPlan:
    """The whole slot, on the subcarriers that any grant has. User u sends codewords[u]."""
    tones = sum(PRB * each.grant.prbs * each.grant.layers for each in codewords)
    return (_kept_schedule if tones <= MOST_KEPT_TONES else _schedule)(carrier, codewords)


def schedule_grid(carrier: Carrier, grants: Sequence[Grant]) -> tuple[Grid, list[slice]]:
    """That plan's symbols and subcarriers, and each layer's span of the latter."""
    is_used = np.zeros(carrier.carrier_prbs, bool)
    for grant in grants:
        is_used[grant.first_prb : grant.first_prb + grant.prbs] = True
    firsts, spans = (PRB * (np.cumsum(is_used) - 1)).tolist(), list[slice]()
    for grant in grants:
        first = firsts[grant.first_prb]
        spans += [slice(first, first + PRB * grant.prbs)] * grant.layers
    return carrier.grid(slice(None), np.flatnonzero(is_used.repeat(PRB))), spans


def _layouts(carrier: Carrier, grants: Sequence[Grant]) -> list[tuple[Array, Array]]:
    """Each grant's pilots [L, 14, F] and mask. Grants that differ only in ports share a DMRS."""
    alike: dict[object, list[int]] = {}
    for user, grant in enumerate(grants):
        alike.setdefault(_all_but_ports(grant), []).append(user)
    found = {}
    for users in alike.values():
        ports = [port for user in users for port in grants[user].dmrs_ports]
        together = changed(grants[users[0]], dmrs_ports=tuple(ports))
        pilots, mask = together.slot_pilot(carrier), np.zeros((SYMBOLS, PRB * together.prbs), bool)
        mask[together.symbols] = together.data_mask()
        for user in users:
            layers = grants[user].layers
            found[user] = pilots[:layers], mask
            pilots = pilots[layers:]
    return [found[user] for user in range(len(grants))]


def _schedule(carrier: Carrier, codewords: tuple[Codeword, ...]) -> GridPlan:
    (grid, spans), layers = schedule_grid(carrier, [c.grant for c in codewords]), list[Layer]()
    layouts = _layouts(carrier, [each.grant for each in codewords])
    for user, (codeword, (pilots, mask)) in enumerate(zip(codewords, layouts, strict=True)):
        grant, span = codeword.grant, spans[len(layers)]
        options = codeword.constellation, grant.transform_precoding, grant.dmrs_length
        corners = None
        if len(codeword.corners):
            corners = np.zeros_like(mask)
            corners.flat[np.flatnonzero(mask)[codeword.corners]] = True
        layers += [Layer(user, span, pilot, mask, *options, corners) for pilot in pilots]
    return GridPlan(
        grid.fft_size,
        grid.prefixes,
        grid.subcarriers,
        tuple(layers),
        phases=grid.phases,
        carrier_offset=grid.carrier_offset,
    )


_kept_schedule = lru_cache(KEPT_SLOTS)(_schedule)


def check_crowding(carrier: Carrier, grants: Sequence[Grant], slot: str) -> None:
    """Refuse more layers than the engine takes. `slot` names the slot."""
    if (layers := sum(grant.layers for grant in grants)) > MOST_LAYERS:
        raise TooLargeError(f"{slot} has {layers} layers; at most {MOST_LAYERS} are taken")
    if layers > MAX_USERS:
        rows = max(each.rows.stop for each in allocate_rows(schedule_grid(carrier, grants)[1]))
        if rows > MAX_USERS:
            raise refuse("grants", f"put {rows} layers on a PRB of {slot}; at most {MAX_USERS}")
