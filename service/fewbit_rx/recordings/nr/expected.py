"""What a cell is expected to send in each slot: one allocation, or a schedule's grants."""

from collections.abc import Callable, Collection

from fewbit_rx.errors import InvalidInputError
from fewbit_rx.nr.carrier import Carrier
from fewbit_rx.nr.pusch import Pusch
from fewbit_rx.nr.resources import Resources
from fewbit_rx.nr.rules import read_grant
from fewbit_rx.recordings.nr.cell_file import Cell
from fewbit_rx.recordings.nr.schedule_file import Schedule, Transmission
from fewbit_rx.uplink.finding.timetable import Timetable, tells_slot_number


def allocation_timetable(pusch: Pusch, uplink_slots: Collection[int]) -> Timetable:
    count = pusch.slots_per_frame

    def senders(index: int) -> tuple[Resources, ...]:
        return (pusch,) if index % count in uplink_slots else ()

    first = next(filter(senders, range(pusch.slot_number, pusch.slot_number + count)))
    return Timetable(pusch, senders, first, tells_slot_number(pusch))


def schedule_timetable(carrier: Carrier, schedule: Schedule) -> Timetable:
    def senders(index: int) -> tuple[Resources, ...]:
        return tuple(each.grant for each in schedule.get(index, ()) if each.grant)

    used = [index for index in schedule if index >= 0 and senders(index)]
    if not used:
        raise InvalidInputError("the schedule has no grant from the recording's first frame on")
    is_numbered = any(tells_slot_number(each) for index in used for each in senders(index))
    return Timetable(carrier, senders, used[0], is_numbered)


def standing_grants(cell: Cell) -> Callable[[int], list[Transmission]]:
    """The allocation as a new block from each user in each slot. Frames count from 0."""
    if cell.coding is None:
        raise InvalidInputError(
            "--out - and a comparison of ADCs decode the blocks, so they need mcs and rnti in the "
            "cell file, or --grants"
        )
    grants = [read_grant(keys, cell.pusch) for keys in cell.coding.grants(cell.pusch)]

    def transmissions(index: int) -> list[Transmission]:
        frame = index // cell.pusch.slots_per_frame
        return [Transmission(frame, each.rnti, each, (each.rnti, 0), True) for each in grants]

    return transmissions
