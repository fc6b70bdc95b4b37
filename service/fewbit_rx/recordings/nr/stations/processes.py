"""Which block each of a base station's grants carries, from its sizes and its verdicts."""

from dataclasses import dataclass
from typing import NamedTuple

from fewbit_rx.recordings.nr.stations.records import Noted

PROCESSES = 32  # of a user
ROUND_TRIP = range(4, 200)  # slots after which a retransmission comes
MOST_USERS = 4096  # that are remembered; each random access takes a new RNTI


@dataclass
class _Block:
    size: int | None
    base_graph: int | None
    index: int  # of the slot in which it was last sent
    is_open: bool  # whether the base station may still want it


class Placed(NamedTuple):
    harq_id: int
    is_new: bool
    base_graph: int | None  # that of its first transmission, where it repeats one


class Processes:
    """A grant that may repeat a block is taken to. The receiver then finds out whether it does."""

    def __init__(self) -> None:
        self._users: dict[object, dict[int, _Block]] = {}  # the one that was heard last is last

    def place(self, user: object, index: int, noted: Noted) -> Placed:
        blocks = self._users[user] = self._users.pop(user, {})
        if len(self._users) > MOST_USERS:
            del self._users[next(iter(self._users))]
        keys = noted.keys or {}
        size, graph = keys.get("tb_size"), keys.get("base_graph")
        number = noted.harq_id
        if number is None or number not in range(PROCESSES):
            number = _likeliest(blocks, index, None if noted.new_data else size)
        last = blocks.get(number)
        if last and (size not in (None, last.size) or graph not in (None, last.base_graph)):
            last = None
        is_new = noted.new_data
        if is_new is None:
            is_new = not (keys.get("rv") or (last and last.is_open))
        if is_new or not last:
            is_new, last = is_new or number in blocks, _Block(size, graph, index, True)
        last.index, last.is_open, blocks[number] = index, not noted.gnb_crc_ok, last
        return Placed(number, is_new, last.base_graph)

    def sized(self, user: object, number: int, size: int, base_graph: int) -> None:
        block = self._users[user][number]
        block.size, block.base_graph = size, base_graph


def _likeliest(blocks: dict[int, _Block], index: int, size: int | None) -> int:
    """srsRAN logs no process. A retransmission is that of the oldest open block of its size."""
    waiting = [n for n, b in blocks.items() if b.is_open and index - b.index < ROUND_TRIP.stop]
    due = [n for n in waiting if blocks[n].size == size and index - blocks[n].index in ROUND_TRIP]
    if size and due:
        return min(due, key=lambda number: blocks[number].index)
    is_taken = {*waiting, *(number for number, block in blocks.items() if block.index == index)}
    free = (number for number in range(PROCESSES) if number not in is_taken)
    return next(free, min(blocks, key=lambda number: blocks[number].index, default=0))
