"""OCUDU's and srsRAN's dump of received symbols, with the log that indexes it.

The dump has no header. Each slot is complex64 [antennas, 14, subcarriers].
"""

import math
import os
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from fewbit_rx.errors import InvalidInputError, UnreadableError
from fewbit_rx.nr.carrier import MAX_PRBS, Carrier
from fewbit_rx.nr.numerology import PRB, SPACINGS_KHZ, SYMBOLS, slots_per_frame
from fewbit_rx.nr.rules import read_grid_carrier
from fewbit_rx.phy.arrays import Array, all_samples
from fewbit_rx.recordings.nr.cell_file import CellFile
from fewbit_rx.recordings.nr.stations import gnb_entries as entries
from fewbit_rx.recordings.nr.stations import records
from fewbit_rx.recordings.nr.stations.gnb_log import POLL_SECONDS, Entry, GnbLog, LoggedSlot
from fewbit_rx.recordings.nr.stations.records import Noted, Record
from fewbit_rx.recordings.nr.stations.unlogged import Habits, SlotEvidence
from fewbit_rx.runtime.inputs.samples import MAX_ANTENNAS

VALUE = np.dtype("<c8")
IN_PRB = SYMBOLS * PRB  # values of one antenna
JUDGED_SLOTS = 40  # from the first with a grant and a grid; two frames at 30 kHz
WAITED_POLLS = 100  # for a growing dump, whose writer holds back its last few kilobytes
# The widths that only some spacings have (TS 38.101-1 and -2, table 5.3.2-1).
WIDTHS = {
    15: (25, 52, 79, 106, 133, 160, 188, 216, 242, 270),
    30: (11, 24, 38, 51, 65, 78, 92, 106, 119, 133, 162, 189, 217, 245, 273),
    120: (32, 66, 132, 264),
}


