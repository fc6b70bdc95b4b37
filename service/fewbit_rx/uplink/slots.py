"""The engine's plan for an NR slot. Slots recur, so the small ones' plans are kept."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from fewbit_rx.nr.carrier import Carrier
from fewbit_rx.nr.coding.codeword import Codeword
from fewbit_rx.nr.numerology import PRB, SYMBOLS
from fewbit_rx.nr.pusch import Pusch
from fewbit_rx.nr.schedule import Booking, naming
from fewbit_rx.ofdm.plan import GridPlan, Layer, plan_frame
from fewbit_rx.phy.constellations import Constellation
from fewbit_rx.runtime.inputs.checks import refuse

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


def schedule_plan(carrier: Carrier, bookings: Sequence[Booking]) -> GridPlan:
    """The whole slot, on the subcarriers that any grant has. User u is bookings[u]."""
    codewords = tuple(booking.codeword for booking in bookings)
    tones = sum(PRB * each.grant.prbs * each.grant.layers for each in codewords)
    plan = (_kept_schedule if tones <= MOST_KEPT_TONES else _schedule)(carrier, codewords)
    if twins := plan.derived(_twin_layers):
        users = [plan.layers[number].user for number in twins]
        first, second = bookings[users[0]], bookings[users[1]]
        port = second.codeword.grant.dmrs_ports[plan.layers_of(users[1]).index(twins[1])]
        with naming(second.row):
            raise refuse(
                "dmrs_ports",
                f"has port {port}, as "
                f"grants[{first.row}] has on the same PRBs and symbols, with the same sequence",
            )
    return plan


def schedule_outline(carrier: Carrier, codewords: Sequence[Codeword]) -> GridPlan:
    """The plan without its pilots and masks, which is enough to count its work."""
    is_used = np.zeros(carrier.carrier_prbs, bool)
    for grant in (each.grant for each in codewords):
        is_used[grant.first_prb : grant.first_prb + grant.prbs] = True
    firsts, layers, nothing = PRB * (np.cumsum(is_used) - 1), [], np.zeros(0)
    for user, codeword in enumerate(codewords):
        grant = codeword.grant
        first = int(firsts[grant.first_prb])
        span, options = slice(first, first + PRB * grant.prbs), (grant.transform_precoding,)
        layer = Layer(user, span, nothing, nothing, codeword.constellation, *options)
        layers += [replace(layer, cover_length=grant.dmrs_length)] * grant.layers
    grid = carrier.grid(slice(None), np.flatnonzero(is_used.repeat(PRB)))
    return GridPlan(
        grid.fft_size,
        grid.prefixes,
        grid.subcarriers,
        (*layers,),
        phases=grid.phases,
        carrier_offset=grid.carrier_offset,
    )


def _schedule(carrier: Carrier, codewords: tuple[Codeword, ...]) -> GridPlan:
    outline, layers = schedule_outline(carrier, codewords), list[Layer]()
    for grant in (each.grant for each in codewords):
        pilots = np.zeros((grant.layers, SYMBOLS, PRB * grant.prbs), np.complex64)
        mask = np.zeros(pilots.shape[1:], bool)
        pilots[:, grant.symbols], mask[grant.symbols] = grant.pilot(carrier), grant.data_mask()
        layer = outline.layers[len(layers)]
        layers += [replace(layer, pilot=pilot, data_mask=mask) for pilot in pilots]
    return replace(outline, layers=tuple(layers))


_kept_schedule = lru_cache(KEPT_SLOTS)(_schedule)


def _twin_layers(plan: GridPlan) -> tuple[int, int] | None:
    """Two layers that have the very same DMRS. No receiver can tell them apart."""
    earlier: dict[tuple[int, bytes], int] = {}
    for number, layer in enumerate(plan.layers):
        pilot = layer.pilot[plan.pilot_symbols] + 0  # which turns -0 into 0
        if (twin := earlier.setdefault((layer.span.start, pilot.tobytes()), number)) != number:
            return twin, number
    return None
