"""What the standard allows a PUSCH's fields to be together."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import product
from typing import Any, TypeVar

from fewbit_rx.errors import InvalidInputError
from fewbit_rx.nr import dmrs
from fewbit_rx.nr.carrier import CARRIER_FIELDS, CELL_IDS, Carrier, check_carrier, usual_fft_size
from fewbit_rx.nr.fields import changed, kept_if_plain, read_fields
from fewbit_rx.nr.grant import BETAS, MOST_LAYERS, Grant
from fewbit_rx.nr.numerology import SYMBOLS
from fewbit_rx.nr.pusch import Pusch
from fewbit_rx.nr.resources import Resources
from fewbit_rx.phy.arrays import is_5_smooth
from fewbit_rx.phy.frame import MAX_FFT_SIZE
from fewbit_rx.runtime.inputs.checks import one_of, refuse

Checked = TypeVar("Checked", bound=Resources)
LARGEST_FACTORS = {name: table[-1] for name, table in BETAS.items()} | {"uci_scaling": 1}
LEAST_RATE = 0.01  # a third of the lowest in any table
DMRS_PLACEMENTS: dict[str, Sequence[object]] = {
    "mapping_type": ("A", "B"),
    "dmrs_type_a_position": (2, 3),
    "dmrs_length": (1, 2),
    "dmrs_additional_position": range(4),
}


def read_carrier(**fields: object) -> Carrier:
    return _carrier(fields)


@kept_if_plain
def _carrier(fields: Mapping[str, object]) -> Carrier:
    carrier = read_fields(Carrier, fields)
    check_carrier(carrier)
    return carrier


def read_grid_carrier(**fields: object) -> Carrier:
    """That of a resource grid, which needs no fft_size."""
    return _grid_carrier(fields)


@kept_if_plain
def _grid_carrier(fields: Mapping[str, object]) -> Carrier:
    if fields.get("fft_size") is None:
        fields = {
            **fields,
            "fft_size": usual_fft_size(_carrier({**fields, "fft_size": MAX_FFT_SIZE})),
        }
    if (carrier := _carrier(fields)).carrier_offset_hz:
        raise refuse("carrier_offset_hz", "is stated, but it can be removed only from samples")
    return carrier


def carrier_of_call(call: Mapping[str, object]) -> Carrier:
    """From all the fields of a call."""
    read = read_carrier if call.get("grid") is None else read_grid_carrier
    return read(**{name: call.get(name) for name in CARRIER_FIELDS})


def read_pusch(**fields: object) -> Pusch:
    """From the fields of `Carrier` and `Resources`."""
    return _pusch(fields)


@kept_if_plain
def _pusch(fields: Mapping[str, object]) -> Pusch:
    pusch = read_fields(Pusch, fields)
    check_carrier(pusch)
    return check_resources(pusch, pusch)


def read_grant(fields: Mapping[str, object], carrier: Carrier) -> Grant:
    """From the fields of `Grant`. A `coding.codeword.Codeword` checks that its bits fit."""
    return check_grant(read_fields(Grant, fields), carrier)


def check_grant(stated: Grant, carrier: Carrier) -> Grant:
    """The same, with its defaults settled. DMRS positions that are left out stay open."""
    settled = _placement(stated) if stated.dmrs_symbols else {}
    if stated.data_scrambling_id is None:
        settled["data_scrambling_id"] = carrier.cell_id
    grant = check_resources(stated, carrier, **settled)
    most = 1 if grant.transform_precoding else MOST_LAYERS
    if grant.layers > most:
        whose = "transform precoding allows" if grant.transform_precoding else "a user has at most"
        raise refuse("dmrs_ports", f"has {grant.layers} ports, one a layer, but {whose} {most}")
    if grant.pi2bpsk and not grant.transform_precoding:
        raise refuse("pi2bpsk", "is true, which needs transform_precoding")
    _check_scheme(grant)
    _check_control(grant)
    return grant


def _placement(stated: Grant) -> dict[str, Any]:
    """The keys that put its DMRS on dmrs_symbols."""
    symbols = tuple(sorted(stated.dmrs_symbols or ()))
    count = stated.symbol_count or SYMBOLS - stated.first_symbol
    if keys := dmrs_placements(stated.first_symbol, count).get(symbols):
        return keys | {"dmrs_symbols": symbols}
    one_of("symbol_count", count, range(1, SYMBOLS - stated.first_symbol + 1))
    raise refuse(
        "dmrs_symbols",
        f"is {list(symbols[:SYMBOLS])}, which no DMRS has on symbols {stated.first_symbol} to "
        f"{stated.first_symbol + count - 1} (TS 38.211, 6.4.1.1.3)",
    )


@cache
def dmrs_placements(first_symbol: int, count: int) -> dict[tuple[int, ...], dict[str, Any]]:
    """The DMRS symbols that an allocation may have, each with the plainest keys that give them."""
    found: dict[tuple[int, ...], dict[str, Any]] = {}
    some = Resources(
        dmrs_ports=(0,), first_symbol=first_symbol, symbol_count=count, cdm_groups_without_data=1
    )
    for values in product(*DMRS_PLACEMENTS.values()):
        keys: dict[str, Any] = dict(zip(DMRS_PLACEMENTS, values, strict=True))
        with suppress(InvalidInputError):
            _check_positions(placed := replace(some, **keys))
            found.setdefault(placed.dmrs_symbol_numbers, keys)
    return found


def _check_scheme(grant: Grant) -> None:
    if grant.mcs is not None:
        for name in ("modulation", "code_rate"):
            if getattr(grant, name) is not None:
                raise refuse(name, "is stated beside mcs, in whose place it stands")
        if grant.scheme.rate is None and (grant.tb_size is None or grant.uci_only):
            raise refuse(
                "mcs",
                f"is {grant.mcs}, which table {grant.mcs_table} keeps for retransmissions; those "
                "need tb_size, and cannot be uci_only",
            )
    elif grant.modulation is None:
        raise refuse("mcs", "is missing; state it, or modulation and tb_size")
    elif grant.code_rate is None and (grant.tb_size is None or grant.uci_only):
        raise refuse("code_rate", "is missing; modulation needs it, or the tb_size of a block")
    elif grant.code_rate is not None and not LEAST_RATE <= grant.code_rate < 1:
        raise refuse("code_rate", f"is {grant.code_rate:g}; expected a share, such as 0.438")
    elif grant.scheme.order == 1 and not grant.transform_precoding:
        raise refuse("modulation", f"is {grant.modulation}, which needs transform_precoding")


def check_resources(stated: Checked, carrier: Carrier, **settled: object) -> Checked:
    """The same, with its defaults settled: it runs to the carrier's and to the slot's end."""
    one_of("first_prb", stated.first_prb, range(carrier.carrier_prbs))
    free_prbs, free_symbols = carrier.carrier_prbs - stated.first_prb, SYMBOLS - stated.first_symbol
    identity = carrier.cell_id if stated.dmrs_scrambling_id is None else stated.dmrs_scrambling_id
    pusch = changed(
        stated,
        prbs=one_of("prbs", stated.prbs or free_prbs, range(1, free_prbs + 1)),
        symbol_count=one_of(
            "symbol_count", stated.symbol_count or free_symbols, range(1, free_symbols + 1)
        ),
        dmrs_scrambling_id=identity,
        **settled,
    )
    groups = range(1, dmrs.CDM_GROUPS[pusch.dmrs_type] + 1)
    one_of("cdm_groups_without_data", pusch.cdm_groups_without_data, groups)
    _check_positions(pusch)
    if pusch.transform_precoding:
        _check_precoding(pusch)
    elif pusch.dmrs_hopping != "neither":
        raise refuse("dmrs_hopping", f"is {pusch.dmrs_hopping}, which needs transform_precoding")
    _check_ports(pusch)
    return pusch


def _check_control(grant: Grant) -> None:
    """TS 38.212, 6.3.2, and TS 38.213, 9.3."""
    if grant.csi2_bits and not grant.csi1_bits:
        raise refuse("csi2_bits", f"is {grant.csi2_bits}, but there is no CSI part 1 before it")
    if grant.uci_only and not any(grant.control_bits):
        raise refuse("uci_only", "is true, but harq_ack_bits and csi1_bits are 0")
    if grant.uci_only and grant.tb_size is not None:
        raise refuse("tb_size", f"is {grant.tb_size}, but uci_only has no transport block")
    for name, most in LARGEST_FACTORS.items():
        if not 0 < (value := getattr(grant, name)) <= most:
            raise refuse(name, f"is {value:g}; expected the factor itself, above 0 and to {most}")


def _check_positions(pusch: Resources) -> None:
    """TS 38.211, 6.4.1.1.3, and TS 38.214, table 6.1.2.1-1."""
    mapping, length, more = (
        pusch.mapping_type,
        pusch.dmrs_length,
        pusch.dmrs_additional_position or 0,
    )
    late = mapping == "A" and pusch.dmrs_type_a_position == 3
    if mapping == "A" and pusch.first_symbol:
        raise refuse("first_symbol", f"is {pusch.first_symbol}, but mapping type A starts at 0")
    if length == 2 and more > 1:
        raise refuse("dmrs_additional_position", f"is {more}, but dmrs_length=2 allows 0 or 1")
    if late and more == 3:
        raise refuse("dmrs_additional_position", "is 3, which needs dmrs_type_a_position=2")
    fewest = min(dmrs.FURTHER_POSITIONS[mapping, length]) + (late and length == 2)
    if pusch.symbol_count < fewest:
        raise refuse(
            "symbol_count",
            f"is {pusch.symbol_count}, but this DMRS needs {fewest} with mapping type {mapping}",
        )
    if (
        pusch.symbol_count == 1
        and pusch.cdm_groups_without_data == dmrs.CDM_GROUPS[pusch.dmrs_type]
    ):
        raise refuse("symbol_count", "is 1, and the DMRS leaves no room for data in that symbol")


def _check_precoding(pusch: Resources) -> None:
    """TS 38.211, 6.3.1.4 and 6.4.1.1.1.2, and TS 38.214, 6.2.2."""
    for field, only in (("dmrs_type", 1), ("cdm_groups_without_data", 2), ("n_scid", 0)):
        if (value := getattr(pusch, field)) != only:
            raise refuse(field, f"is {value}, but transform precoding allows only {only}")
    if pusch.dmrs_r16:
        raise refuse("dmrs_r16", "is true, but it is supported only without transform precoding")
    one_of("dmrs_scrambling_id", pusch.dmrs_scrambling_id, range(CELL_IDS))
    if not is_5_smooth(pusch.prbs):
        raise refuse(
            "prbs", f"is {pusch.prbs}, but transform precoding needs a product of 2s, 3s and 5s"
        )


def _check_ports(pusch: Resources) -> None:
    ports, kind = pusch.dmrs_ports, pusch.dmrs_type
    count = dmrs.port_count(kind, pusch.dmrs_length)
    if outside := [port for port in ports if not 0 <= port < count]:
        raise refuse(
            "dmrs_ports",
            f"has {outside[0]}, but dmrs_type={kind} with dmrs_length={pusch.dmrs_length} has "
            f"ports 0 to {count - 1}",
        )
    if len({*ports}) < len(ports):
        twice = max(range(count), key=ports.count)
        raise refuse("dmrs_ports", f"has port {twice} twice; each layer needs its own")
    groups = [dmrs.cdm_group(kind, port) for port in ports]
    if (last := max(groups)) >= pusch.cdm_groups_without_data:
        raise refuse(
            "cdm_groups_without_data",
            f"is {pusch.cdm_groups_without_data}, which puts data on the DMRS of port "
            f"{ports[groups.index(last)]} in dmrs_ports; expected {last + 1} or more",
        )
