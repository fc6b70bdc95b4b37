"""From a PUSCH entry of OCUDU's or srsRAN's log to a grant.

At info level an entry has the allocation, the modulation and the size. Debug level adds the rest.
"""

import re
from typing import Any

from fewbit_rx.errors import InvalidInputError
from fewbit_rx.nr.grant import BETAS
from fewbit_rx.nr.numerology import SYMBOLS
from fewbit_rx.nr.rules import dmrs_placements
from fewbit_rx.recordings.nr.grants.columns import HALF_OPEN
from fewbit_rx.recordings.nr.stations import records
from fewbit_rx.recordings.nr.stations.gnb_log import Entry
from fewbit_rx.recordings.nr.stations.records import Noted

TRUTHS = {"true": True, "false": False, "1": True, "0": False}
RESULTS = {"harq_ack_bits": "ack", "csi1_bits": "csi1", "csi2_bits": "csi2"}
SIZE_TABLES = re.compile(r"map=\[([\d, ]*)\]")


def is_detailed(entry: Entry) -> bool:
    return "bwp" in entry


def numbers_in(text: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d{1,9}", text)]


def half_open(text: str) -> range:
    if not (ends := HALF_OPEN.fullmatch(text)):
        raise ValueError(text)
    return range(int(ends[1]), int(ends[2]))


def noted_grant(entry: Entry, first_crb: int) -> Noted | None:
    """None where not even its user can be read."""
    try:
        rnti = int(entry["rnti"], 0)
    except (KeyError, ValueError):
        return None
    noted = Noted(rnti, None, entry["crc"] == "OK" if "crc" in entry else None)
    try:
        process = entry.get("harq_id", entry.get("h_id"))
        new_data = TRUTHS[entry["new_data"]] if "new_data" in entry else None
        noted = noted._replace(harq_id=int(process) if process else None, new_data=new_data)
        if "tbs" in entry and not HALF_OPEN.fullmatch(entry["prb"]):
            return noted._replace(obstacle=records.SCATTERED)
        if entry.get("cp") == "extended":
            return noted._replace(obstacle=records.EXTENDED_PREFIX)
        keys = _summary(entry) | {"rnti": rnti}
        if is_detailed(entry):
            keys |= _details(entry, keys)
            keys["first_prb"] += half_open(entry["bwp"]).start - first_crb
    except (KeyError, ValueError, InvalidInputError):
        return noted._replace(obstacle=records.DAMAGED_ENTRY)
    # CSI part 1 decides the size of part 2, so the log lacks it where the base station lost part 1.
    is_open = len(_part_2_sizes(entry)) > 1 and "2" in entry.get("csi1", "2")
    return noted._replace(keys=keys, obstacle=records.UNSIZED_CONTROL * is_open)


def _summary(entry: Entry) -> dict[str, Any]:
    prbs, symbols = half_open(entry["prb"]), half_open(entry["symb"])
    keys: dict[str, Any] = {"first_prb": prbs.start, "prbs": len(prbs)}
    keys |= {"first_symbol": symbols.start, "symbol_count": len(symbols)}
    keys |= {"modulation": entry["mod"].replace("/", "")}
    if "rv" in entry or not {"ack", "csi1"} & entry.keys():
        _ = entry["crc"]  # it follows the size, which is then whole
        keys |= {"rv": int(entry["rv"]), "tb_size": 8 * int(entry["tbs"])}
    else:
        keys |= {"uci_only": True}
    # The decoded bits are listed, or as many 2s for a message that was lost.
    lengths = {key: sum(map(str.isdigit, entry.get(name, ""))) for key, name in RESULTS.items()}
    return keys | {key: bits for key, bits in lengths.items() if bits}


def _details(entry: Entry, summary: dict[str, Any]) -> dict[str, Any]:
    keys: dict[str, Any] = {
        "dmrs_ports": tuple(range(min(int(entry["nof_layers"]), SYMBOLS))),
        "dmrs_symbols": _dmrs_symbols(
            entry["dmrs_mask"], summary["first_symbol"], summary["symbol_count"]
        ),
        "data_scrambling_id": int(entry["n_id"]),
        "code_rate": float(entry["tcr"]) or None,
    }
    if "n_rs_id" in entry:
        keys |= {"transform_precoding": True, "dmrs_scrambling_id": int(entry["n_rs_id"])}
    else:
        keys |= {"dmrs_scrambling_id": int(entry["n_scr_id"]), "dmrs_type": int(entry["dmrs_type"])}
        keys |= {"n_scid": int(TRUTHS[entry["n_scid"]])}
        keys |= {"cdm_groups_without_data": int(entry["n_cdm_g_wd"])}
    if "tb_size" in summary:
        keys["base_graph"] = int(entry["bg"])
        # The `lbrm` of releases before 24.10 is a buffer's length, which was never limited.
        limit = 8 * sum(numbers_in(entry.get("tbs_lbrm", "")))
        keys |= {"tb_size_lbrm": limit} if limit >= summary["tb_size"] else {}
    lengths = {"harq_ack_bits": int(entry["oack"]), "csi1_bits": int(entry["ocsi1"])}
    if len(sizes := _part_2_sizes(entry)) == 1:
        lengths["csi2_bits"] = sizes.pop()
    if any(lengths.values()):
        factors = [*map(float, entry["betas"].strip("[]").split(",")), float(entry["alpha"])]
        keys |= {k: v for k, v in zip((*BETAS, "uci_scaling"), factors, strict=True) if v} | lengths
    return keys


def _part_2_sizes(entry: Entry) -> set[int]:
    """Those that CSI part 2 may have: each table adds one of its entries."""
    sizes = {sum(numbers_in(entry.get("ocsi2", "")))}
    for table in SIZE_TABLES.findall(entry.get("part2", ""))[:2]:
        sizes = {size + more for size in sizes for more in numbers_in(table)[:16]}
    return sizes


def _dmrs_symbols(mask: str, first_symbol: int, count: int) -> tuple[int, ...]:
    """A set such as {2, 7, 11}, or a bit for each symbol, which releases print from either end."""
    bits = mask.replace(" ", "")
    if len(bits) != SYMBOLS or bits.strip("01"):
        return tuple(numbers_in(mask))
    forwards = tuple(place for place, bit in enumerate(bits) if bit == "1")
    if forwards in dmrs_placements(min(first_symbol, SYMBOLS), min(count, SYMBOLS)):
        return forwards
    return tuple(SYMBOLS - 1 - place for place in reversed(forwards))
