"""What a cell is expected to send in each slot: a schedule's grants, or one allocation."""

from collections.abc import Callable, Collection, Iterator, Sequence

from fewbit_rx.errors import InvalidInputError
from fewbit_rx.nr.carrier import Carrier
from fewbit_rx.nr.coding.transport import Coding, TransportCode
from fewbit_rx.nr.resources import Resources
from fewbit_rx.nr.rules import read_grant
from fewbit_rx.ofdm.inputs import read_modulations
from fewbit_rx.recordings.nr.cell_file import Cell
from fewbit_rx.recordings.nr.finding.timetable import Timetable, tells_slot_number
from fewbit_rx.recordings.nr.grants.schedule_file import Schedule
from fewbit_rx.recordings.nr.pipeline import Reply, Transmission


class ScheduledGrants:
    is_standing = False
    users = 1  # that a recording is known to have

    def __init__(self, schedule: Schedule) -> None:
        self.schedule, self._to_come = schedule, [*reversed(schedule)]

    def at(self, index: int) -> Sequence[Transmission]:
        return self.schedule.get(index, ())

    def passed_grants(self, index: float) -> Iterator[Transmission]:
        while self._to_come and self._to_come[-1] <= index:
            yield from self.at(self._to_come.pop())

    def take(self, index: int, reply: Reply | None) -> None:
        if self._to_come[-1:] == [index]:
            self._to_come.pop()

    def is_downlink(self, index: int) -> bool:
        return False

    def most_in(self, slots: int) -> int:
        """The most grants that so many slots have."""
        return sum(sorted(map(len, self.schedule.values()))[-slots:])

    def timetable(self, carrier: Carrier) -> Timetable:
        def senders(index: int) -> tuple[Resources, ...]:
            return tuple(each.grant for each in self.at(index) if each.grant)

        used = [index for index in self.schedule if index >= 0 and senders(index)]
        if not used:
            raise InvalidInputError("the schedule has no grant from the recording's first frame on")
        is_numbered = any(tells_slot_number(each) for index in used for each in senders(index))
        return Timetable(carrier, senders, used[0], is_numbered)


class StandingGrants:
    """A schedule that repeats: a new block from each user in each slot. Frames count from 0."""

    is_standing = True

    def __init__(self, cell: Cell, uplink_slots: Collection[int]) -> None:
        self.cell, self._uplink_slots = cell, uplink_slots
        self.downlink_slots: Callable[[], Collection[int]] = tuple  # as far as CRCs have shown
        self.users = users = len(cell.pusch.dmrs_ports)
        self.code = TransportCode(cell.pusch, cell.coding) if cell.coding else None
        coded = self.code.modulations if self.code else None
        self.constellations = read_modulations(cell.options.get("modulation", coded), users)
        if coded and [each.name for each in self.constellations] != coded:
            raise InvalidInputError(
                f"modulation differs from that of mcs, which is {','.join(coded)}; is mcs_table "
                "right?"
            )
        any_coding = Coding((0,) * users, (*range(users),), (1,) * users, (0,) * users)
        stated = (cell.coding or any_coding).grants(cell.pusch)
        self._grants = [read_grant(keys, cell.pusch) for keys in stated]

    def at(self, index: int) -> Sequence[Transmission]:
        frame, number = divmod(index, self.cell.pusch.slots_per_frame)
        if number not in self._uplink_slots:
            return ()
        return [Transmission(frame, each.rnti, each, (each.rnti, 0), True) for each in self._grants]

    def passed_grants(self, index: float) -> Sequence[Transmission]:
        return ()

    def take(self, index: int, reply: Reply | None) -> None:
        """Nothing is ever missed, so nothing need be noted."""

    def is_downlink(self, index: int) -> bool:
        return index % self.cell.pusch.slots_per_frame in self.downlink_slots()

    def most_in(self, slots: int) -> int:
        return slots * self.users

    def timetable(self, carrier: Carrier) -> Timetable:
        pusch, count = self.cell.pusch, carrier.slots_per_frame

        def senders(index: int) -> tuple[Resources, ...]:
            return (pusch,) if index % count in self._uplink_slots else ()

        first = next(filter(senders, range(carrier.slot_number, carrier.slot_number + count)))
        return Timetable(carrier, senders, first, tells_slot_number(pusch))
