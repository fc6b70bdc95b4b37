"""What only CRCs can tell of a recording: its first frame, and which slots are the downlink's.

Each decodes a few of a file's first slots on trial. A stream cannot be read twice.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import fields, replace
from functools import cache
from itertools import islice, takewhile
from typing import Any

import numpy as np

from fewbit_rx.nr.carrier import Carrier
from fewbit_rx.nr.resources import Resources
from fewbit_rx.nr.rules import read_carrier
from fewbit_rx.recordings.nr.finding.timetable import USED_PRBS, Timetable, tells_slot_number
from fewbit_rx.recordings.nr.grants.schedule_file import Schedule
from fewbit_rx.recordings.nr.pipeline import GrantSource, Slot, Transmission
from fewbit_rx.uplink.explain.dmrs_match import DmrsMatch

Trial = Callable[[Slot, Sequence[Transmission]], int]  # how many of those grants decode

TRIED_SLOTS, TRIED_FRAMES = 8, 12  # the second are those whose DMRS fit best
COMMONEST = 3  # kinds of DMRS in a slot of one number, by which the slots are found
JUDGED_FRAMES = 3  # for the downlink's slots, each of which must show in two
CHANCE = 1e-6  # with which a number's failures may be like the other slots'


def frames_differ(schedule: Schedule, per_frame: int) -> bool:
    by_frame = defaultdict(list)
    for index, sent in schedule.items():
        by_frame[index // per_frame].append((index % per_frame, *(each.grant for each in sent)))
    whole = [tuple(own) for own in by_frame.values()]
    longest = max(map(set, whole), key=len)
    return not all(longest.issuperset(own) for own in whole)


def any_frame(schedule: Schedule, carrier: Carrier) -> Timetable:
    """One that is the same in every frame, and has the DMRS that the schedule usually has."""
    per_frame = carrier.slots_per_frame
    spans = defaultdict[int, Counter[Resources]](Counter)
    for index, sent in schedule.items():
        for grant in filter(None, (each.grant for each in sent)):
            spans[index % per_frame][_resources(grant)] += 1
    senders = {number: _merged(own) for number, own in spans.items()}
    is_numbered = any(tells_slot_number(each) for own in senders.values() for each in own)
    return Timetable(carrier, lambda n: senders.get(n % per_frame, ()), min(senders), is_numbered)


def _resources(grant: Resources) -> Resources:
    kept: dict[str, Any] = {each.name: getattr(grant, each.name) for each in fields(Resources)}
    kept["dmrs_additional_position"] = grant.dmrs_additional_position or 0
    return Resources(**kept)


def _merged(counts: Counter[Resources]) -> tuple[Resources, ...]:
    """A pseudo-random DMRS is the same on a PRB whatever the grant, so one sender spans them."""
    kinds, members = Counter[Resources](), defaultdict(list)
    for each, count in counts.items():
        kind = each if each.transform_precoding else replace(each, first_prb=0, prbs=1)
        kinds[kind] += count * each.prbs
        members[kind].append(each)
    found = []
    for kind, _ in kinds.most_common(COMMONEST):
        first = min(each.first_prb for each in members[kind])
        stop = max(each.first_prb + each.prbs for each in members[kind])
        step = stop if kind.transform_precoding else USED_PRBS
        starts = range(first, stop, step)
        found += [replace(kind, first_prb=at, prbs=min(step, stop - at)) for at in starts]
    return tuple(found)


def frames_later(schedule: Schedule, slots: Iterable[Slot], per_frame: int, decodes: Trial) -> int:
    """After the schedule's first frame, that in which the recording starts.

    `slots` were found by `any_frame`. Where several frames decode as much, the earliest is taken.
    """
    heard = list(islice((slot for slot in slots if slot.is_heard), TRIED_SLOTS))
    if not heard:
        return 0
    first, last = (index // per_frame for index in (min(schedule), max(schedule)))
    shifts = range(first - heard[-1].index // per_frame, last - heard[0].index // per_frame + 1)
    scores = np.zeros(len(shifts))

    def sent_in(slot: Slot, shift: int) -> list[Transmission]:
        return [each for each in schedule.get(slot.index + shift * per_frame, ()) if each.grant]

    for slot in heard:
        score = _scorer(slot)
        scores += [sum(score(each.grant) for each in sent_in(slot, shift)) for shift in shifts]
    likeliest = [shifts[n] for n in np.argsort(-scores, kind="stable")[:TRIED_FRAMES]]
    best, most = 0, 0
    for shift in dict.fromkeys([0, *likeliest]):
        trials = [(slot, sent) for slot in heard if (sent := sent_in(slot, shift))]
        if (count := sum(decodes(*each) for each in trials)) > most:
            best, most = shift, count
        if len(trials) == len(heard) and count == sum(len(sent) for _, sent in trials):
            break
    return best


def _scorer(slot: Slot) -> Callable[[Any], float]:
    carrier = read_carrier(**slot.carrier)
    match = DmrsMatch(carrier, slot.values)
    by_resources = cache(lambda sender: match.score(carrier, sender))
    return cache(lambda grant: by_resources(_resources(grant)))


def downlink_slots(
    slots: Iterable[Slot], grants: GrantSource, per_frame: int, decodes: Trial
) -> set[int]:
    """The numbers of those that have the uplink's DMRS, and fail too regularly for chance."""
    heard, verdicts = (slot for slot in slots if slot.is_heard), defaultdict(list)
    stop: list[int] = []

    def is_judged(slot: Slot) -> bool:
        stop[:] = stop or [slot.index + JUDGED_FRAMES * per_frame]
        return slot.index < stop[0]

    for slot in takewhile(is_judged, heard):
        verdicts[slot.index % per_frame].append(decodes(slot, grants.at(slot.index)) > 0)
    failing = {number for number, own in verdicts.items() if len(own) > 1 and not any(own)}
    others = [passed for number in verdicts.keys() - failing for passed in verdicts[number]]
    usual = (1 + others.count(False)) / (2 + len(others))
    trials = sum(len(verdicts[number]) for number in failing)
    return failing if any(others) and usual**trials < CHANCE else set()
