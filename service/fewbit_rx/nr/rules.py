"""What the standard allows a PUSCH's fields to be together."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from fewbit_rx.nr import dmrs
from fewbit_rx.nr.carrier import CELL_IDS, Carrier, check_carrier
from fewbit_rx.nr.fields import read_fields
from fewbit_rx.nr.numerology import SYMBOLS
from fewbit_rx.nr.pusch import Pusch
from fewbit_rx.nr.resources import Resources
from fewbit_rx.runtime.inputs.checks import one_of, refuse

Checked = TypeVar("Checked", bound=Resources)


def read_pusch(**fields: object) -> Pusch:
    """From the fields of `Carrier` and `Resources`."""
    pusch = Pusch(**read_fields(Pusch, fields))
    check_carrier(pusch)
    return check_resources(pusch, pusch)


def check_resources(stated: Checked, carrier: Carrier) -> Checked:
    """The same, with its defaults settled: it runs to the carrier's and to the slot's end."""
    one_of("first_prb", stated.first_prb, range(carrier.carrier_prbs))
    free_prbs, free_symbols = carrier.carrier_prbs - stated.first_prb, SYMBOLS - stated.first_symbol
    identity = carrier.cell_id if stated.dmrs_scrambling_id is None else stated.dmrs_scrambling_id
    pusch = replace(
        stated,
        prbs=one_of("prbs", stated.prbs or free_prbs, range(1, free_prbs + 1)),
        symbol_count=one_of(
            "symbol_count", stated.symbol_count or free_symbols, range(1, free_symbols + 1)
        ),
        dmrs_scrambling_id=identity,
    )
    groups = range(1, dmrs.CDM_GROUPS[pusch.dmrs_type] + 1)
    one_of("cdm_groups_without_data", pusch.cdm_groups_without_data, groups)
    _check_positions(pusch)
    if pusch.transform_precoding:
        _check_precoding(pusch)
    _check_ports(pusch)
    return pusch


def is_5_smooth(number: int) -> bool:
    """Whether it is a product of 2s, 3s and 5s."""
    for prime in (2, 3, 5):
        while number % prime == 0:
            number //= prime
    return number == 1


def _check_positions(pusch: Resources) -> None:
    """TS 38.211, 6.4.1.1.3, and TS 38.214, table 6.1.2.1-1."""
    mapping, length, more = pusch.mapping_type, pusch.dmrs_length, pusch.dmrs_additional_position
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
    one_of("dmrs_scrambling_id", pusch.dmrs_scrambling_id, range(CELL_IDS))
    if not is_5_smooth(pusch.prbs):
        raise refuse(
            "prbs", f"is {pusch.prbs}, but transform precoding needs a product of 2s, 3s and 5s"
        )


def _check_ports(pusch: Resources) -> None:
    ports, kind = np.array(pusch.dmrs_ports), pusch.dmrs_type
    count = dmrs.port_count(kind, pusch.dmrs_length)
    if len(outside := ports[(ports < 0) | (ports >= count)]):
        raise refuse(
            "dmrs_ports",
            f"has {outside[0]}, but dmrs_type={kind} with dmrs_length={pusch.dmrs_length} has "
            f"ports 0 to {count - 1}",
        )
    if (uses := np.bincount(ports)).max() > 1:
        raise refuse("dmrs_ports", f"has port {uses.argmax()} twice; each user needs its own")
    if (groups := dmrs.cdm_group(kind, ports)).max() >= pusch.cdm_groups_without_data:
        raise refuse(
            "cdm_groups_without_data",
            f"is {pusch.cdm_groups_without_data}, which puts data on the DMRS of port "
            f"{ports[groups.argmax()]} in dmrs_ports; expected {groups.max() + 1} or more",
        )