class GnbFiles:
    unit = "value"

    def __init__(
        self, dump: BinaryIO, log: Path, cell: CellFile | None, follow: bool = False
    ) -> None:
        self._dump, self._log, self._cell, self._follow = dump, GnbLog(log, follow), cell, follow
        self.length = None if follow else self._values()
        self.mismatch = f"{dump.name} and {log} do not belong together"
        self._slots, self._early = iter(self._log), Counter[int]()
        self._head = self._first_slots()
        stated = cell.carrier_keys if cell else {}
        self.carrier, self._antennas, self._used_antennas = self._judged(stated)
        self._habits = Habits(stated.get("cell_id"))

    @property
    def warnings(self) -> list[str]:
        found = [f"{self._log.unreadable} entries of the log are damaged"] * bool(
            self._log.unreadable
        )
        if self._antennas < self._used_antennas:
            found.append(
                f"the base station had {self._used_antennas} antennas, and the dump holds "
                f"{self._antennas}; for all of them, set phy_rx_symbols_port to all"
            )
        return found

    def __iter__(self) -> Iterator[Record]:
        first, per_frame = self._head[0].frame, self.carrier.slots_per_frame
        for rnti in self._early.elements():
            yield Record(0, first, range(0), self.carrier, None, [Noted(rnti, None, None)])
        for slot in chain(self._head, self._slots):
            if slot.number >= per_frame:
                self._log.unreadable += len(slot.grants)
            elif slot.grants:
                carrier, grid = (
                    self.carrier.later(slot.number - self.carrier.slot_number),
                    self._grid(slot),
                )
                index = (slot.frame - first) * per_frame + slot.number
                grants = list(self._grants(slot.grants, carrier, grid))
                yield Record(index, slot.frame, slot.symbols or range(0), carrier, grid, grants)

    def _first_slots(self) -> list[LoggedSlot]:
        head, has_grids = list[LoggedSlot](), False
        for slot in self._slots:
            has_grids |= slot.symbols is not None
            if head or (slot.grants and slot.symbols):
                head.append(slot)
            else:
                grants = filter(None, (entries.noted_grant(each, 0) for each in slot.grants))
                self._early.update(each.rnti for each in grants)
            if len(head) == JUDGED_SLOTS or (self._follow and head and slot.frame > head[0].frame):
                break
        if head:
            return head
        lack = "no slot that has both a PUSCH line and an RX_SYMBOL line"
        if not has_grids:
            lack = (
                "no RX_SYMBOL line; it needs phy_rx_symbols_filename, and phy_level info or debug"
            )
        raise UnreadableError(f"{self._log.path} has {lack}")

    def _judged(self, stated: dict[str, Any]) -> tuple[Carrier, int, int]:
        """The carrier, and the antennas of the dump and of the base station."""
        size = Counter(len(s.symbols) for s in self._head if s.symbols).most_common(1)[0][0]
        detailed = [each for s in self._head for each in s.grants if entries.is_detailed(each)]
        used = max((len(entries.numbers_in(each.get("ports", ""))) for each in detailed), default=0)
        centres = Counter(n for e in detailed for n in entries.numbers_in(e.get("dc_position", "")))
        prbs = stated.get("carrier_prbs") or _width(size, detailed, used, self._log.path)
        keys = {"carrier_prbs": prbs, "subcarrier_spacing_khz": _spacing(prbs, self._head)}
        carrier = read_grid_carrier(**keys | stated)
        if centres and (centre := centres.most_common(1)[0][0]) < PRB * carrier.carrier_prbs:
            with suppress(InvalidInputError):
                carrier = read_grid_carrier(**keys | {"dc_subcarrier": centre} | stated)
        antennas, rest = divmod(size, IN_PRB * carrier.carrier_prbs)
        if rest or antennas > MAX_ANTENNAS:
            raise InvalidInputError(
                f"in {self._log.path} a slot has {size} values, which no number of antennas has "
                f"on {carrier.carrier_prbs} PRBs; is carrier_prbs right?"
            )
        if (highest := max(s.number for s in self._head if s.symbols)) >= carrier.slots_per_frame:
            raise InvalidInputError(
                f"{self._log.path} has slot number {highest}, which no frame has at "
                f"{carrier.subcarrier_spacing_khz} kHz; is subcarrier_spacing_khz right?"
            )
        return carrier, antennas, used

    def _values(self) -> int:
        return os.fstat(self._dump.fileno()).st_size // VALUE.itemsize

    def _grid(self, slot: LoggedSlot) -> Array | None:
        shape = (self._antennas, SYMBOLS, PRB * self.carrier.carrier_prbs)
        if not slot.symbols or len(slot.symbols) != math.prod(shape) or slot.symbols.start < 0:
            return None
        for _ in range(WAITED_POLLS * self._follow):
            if self._values() >= slot.symbols.stop:
                break
            time.sleep(POLL_SECONDS)
        if self._values() < slot.symbols.stop:
            return None
        self._dump.seek(slot.symbols.start * VALUE.itemsize)
        return np.fromfile(self._dump, VALUE, len(slot.symbols)).reshape(shape)

    def _grants(
        self, logged: Sequence[Entry], carrier: Carrier, grid: Array | None
    ) -> Iterator[Noted]:
        evidence = None
        for entry in logged:
            if not (noted := entries.noted_grant(entry, carrier.first_crb)):
                self._log.unreadable += 1
                continue
            if noted.keys and not entries.is_detailed(entry) and grid is not None:
                evidence = evidence or SlotEvidence(carrier, grid, self._habits)
                noted = self._completed(noted, evidence) if all_samples(grid) else noted
            yield noted

    def _completed(self, noted: Noted, evidence: SlotEvidence) -> Noted:
        assert noted.keys is not None
        stated = self._cell.grant_defaults(noted.rnti) if self._cell else {}
        stated = {name: v for name, v in stated.items() if name not in ("mcs", "mcs_table")}
        keys = evidence.completed(noted.keys, stated)
        # Where the base station has decoded such a block, a failure here is that of a guess.
        is_guessed = any(name.startswith("beta") for name in keys.keys() - stated.keys())
        obstacle = records.UNSIZED_CONTROL * bool(is_guessed and noted.gnb_crc_ok)
        return noted._replace(keys=keys, obstacle=obstacle)


def _width(size: int, detailed: Sequence[Entry], antennas: int, log: Path) -> int:
    """The fewest PRBs that hold every bandwidth part, on the base station's antennas or fewer."""
    if not detailed:
        raise InvalidInputError(
            f"{log} is at info level, so it does not tell the carrier's width; state carrier_prbs "
            "in a --cell file"
        )
    ends = Counter(n for each in detailed for n in entries.numbers_in(each["bwp"])[1:])
    least = max((end for end, count in ends.items() if 4 * count >= len(detailed)), default=1)
    for count in range(max(antennas, 1), 0, -1):
        prbs, rest = divmod(size, IN_PRB * count)
        if not rest and least <= prbs <= MAX_PRBS:
            return prbs
    raise InvalidInputError(
        f"in {log} a slot has {size} values, which do not fit a bandwidth part that ends at PRB "
        f"{least}; state carrier_prbs and first_crb in a --cell file"
    )


def _spacing(prbs: object, slots: Sequence[LoggedSlot]) -> int:
    """No log tells it. It sets the units of the measurements, and hardly matters for a block."""
    highest, frames = max(s.number for s in slots if s.symbols), len({s.frame for s in slots})
    possible = [khz for khz in SPACINGS_KHZ if highest < slots_per_frame(khz)]
    usual = [khz for khz in possible if prbs in WIDTHS.get(khz, ())]
    if len(usual) > 1:  # over several frames, a cell at 30 kHz has a slot in a frame's second half
        return usual[frames == 1]
    return (usual or [khz for khz in possible if khz >= Carrier.subcarrier_spacing_khz])[0]
