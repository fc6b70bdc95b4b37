"""One slot of `uplink`, from its samples to a result for each grant, and why any has failed."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fewbit_rx import work
from fewbit_rx.ofdm import diagnoses
from fewbit_rx.ofdm.pilot_plan import SEARCHED
from fewbit_rx.ofdm.received import Received, ResourceGrid
from fewbit_rx.uplink.attempt import Attempt, Attempter, Slot
from fewbit_rx.uplink.explain.delay import arrival
from fewbit_rx.uplink.explain.search import FieldSearch, Suspect
from fewbit_rx.uplink.first_attempt import first_attempt
from fewbit_rx.uplink.grant_results import GrantResult, slot_results
from fewbit_rx.uplink.grids import apart
from fewbit_rx.uplink.unstated import settle_unstated

# Of a prefix, before its start and after its end. A user so far out is no longer followed whole.
ON_TIME = (0.75 * SEARCHED[0], 0.75 * SEARCHED[1])
NOTHING = np.zeros(0)


class Decoded(NamedTuple):
    results: list[GrantResult]
    warnings: list[str]
    slot: Slot  # with the fields that were found. It holds no samples, since a batch has many
    suspects: list[Suspect]

    def explain(
        self, attempter: Attempter, received: Received, is_alone: bool, allowance: work.Allowance
    ) -> list[str]:
        """The warning for the first suspect that a wrong field explains. See `FieldSearch.run`."""
        slot = self.slot._replace(received=received)
        for suspect in self.suspects:
            if found := FieldSearch(attempter, slot, suspect, allowance).run(is_alone):
                return found
        return []


def decode_slot(attempter: Attempter, slot: Slot, outputs: Collection[str]) -> list[Decoded]:
    """The parts of it that are received by themselves."""
    first = first_attempt(attempter, slot, outputs)
    if not first.decoded:
        return _in_full(attempter, slot, outputs)
    parts = [
        Decoded(first.results, [], slot._replace(scheduled=first.decoded, received=NOTHING), [])
    ]
    if first.left:  # those that have decoded prove the carrier's fields
        carrier = replace(slot.carrier, carrier_hz=slot.carrier.carrier_hz or 0)
        parts += _in_full(attempter, slot._replace(carrier=carrier, scheduled=first.left), outputs)
    return parts


def _in_full(attempter: Attempter, slot: Slot, outputs: Collection[str]) -> list[Decoded]:
    grid = slot.received
    if not isinstance(grid, ResourceGrid) or grid.widths is None:
        return [_decode(attempter, slot, outputs)]
    midpoints = slot._replace(received=replace(grid, widths=None))
    if attempter.rounds == 0:
        return [_decode(attempter, midpoints, outputs)]
    parts = [_decode(attempter, slot._replace(scheduled=g), outputs) for g in apart(slot.scheduled)]
    if all(result.is_whole for part in parts for result in part.results):
        return parts
    # The bins gain on average. So that they never lose, the midpoints get their chance too.
    plain = _decode(attempter, midpoints, outputs)
    by_row = dict(zip((each.row for each in plain.slot.scheduled), plain.results, strict=True))
    for part in parts:
        for user, (row, _) in enumerate(part.slot.scheduled):
            if by_row[row].decoded_parts > part.results[user].decoded_parts:
                part.results[user] = by_row[row]
        part.suspects[:] = [each for each in part.suspects if not part.results[each.user].crc_ok]
    return parts


def _decode(attempter: Attempter, slot: Slot, outputs: Collection[str]) -> Decoded:
    tried = settle_unstated(attempter, attempter.attempt(slot))
    results = slot_results(attempter.steps, tried, outputs)
    warnings = [
        f"harq: the soft buffer of rnti {decoder.codeword.grant.rnti} is that of another "
        "block, and was left out; send zeros for new data"
        for decoder in tried.decoders
        if decoder.dropped_history
    ]
    suspects = list(_suspects(tried, results))
    if not any(decoder.decoded_parts for decoder in tried.decoders):
        plan, state, samples = tried.plan, tried.state, slot.received
        causes = diagnoses.diagnose_levels(plan, state, samples)
        causes = causes or diagnoses.diagnose_offset(plan, samples)
        warnings += causes or diagnoses.diagnose_phases(plan, state, tried.symbols, samples)
    for suspect in suspects.copy():
        user = suspect.user
        if (delay_us := _delay_out_of_reach(tried, user, results)) is not None:
            results[user] = results[user]._replace(present=True, timing_us=delay_us)
            warnings.append(
                f"timing: grants[{slot.scheduled[user].row}] comes {abs(delay_us):.1f} us "
                f"{'late' if delay_us > 0 else 'early'}, outside the cyclic prefix"
            )
            suspects.remove(suspect)
    return Decoded(results, warnings, tried.slot._replace(received=NOTHING), suspects)


def _suspects(tried: Attempt, results: list[GrantResult]) -> Iterator[Suspect]:
    """A weak user fails by itself, and a silent one leaves nothing in its place."""
    plan, state = tried.plan, tried.state
    for user in tried.failed:
        layers, is_heard = plan.layers_of(user), results[user].present
        misfit = (state.noise_scale * tried.symbols.calibration)[layers].max()
        is_strong = is_heard and (tried.is_strong(user) or misfit > diagnoses.MISFIT)
        # A signal that is not the stated one passes for interference, given antennas to spare.
        span, strangers = plan.layers[layers[0]].span, tried.feedback.interfered
        is_there = any(each.start < span.stop and span.start < each.stop for each in strangers)
        if is_strong or is_there or (not is_heard and len(state.step) == 1):
            yield Suspect(user, is_heard, bool(is_strong))


def _delay_out_of_reach(tried: Attempt, user: int, results: list[GrantResult]) -> float | None:
    """In microseconds."""
    slot, guard = tried.slot, tried.plan.guard
    if not work.Allowance().has(work.DELAY_SEARCH * slot.carrier.fft_size):
        return None
    grants = [each.grant for each in slot.codewords]
    heard = [g for n, g in enumerate(grants) if n != user and results[n].present]
    taken = [port for each in heard if each.shares_prbs(grants[user]) for port in each.dmrs_ports]
    delay = arrival(slot.carrier, grants[user], slot.received, taken)
    if delay is None or ON_TIME[0] * guard < delay < ON_TIME[1] * guard:
        return None
    return 1e6 * delay / slot.carrier.sample_rate
