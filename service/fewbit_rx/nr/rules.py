"""The fields that describe an NR cell and its PUSCH, checked against what the standard allows."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from fewbit_rx.errors import quoted
from fewbit_rx.nr import dmrs
from fewbit_rx.nr.numerology import FFT_UNIT, PRB, SPACINGS_KHZ, SYMBOLS, slots_per_frame
from fewbit_rx.nr.pusch import Pusch
from fewbit_rx.phy.frame import MAX_FFT_SIZE
from fewbit_rx.runtime.inputs.checks import choice, integers, one_of, per_block, refuse

MAX_PRBS = 275
HIGHEST_CARRIER_HZ = 1e12
LOWEST_CARRIER_HZ = 1e6  # less is surely in another unit
TRUTHS = {"true": True, "false": False, "1": True, "0": False, "1.0": True, "0.0": False}


def read_pusch(
    *,
    carrier_prbs: object = None,
    fft_size: object = None,
    dmrs_ports: object = None,
    subcarrier_spacing_khz: object = 30,
    carrier_hz: object = 0,
    slot_number: object = 0,
    cell_id: object = 1,
    first_prb: object = 0,
    prbs: object = None,
    first_symbol: object = 0,
    symbol_count: object = None,
    mapping_type: object = "A",
    dmrs_type_a_position: object = 2,
    dmrs_type: object = 1,
    dmrs_length: object = 1,
    dmrs_additional_position: object = 0,
    cdm_groups_without_data: object = 2,
    dmrs_scrambling_id: object = None,
    n_scid: object = 0,
    transform_precoding: object = False,
) -> Pusch:
    """The first three are required. An allocation runs to the carrier's and the slot's end."""
    spacing = one_of("subcarrier_spacing_khz", subcarrier_spacing_khz, SPACINGS_KHZ)
    width = one_of("carrier_prbs", carrier_prbs, range(1, MAX_PRBS + 1))
    lowest = one_of("first_prb", first_prb, range(width))
    opening = one_of("first_symbol", first_symbol, range(SYMBOLS))
    cell, kind = one_of("cell_id", cell_id, range(1008)), one_of("dmrs_type", dmrs_type, (1, 2))
    spread = _truth("transform_precoding", transform_precoding)

    def otherwise(default: int, field: str, value: object, allowed: Collection[int]) -> int:
        return default if value is None else one_of(field, value, allowed)

    free_prbs, free_symbols = width - lowest, SYMBOLS - opening
    groups = range(1, dmrs.CDM_GROUPS[kind] + 1)
    identities = range(1008 if spread else 65536)
    pusch = Pusch(
        subcarrier_spacing_khz=spacing,
        carrier_prbs=width,
        fft_size=_fft_size(fft_size, width),
        carrier_hz=_carrier(carrier_hz),
        slot_number=one_of("slot_number", slot_number, range(slots_per_frame(spacing))),
        cell_id=cell,
        first_prb=lowest,
        prbs=otherwise(free_prbs, "prbs", prbs, range(1, free_prbs + 1)),
        first_symbol=opening,
        symbol_count=otherwise(
            free_symbols, "symbol_count", symbol_count, range(1, free_symbols + 1)
        ),
        mapping_type=choice("mapping_type", mapping_type, ("A", "B")),
        dmrs_type_a_position=one_of("dmrs_type_a_position", dmrs_type_a_position, (2, 3)),
        dmrs_type=kind,
        dmrs_length=one_of("dmrs_length", dmrs_length, (1, 2)),
        dmrs_additional_position=one_of(
            "dmrs_additional_position", dmrs_additional_position, range(4)
        ),
        cdm_groups_without_data=one_of("cdm_groups_without_data", cdm_groups_without_data, groups),
        dmrs_scrambling_id=otherwise(cell, "dmrs_scrambling_id", dmrs_scrambling_id, identities),
        n_scid=one_of("n_scid", n_scid, (0, 1)),
        dmrs_ports=(),
        transform_precoding=spread,
    )
    _check_positions(pusch)
    if spread:
        _check_precoding(pusch)
    return replace(pusch, dmrs_ports=_ports(dmrs_ports, pusch))


def _truth(field: str, value: object) -> bool:
    text = str(value.item() if isinstance(value, np.ndarray) and value.size == 1 else value)
    if text.lower() not in TRUTHS:
        raise refuse(field, f"is {quoted(value)}; expected true or false")
    return TRUTHS[text.lower()]


def _fft_size(value: object, prbs: int) -> int:
    size = one_of("fft_size", value, range(1, MAX_FFT_SIZE + 1))
    if size < PRB * prbs:
        raise refuse("fft_size", f"is {size}, too few for {prbs} PRBs of {PRB} subcarriers")
    if size % FFT_UNIT:
        raise refuse(
            "fft_size",
            f"is {size}; expected a multiple of {FFT_UNIT}, for which the cyclic prefixes are "
            "whole samples",
        )
    return size


def _carrier(value: object) -> float:
    hertz = float(per_block("carrier_hz", value, 1).item())
    if hertz and not LOWEST_CARRIER_HZ <= hertz <= HIGHEST_CARRIER_HZ:
        raise refuse("carrier_hz", f"is {hertz:g}; expected hertz, such as 3.5e9, or 0 for none")
    return hertz


def _check_positions(pusch: Pusch) -> None:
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


def _check_precoding(pusch: Pusch) -> None:
    """TS 38.211, 6.3.1.4 and 6.4.1.1.1.2, and TS 38.214, 6.2.2."""
    for field, only in (("dmrs_type", 1), ("cdm_groups_without_data", 2), ("n_scid", 0)):
        if (value := getattr(pusch, field)) != only:
            raise refuse(field, f"is {value}, but transform precoding allows only {only}")
    if 30**8 % pusch.prbs:
        raise refuse(
            "prbs", f"is {pusch.prbs}, but transform precoding needs a product of 2s, 3s and 5s"
        )


def _ports(value: object, pusch: Pusch) -> tuple[int, ...]:
    ports, kind = integers("dmrs_ports", value), pusch.dmrs_type
    count = 2 * dmrs.CDM_GROUPS[kind] * pusch.dmrs_length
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
    return tuple(ports.tolist())
