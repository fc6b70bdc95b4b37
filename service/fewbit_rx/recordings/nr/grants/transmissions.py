"""From a schedule's rows, in time order, to checked grants that know their HARQ process."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

from fewbit_rx.errors import InvalidInputError
from fewbit_rx.nr.coding.codeword import Codeword
from fewbit_rx.nr.grant import Grant
from fewbit_rx.nr.rules import read_grant
from fewbit_rx.recordings.nr.cell_file import CellFile
from fewbit_rx.recordings.nr.grants.columns import IN_PLACE_OF_MCS, TIMING, settled
from fewbit_rx.recordings.nr.pipeline import Transmission
from fewbit_rx.runtime.inputs.checks import refuse
from fewbit_rx.uplink.harq import Process, process_of

SOME_SIZE = {"tb_size": 24}  # with which the rest of a grant can be checked
NO_SIZE = "repeat a block whose size is in no earlier row"
Keys = tuple[tuple[str, Any], ...]  # a row's fields, which rows that differ only in time can share


class GrantReader:
    def __init__(self, cell: CellFile) -> None:
        self._cell, self._carrier = cell, cell.carrier
        self._grant, self._checked = cache(self._read_grant), cache(self._check)
        self._sizes: dict[Process | None, dict[str, int]] = {}  # which retransmissions inherit

    def transmission(self, frame: int, row: dict[str, Any]) -> Transmission:
        row = self._cell.grant_defaults(row.get("rnti")) | row
        process, is_new = process_of(row)
        if "mcs" in row:  # a table may well list what follows from it too
            row = {name: value for name, value in row.items() if name not in IN_PLACE_OF_MCS}
        keys = {name: hashable(v) for name, v in row.items() if name not in (*TIMING, "ndi")}
        some = self._grant(tuple((keys | SOME_SIZE if process else keys).items()))
        if some.mcs is not None and some.scheme.rate is None and row.get("new_data") is None:
            # A reserved MCS marks a retransmission, if there is any sign of a block before it.
            is_new = is_new is not False and not (process in self._sizes or "tb_size" in keys)
        # Where the DMRS positions are left out, only the receiver learns the first size.
        is_sized = some.dmrs_additional_position is not None or some.scheme.rate is None
        inherited = self._sizes.get(process, {}) if is_new is False and is_sized else {}
        if keys.get("tb_size") in (None, inherited.get("tb_size")):
            keys = inherited | keys
        try:
            grant, self._sizes[process] = self._checked(tuple(keys.items()), is_new is not False)
        except InvalidInputError as error:
            if is_new is not False or some.scheme.rate or error.field not in ("mcs", "base_graph"):
                raise
            # A log may start between a block's first transmission and its next.
            return Transmission(frame, some.rnti, None, process, is_new, NO_SIZE)
        return Transmission(frame, grant.rnti, grant, process, is_new)

    def _check(self, keys: Keys, is_new: bool) -> tuple[Grant, dict[str, int]]:
        grant = self._grant(keys)
        if is_new and grant.tb_size and grant.scheme.rate:
            _check_unit(grant)
        if not (sent := Codeword(grant).multiplex.transmission):
            return grant, {}
        return grant, {
            "tb_size": sent.segmentation.size,
            "base_graph": sent.segmentation.base_graph,
        }

    def _read_grant(self, stated: Keys) -> Grant:
        grant = read_grant(settled(dict(stated), self._carrier.first_crb), self._carrier)
        return replace(grant, dmrs_symbols=None)  # rows that mean the same give the same grant


def _check_unit(grant: Grant) -> None:
    """Programs disagree on whether a block's size counts bits or bytes."""
    due = Codeword(replace(grant, tb_size=None, base_graph=None)).tb_size
    if grant.tb_size in (8 * due, due // 8):
        raise refuse(
            "tb_size",
            f"comes to {grant.tb_size} bits, where the MCS gives {due}; a column tb_size counts "
            "bits, and TBSize or tbs bytes",
        )


def read_ndi(rows: Sequence[Keys]) -> list[bool | None]:
    """Whether each row, in time order, is a new block by its `ndi`.

    A DCI toggles it for each new block, and some logs set it for each. Most new blocks have
    redundancy version 0 and most others do not, so the reading that agrees more with that is taken.
    """
    readings: list[tuple[bool | None, bool | None]] = []  # as a flag, and as a toggle
    lead, last = 0, dict[object, bool]()
    for row in map(dict, rows):
        process, is_first = (row.get("rnti"), row.get("harq_id")), not row.get("rv")
        if "ndi" not in row or "new_data" in row:
            readings.append((row.get("new_data"),) * 2)
            continue
        has_toggled = last[process] != row["ndi"] if process in last else is_first
        last[process] = row["ndi"]
        readings.append((row["ndi"], has_toggled))
        lead += (row["ndi"] == is_first) - (has_toggled == is_first)
    if not lead and any(flag != toggle for flag, toggle in readings):
        raise refuse("ndi", "may be set or toggled for a new block; state new_data in its place")
    return [flag if lead > 0 else toggle for flag, toggle in readings]


def hashable(value: object) -> object:
    if isinstance(value, list):
        return tuple(map(hashable, value))
    return str(value) if isinstance(value, dict) else value
