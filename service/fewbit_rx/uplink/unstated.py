"""Fields that were left out, and are found from the samples once an attempt without them fails."""

from contextlib import suppress
from dataclasses import replace

from fewbit_rx import work
from fewbit_rx.errors import InvalidInputError
from fewbit_rx.nr.coding.codeword import Codeword
from fewbit_rx.nr.schedule import ScheduledGrant
from fewbit_rx.ofdm.engine import ROUGH_ROUNDS
from fewbit_rx.ofdm.received import ResourceGrid
from fewbit_rx.uplink.attempt import Attempt, Attempter, Slot
from fewbit_rx.uplink.compensation import all_turn, may_be_compensated, measure_compensation
from fewbit_rx.uplink.explain.dmrs_match import DmrsMatch
from fewbit_rx.uplink.explain.neighbours import ALLOWED, Neighbour
from fewbit_rx.uplink.slots import schedule_plan

POSITION = "dmrs_additional_position"
# By which further DMRS must raise the score. One more symbol with a DMRS doubles it, and one with
# data halves it. Chance passes the second figure once in 3,000 tries.
POSITION_LEAD, LEAST_SCORE = 1.25, 8.0


def settle_unstated(attempter: Attempter, tried: Attempt) -> Attempt:
    """The best attempt: this one, or one with the DMRS positions and the compensation found."""
    allowance = work.Allowance()
    with suppress(work.SpentError):
        if (slot := _with_positions(tried)) is not tried.slot:
            allowance.spend(slot.cost.work(attempter.rounds))
            tried = attempter.attempt(slot)
        if tried.slot.carrier.carrier_hz is None:
            tried = _with_compensation(attempter, tried, allowance)
    return tried


def _with_positions(tried: Attempt) -> Slot:
    slot, margins = tried.slot, tried.state.pilot_margin
    users = [u for u in tried.failed if getattr(slot.codewords[u].grant, POSITION) is None]
    users = [user for user in users if margins[tried.plan.layers_of(user)].max() > 1]
    if not users:
        return slot
    match = DmrsMatch(slot.carrier, slot.received)
    scheduled, histories = list(slot.scheduled), dict(slot.histories)
    for user in users:
        row, stated = scheduled[user]
        best = max(POSITION_LEAD * match.score(slot.carrier, stated.grant), LEAST_SCORE)
        for each in Neighbour(slot.carrier, stated.grant).with_each(POSITION, ALLOWED[POSITION]):
            if (score := match.score(slot.carrier, each.sender)) > best:
                with suppress(InvalidInputError):
                    _ = (codeword := Codeword(each.sender)).multiplex
                    best, scheduled[user] = score, ScheduledGrant(row, codeword)
        if scheduled[user].codeword.segmentation != stated.segmentation:
            histories.pop(row, None)
    is_same = scheduled == list(slot.scheduled)
    return slot if is_same else slot._replace(scheduled=scheduled, histories=histories)


def _with_compensation(attempter: Attempter, tried: Attempt, allowance: work.Allowance) -> Attempt:
    """A small turn passes for a carrier offset, so it is measured even where blocks decode."""
    slot, plan, state = tried.slot, tried.plan, tried.state
    # A grid's front end has usually undone it, and there only a CRC can tell it from an offset.
    is_grid = isinstance(slot.received, ResourceGrid)
    if is_grid and tried.has_crc:
        return tried
    is_strong = not tried.has_crc and any(map(tried.is_strong, tried.failed))
    if not (
        all_turn(plan, state) if tried.has_crc else is_strong or may_be_compensated(plan, state)
    ):
        return tried
    allowance.spend((cost := slot.cost).work(ROUGH_ROUNDS))
    found = measure_compensation(
        attempter.steps,
        slot.carrier,
        lambda c: schedule_plan(c, slot.codewords),
        state,
        slot.received,
    )
    if found.may_be_none and not is_strong:
        return tried
    best = tried if found.may_be_none or tried.has_crc or is_grid else None
    with suppress(work.SpentError):
        for hertz in found.hertz:
            allowance.spend(cost.work(attempter.rounds))
            again = attempter.attempt(
                slot._replace(carrier=replace(slot.carrier, carrier_hz=hertz))
            )
            if again.has_crc and len(again.failed) <= len(tried.failed):
                return again
            best = best or again
    return best or tried
