"""The grants that differ from a stated one in one field, the likeliest first."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from typing import Any, Generic, TypeVar

import numpy as np

from fewbit_rx.errors import InvalidInputError
from fewbit_rx.nr import dmrs
from fewbit_rx.nr.carrier import CARRIER_FIELDS, CELL_IDS, Carrier
from fewbit_rx.nr.grant import BETAS, CONTROL_BITS, Grant
from fewbit_rx.nr.numerology import SYMBOLS
from fewbit_rx.nr.resources import DMRS_IDENTITIES, Resources
from fewbit_rx.nr.rules import DMRS_PLACEMENTS, check_grant, check_resources
from fewbit_rx.nr.sequences import GROUPS
from fewbit_rx.uplink.explain.dmrs_match import DmrsMatch

# A score that chance passes once in 60,000 searches of a thousand sequences, and once in a
# thousand searches of all 65,536.
MATCHED = 18.0
CLEAR_LEAD = 1.05  # over the stated score; one PRB more or less in twenty gives so much
FARTHEST_PRBS = 16  # by which the first PRB or their number may be wrong
MOST_ACK_BITS = 32  # two for each HARQ process of a cell
ALLOWED = {each.name: each.metadata["allowed"] or (False, True) for each in fields(Grant)}
DMRS_FIELDS = (
    *("n_scid", "dmrs_r16", "dmrs_hopping", "transform_precoding", "dmrs_type"),
    *("dmrs_additional_position", "dmrs_length", "dmrs_type_a_position", "mapping_type"),
    *("cdm_groups_without_data", "first_symbol", "symbol_count"),
)
Sender = TypeVar("Sender", bound=Resources)


@dataclass(frozen=True)
class Neighbour(Generic[Sender]):
    carrier: Carrier
    sender: Sender
    field: str = ""  # in which it differs
    value: Any = None

    @property
    def words(self) -> str:
        """As a request would state it."""
        listed = self.value if isinstance(self.value, tuple) else (self.value,)
        return f"{self.field}={','.join(map(_spelled, listed))}"

    def with_each(self, field: str, values: Iterable[Any]) -> Iterator["Neighbour[Sender]"]:
        """Those other values, nearest first, that the standard allows."""
        stated = getattr(self.carrier if field in CARRIER_FIELDS else self.sender, field)
        others = [value for value in values if value != stated]
        if isinstance(stated, int | float):
            others.sort(key=lambda value: abs((value or 0) - stated))
        for value in others:
            with suppress(InvalidInputError):
                yield self._changed(field, value)

    def _changed(self, field: str, value: Any) -> "Neighbour[Sender]":
        carrier, sender, changes = self.carrier, self.sender, {field: value}
        if field in CARRIER_FIELDS:
            carrier, changes = replace(carrier, **changes), {}
        if field == "cell_id":  # the identities that follow it by default
            names = ("dmrs_scrambling_id", "data_scrambling_id")
            changes = {n: value for n in names if getattr(sender, n, None) == self.carrier.cell_id}
        if field == "first_symbol":  # either the allocation's end stays, or else its length
            changes["symbol_count"] = min(sender.symbol_count, SYMBOLS - value)
        check: Any = check_grant if isinstance(sender, Grant) else check_resources
        has_symbols = getattr(sender, "dmrs_symbols", None) is not None
        changes |= {"dmrs_symbols": None} if has_symbols else {}
        changed = check(replace(sender, **changes), carrier)
        if has_symbols and field in DMRS_PLACEMENTS:  # it is named in the caller's own terms
            field, value = "dmrs_symbols", changed.dmrs_symbol_numbers
        return Neighbour(carrier, changed, field, value)


def _spelled(value: object) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)


def by_resources(
    stated: Neighbour[Sender], match: DmrsMatch
) -> list[tuple[float, Neighbour[Sender]]]:
    """Those with another DMRS or place that the samples allow, with their scores, the best first.

    Some fields do not show in the DMRS, so a score may just equal the stated one.
    """
    own, sender = match.score(stated.carrier, stated.sender), stated.sender
    found = [each for name in DMRS_FIELDS for each in stated.with_each(name, ALLOWED[name])]
    for name in ("first_prb", "prbs"):
        near = getattr(sender, name) + np.arange(-FARTHEST_PRBS, FARTHEST_PRBS + 1)
        found += stated.with_each(name, [n for n in near.tolist() if n in ALLOWED[name]])
    ports, count = sender.dmrs_ports, dmrs.port_count(sender.dmrs_type, sender.dmrs_length)
    shifted = [tuple(port + shift for port in ports) for shift in range(-count, count)]
    swapped = [
        (*ports[:i], port, *ports[i + 1 :]) for i in range(len(ports)) for port in range(count)
    ]
    found += stated.with_each("dmrs_ports", dict.fromkeys([*shifted, *swapped, ports[::-1]]))
    if own < MATCHED:
        found += _by_sequence(stated, match)
    scored = [(match.score(each.carrier, each.sender), each) for each in found]
    kept = [(score, each) for score, each in scored if score >= max(own / CLEAR_LEAD, MATCHED / 2)]
    return sorted(kept, key=lambda pair: -pair[0])


def _by_sequence(stated: Neighbour[Sender], match: DmrsMatch) -> Iterator[Neighbour[Sender]]:
    carrier, sender = stated.carrier, stated.sender
    yield from stated.with_each("slot_number", range(carrier.slots_per_frame))
    is_grouped = sender.transform_precoding and sender.dmrs_hopping == "neither"
    scores = match.by_identity(carrier, sender, range(GROUPS if is_grouped else CELL_IDS))
    if not sender.transform_precoding:
        shifts = match.by_first_crb(carrier, sender)
        yield from stated.with_each("first_crb", [int(shifts.argmax())])
    best = int(scores.argmax())
    if sender.dmrs_scrambling_id == carrier.cell_id:
        alike = range(best, CELL_IDS, GROUPS) if is_grouped else [best]
        yield from stated.with_each("cell_id", alike)
    yield from stated.with_each("dmrs_scrambling_id", [best])


def by_any_identity(
    stated: Neighbour[Sender], match: DmrsMatch
) -> list[tuple[float, Neighbour[Sender]]]:
    """The best of the scrambling identities that no cell has, which take long to search."""
    if stated.sender.transform_precoding:
        return []
    others = DMRS_IDENTITIES[CELL_IDS:]
    best = others[match.by_identity(stated.carrier, stated.sender, others).argmax()]
    found = stated.with_each("dmrs_scrambling_id", [best])
    return [(match.score(each.carrier, each.sender), each) for each in found]


def by_coding(stated: Neighbour[Grant]) -> Iterator[Neighbour[Grant]]:
    """Those on the same elements, but for the scrambling's seed, which is solved for."""
    by_mcs = stated.sender.mcs is not None
    scheme = ("mcs_table", "mcs", "pi2bpsk") if by_mcs else ("modulation", "base_graph")
    for name in ("rv", *scheme, "x_overhead"):
        yield from stated.with_each(name, ALLOWED[name])
    yield from stated.with_each("tb_size", [None])
    for (name, table), bits in zip(BETAS.items(), stated.sender.control_bits, strict=True):
        if bits:
            index = getattr(stated.sender, name)  # a configuration gives the index, not the factor
            yield from stated.with_each(name, [b for n, b in enumerate(table) if n == index])
            yield from stated.with_each(name, table)


def by_control(stated: Neighbour[Grant]) -> Iterator[Neighbour[Grant]]:
    """Other lengths of control information, the shortest first. There are thousands."""
    for bits in CONTROL_BITS:
        for name in ("csi1_bits", "harq_ack_bits", "csi2_bits"):
            if name != "harq_ack_bits" or bits <= MOST_ACK_BITS:
                yield from stated.with_each(name, [bits])
