"""From a schedule's rows, in time order, to checked grants that know their HARQ process."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import product
from typing import Any

from fewbit_rx.errors import InvalidInputError
from fewbit_rx.nr.carrier import MOST_CRBS
from fewbit_rx.nr.coding.codeword import Codeword
from fewbit_rx.nr.grant import MOST_LAYERS, Grant
from fewbit_rx.nr.rules import read_grant
from fewbit_rx.recordings.nr.cell_file import CellFile
from fewbit_rx.recordings.nr.grants.columns import TIMING
from fewbit_rx.recordings.nr.pipeline import Transmission
from fewbit_rx.runtime.inputs.checks import one_of, refuse
from fewbit_rx.uplink.harq import Process, process_of

SOME_SIZE = {"tb_size": 24}  # with which the rest of a grant can be checked
DMRS_PLACEMENTS = {
    "mapping_type": ("A", "B"),
    "dmrs_type_a_position": (2, 3),
    "dmrs_length": (1, 2),
    "dmrs_additional_position": range(4),
}
Keys = tuple[tuple[str, Any], ...]  # a row's fields, which rows that differ only in time can share


class GrantReader:
    def __init__(self, cell: CellFile) -> None:
        self._cell, self._carrier = cell, cell.carrier
        self._grant, self._checked = cache(self._read_grant), cache(self._check)
        self._sizes: dict[Process | None, dict[str, int]] = {}  # which retransmissions inherit

    def transmission(self, frame: int, row: dict[str, Any]) -> Transmission:
        row = self._cell.grant_defaults(row.get("rnti")) | row
        process, is_new = process_of(row)
        keys = {name: hashable(v) for name, v in row.items() if name not in (*TIMING, "ndi")}
        some = self._grant(tuple((keys | SOME_SIZE if process else keys).items()))
        if some.scheme.rate is None and row.get("new_data") is None:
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
            return Transmission(frame, some.rnti, None, process, is_new)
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
        """Other programs' fields are put in our terms first."""
        keys = dict(stated)
        if (start := keys.pop("bwp_start", None)) is not None:
            start = one_of("BWPStart", start, range(MOST_CRBS)) - self._carrier.first_crb
            keys["first_prb"] = start + one_of(
                "first_prb", keys.get("first_prb", 0), range(MOST_CRBS)
            )
        if (layers := keys.pop("layers", None)) is not None:
            keys.setdefault(
                "dmrs_ports", (*range(one_of("layers", layers, range(1, MOST_LAYERS + 1))),)
            )
        if (identity := keys.pop("pusch_identity", None)) is not None:
            keys |= {"dmrs_scrambling_id": identity} if keys.get("transform_precoding") else {}
        if (symbols := keys.pop("dmrs_symbols", None)) is None:
            return read_grant(keys, self._carrier)
        for placement in product(*DMRS_PLACEMENTS.values()):
            with suppress(InvalidInputError):
                placed = keys | dict(zip(DMRS_PLACEMENTS, placement, strict=True))
                grant = read_grant(placed, self._carrier)
                if tuple(grant.first_symbol + grant.dmrs_positions.ravel()) == symbols:
                    return grant
        read_grant(keys | {"mapping_type": "B"}, self._carrier)  # the fault may lie elsewhere
        raise refuse(
            "ulDmrsSymbPos", f"has symbols {list(symbols)}, which no DMRS of this grant has"
        )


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
