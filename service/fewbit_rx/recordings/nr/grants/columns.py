"""A schedule's columns, under our own names or those of FAPI (SCF 222) and base stations' logs."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any

from fewbit_rx.errors import InvalidInputError, quoted
from fewbit_rx.nr.carrier import MOST_CRBS
from fewbit_rx.nr.fields import truth
from fewbit_rx.nr.grant import ACK_BETAS, CSI_BETAS, MOST_LAYERS, ORDERS
from fewbit_rx.nr.numerology import SYMBOLS
from fewbit_rx.recordings.nr.cell_file import GRANT
from fewbit_rx.recordings.nr.spelling import is_misspelling, plain_name, typed, unquoted
from fewbit_rx.runtime.inputs.checks import one_of, refuse

Reader = Callable[[str, Any], dict[str, Any]]  # from a column's name and a value to fields

TIMING = ("frame", "slot_number", "harq_id", "new_data")
OWN = (*TIMING, *GRANT)
IN_PLACE_OF_MCS = ("modulation", "code_rate")
MODULATIONS = {order: name for name, order in ORDERS.items()}
FAPI_RATE_UNIT = 10240
KEPT_NAMES = 256  # more than any table has columns
# TS 38.213, tables 9.3-1 and 9.3-2, and the values of `scaling` in TS 38.331.
UCI_SCALINGS = (0.5, 0.65, 0.8, 1)
MCS_TABLES = (1, 2, 3, 1, 3)  # FAPI's last two are those for transform precoding
HALF_OPEN = re.compile(r"\[ *(\d{1,3}) *(?:,|\.\.) *(\d{1,3}) *\)")


def _same(field: str) -> Reader:
    return lambda _, value: {field: typed(field, value)}


def _whole(name: str, value: object, count: int) -> int:
    return one_of(name, typed(name, value), range(count))


def _indexed(field: str, table: Sequence[object]) -> Reader:
    return lambda name, value: {field: table[_whole(name, value, len(table))]}


def _bitmap(field: str, count: int) -> Reader:
    def read(name: str, value: object) -> dict[str, Any]:
        bits = _whole(name, value, 1 << count)
        return {field: tuple(place for place in range(count) if bits >> place & 1) or None}

    return read


def _range(first: str, count: str) -> Reader:
    def read(name: str, value: object) -> dict[str, Any]:
        if not (ends := HALF_OPEN.fullmatch(unquoted(str(value)))):
            raise refuse(name, f"is {quoted(value)}; expected a range such as [0, 9), or {count}")
        return {first: int(ends[1]), count: int(ends[2]) - int(ends[1])}

    return read


def _bytes(name: str, value: object) -> dict[str, Any]:
    return {"tb_size": 8 * _whole(name, value, 1 << 24) or None}


def _modulation(name: str, value: object) -> dict[str, Any]:
    return {"modulation": MODULATIONS[one_of(name, typed(name, value), MODULATIONS)]}


def _code_rate(name: str, value: object) -> dict[str, Any]:
    return {"code_rate": _whole(name, value, FAPI_RATE_UNIT) / FAPI_RATE_UNIT or None}


def _no_hopping(name: str, value: object) -> dict[str, Any]:
    if truth(name, typed("new_data", value)):
        raise refuse(name, "is set, but frequency hopping is not supported")
    return {}


# By their letters and digits alone. `settled` resolves the fields that a grant does not have.
SYNONYMS = {
    "frame": "sfn systemframenumber framenumber",
    "slot_number": "slot slotindex slotidx nslot",
    "rnti": "crnti",
    "mcs": "mcsindex mcsidx imcs",
    "rv": "rvindex rvidx rvid redundancyversion",
    "harq_id": "harqprocessid harqprocess harqpid hid pid hpn",
    "first_prb": "rbstart startrb prbstart startprb firstrb",
    "prbs": "rbsize nbrb nrb nprb numprb numprbs nofprb",
    "first_symbol": "startsymbolindex startsymbol",
    "symbol_count": "nrofsymbols nofsymbols numsymbols symbols",
    "dmrs_ports": "ports",
    "dmrs_scrambling_id": "uldmrsscramblingid scramblingid",
    "data_scrambling_id": "nid",
    "n_scid": "scid",
    "cdm_groups_without_data": "numdmrscdmgrpsnodata",
    "harq_ack_bits": "harqackbitlength oack",
    "csi1_bits": "csipart1bitlength ocsi1",
    "csi2_bits": "csipart2bitlength ocsi2",
    "bwp_start": "bwpstart",
    "layers": "nroflayers noflayers numlayers layers",
    "pusch_identity": "puschidentity",
}
FIELDS = {name: field for field, names in SYNONYMS.items() for name in names.split()}
READERS = {field.replace("_", ""): _same(field) for field in OWN}
READERS |= {name: _same(field) for name, field in FIELDS.items()}
READERS |= {
    "mcstable": _indexed("mcs_table", MCS_TABLES),
    "transformprecoding": _indexed("transform_precoding", (True, False)),
    "dmrsconfigtype": _indexed("dmrs_type", (1, 2)),
    "betaoffsetharqack": _indexed("beta_harq_ack", ACK_BETAS),
    "betaoffsetcsi1": _indexed("beta_csi1", CSI_BETAS),
    "betaoffsetcsi2": _indexed("beta_csi2", CSI_BETAS),
    "alphascaling": _indexed("uci_scaling", UCI_SCALINGS),
    "dmrsports": _bitmap("dmrs_ports", 12),
    "uldmrssymbpos": _bitmap("dmrs_symbols", SYMBOLS),
    "pdubitmap": lambda name, value: {"uci_only": not _whole(name, value, 1 << 16) & 1},
    "prb": _range("first_prb", "prbs"),
    "symb": _range("first_symbol", "symbol_count"),
    "qammodorder": _modulation,
    "targetcoderate": _code_rate,
    "tbsize": _bytes,
    "tbs": _bytes,
    "ndi": lambda name, value: {"ndi": truth(name, typed("new_data", value))},
    "frequencyhopping": _no_hopping,
}
READERS["newdataindicator"] = READERS["ndi"]
BESIDE_MCS = ("modulation", "coderate", "qammodorder", "targetcoderate")  # they add nothing to it


def _reader(name: str) -> Reader | None:
    """Our own spelling has our own meaning: dmrs_ports is a list, and dmrsPorts a bitmap."""
    plain = plain_name(name)
    return _same(plain) if plain in OWN else READERS.get(plain.replace("_", ""))


@lru_cache(KEPT_NAMES)
def is_column(name: str) -> bool:
    return _reader(name) is not None


def row_reader(
    names: Sequence[str], ignore: Callable[[str], None]
) -> Callable[[Sequence[Any]], dict[str, Any]]:
    """What turns the values under these names into fields. Empty ones are left out.

    A synonym yields to a column of our own name. Only a misspelling of a field that has no column
    is refused, since that field would silently get its default.
    """
    own = [plain for name in names if (plain := plain_name(name)) in OWN]
    meant = {FIELDS.get(plain_name(name).replace("_", "")) for name in names}
    spare = BESIDE_MCS if "mcs" in (*own, *meant) else ()
    readers: list[tuple[int, str, Reader]] = []
    for place, name in enumerate(names):
        plain = plain_name(name)
        if plain.replace("_", "") in spare:
            ignore(name)
            continue
        if own.count(plain) > 1:
            raise refuse(plain, "is there twice")
        if (reader := _reader(name)) and FIELDS.get(plain.replace("_", "")) not in own:
            readers.append((place, plain if plain in OWN else quoted(name), reader))
            continue
        for field in () if reader else OWN:
            if field not in (*own, *meant, *IN_PLACE_OF_MCS) and is_misspelling(name, field):
                raise InvalidInputError(f"{quoted(name)} is not a field; did you mean {field}?")
        ignore(name)

    def read(values: Sequence[Any]) -> dict[str, Any]:
        row: dict[str, Any] = {}
        for place, name, reader in readers:
            if (value := values[place]) is None or (isinstance(value, str) and not unquoted(value)):
                continue
            for field, found in reader(name, value).items():
                if found is None:
                    continue
                if field not in row:
                    row[field] = found
                elif row[field] != found:
                    raise refuse(name, f"and another column give different values of {field}")
        return row

    return read


def settled(keys: dict[str, Any], first_crb: int) -> dict[str, Any]:
    """The same keys, with those that only other programs have put in our terms."""
    if (start := keys.pop("bwp_start", None)) is not None:
        start = one_of("BWPStart", start, range(MOST_CRBS)) - first_crb
        keys["first_prb"] = start + one_of("first_prb", keys.get("first_prb", 0), range(MOST_CRBS))
    if (layers := keys.pop("layers", None)) is not None:
        count = one_of("layers", layers, range(1, MOST_LAYERS + 1))
        keys.setdefault("dmrs_ports", (*range(count),))
    if (identity := keys.pop("pusch_identity", None)) is not None:
        keys |= {"dmrs_scrambling_id": identity} if keys.get("transform_precoding") else {}
    return keys


def from_fapi(pdu: Mapping[str, Any], first_crb: int = 0) -> dict[str, Any]:
    """The fields of FAPI's PUSCH PDU, as a grant for `HarqBuffers.uplink`. Others are ignored."""
    names = tuple(filter(is_column, pdu))
    keys = _fapi_reader(names)([pdu[name] for name in names])
    if "ndi" in keys:
        keys["new_data"] = keys.pop("ndi")
    return settled({name: v for name, v in keys.items() if name not in TIMING[:2]}, first_crb)


@lru_cache
def _fapi_reader(names: tuple[str, ...]) -> Callable[[Sequence[Any]], dict[str, Any]]:
    return row_reader(names, lambda _: None)
