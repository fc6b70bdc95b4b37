"""The `grants` of a request: which user sends what, in which slot of a batch."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fewbit_rx.errors import InvalidInputError, TooLargeError, quoted
from fewbit_rx.nr.carrier import Carrier
from fewbit_rx.nr.coding.codeword import Codeword
from fewbit_rx.nr.fields import declare, kept_if_plain
from fewbit_rx.nr.grant import Grant
from fewbit_rx.nr.rules import read_grant
from fewbit_rx.runtime.inputs.checks import one_of, refuse
from fewbit_rx.runtime.slicing import check_wanted

SHARED_DMRS = "has port {}, as {} has on the same PRBs and symbols, with the same sequence"
MOST_GRANTS = 2048  # of one call; they are checked within a second


@dataclass(frozen=True, kw_only=True)
class Placement:
    """The one key of a grant that is not about its slot's contents."""

    slot: int = declare("The slot's place in the batch.", range(1 << 31), 0)


class ScheduledGrant(NamedTuple):
    row: int  # among the grants, and of the reply
    codeword: Codeword


def listed_grants(grants: object) -> list[Mapping[str, Any]]:
    """From a list of mappings, or from its JSON text."""
    if isinstance(grants, str):
        try:
            grants = json.loads(grants, object_pairs_hook=_without_repeats)
        except (ValueError, RecursionError) as error:
            raise refuse("grants", f"is text, but not a JSON list: {str(error)[:100]}") from None
    if isinstance(grants, str | bytes) or not isinstance(grants, Sequence) or not grants:
        raise refuse("grants", 'must be a list of one or more, such as [{"rnti": 1, ...}]')
    if len(grants) > MOST_GRANTS:
        raise TooLargeError(
            f"there are {len(grants)} grants, over the limit of {MOST_GRANTS}; send fewer slots "
            "at a time",
            "grants",
        )
    for row, grant in enumerate(grants):
        if not isinstance(grant, (dict, Mapping)):
            raise refuse(f"grants[{row}]", f"is {quoted(grant)}; expected an object of keys")
    return list(grants)


def slot_of(row: int, grant: Mapping[str, Any], slots: int) -> int:
    if grant.get("slot") is None:
        return 0
    try:  # and not `naming`, which would add a tenth to the time of reading a grant
        return one_of("slot", grant["slot"], range(slots))
    except InvalidInputError as error:
        raise _about(row, error) from None


def read_schedule(grants: object, carrier: Carrier, slots: int) -> dict[int, list[ScheduledGrant]]:
    """The grants of each of a batch's slots that has any, in the slots' order."""
    found: dict[int, list[ScheduledGrant]] = {}
    any_slot = carrier.later(-carrier.slot_number)  # a grant means the same in each
    for row, grant in enumerate(listed_grants(grants)):
        check_wanted()
        slot, stated = slot_of(row, grant, slots), dict(grant)
        stated.pop("slot", None)
        try:
            codeword = _codeword(stated, any_slot)
        except InvalidInputError as error:
            raise _about(row, error) from None
        found.setdefault(slot, []).append(ScheduledGrant(row, codeword))
    return dict(sorted(found.items()))


def check_schedule(first: Carrier, schedule: Mapping[int, Sequence[ScheduledGrant]]) -> None:
    """The checks that take time: that control information fits, and that each DMRS differs."""
    for slot, scheduled in schedule.items():
        check_wanted()
        for row, codeword in scheduled:
            if any(codeword.grant.control_bits):
                with naming(row):
                    _ = codeword.multiplex
        grants = [each.codeword.grant for each in scheduled]
        if shared := shared_dmrs(first.later(slot), grants):
            earlier, later, port = shared
            with naming(scheduled[later].row):
                raise refuse(
                    "dmrs_ports", SHARED_DMRS.format(port, f"grants[{scheduled[earlier].row}]")
                )


def shared_dmrs(carrier: Carrier, grants: Sequence[Grant]) -> tuple[int, int, int] | None:
    """Two grants that have the very same DMRS, and its port. No receiver can tell them apart."""
    rivals: dict[tuple[int, int, int], list[tuple[int, int]]] = {}
    for user, grant in enumerate(grants):
        for layer, port in enumerate(grant.dmrs_ports):
            rivals.setdefault((grant.first_prb, grant.prbs, port), []).append((user, layer))
    for (*_, port), layers in rivals.items():
        seen: dict[bytes, int] = {}
        for user, layer in layers if len(layers) > 1 else ():
            # Signs leave out the power, which tells no layers apart. Adding 0 turns -0 into 0.
            pilot = np.sign(grants[user].slot_pilot(carrier)[layer].view(np.float32)) + 0
            if (first := seen.setdefault(pilot.tobytes(), user)) != user:
                return first, user, port
    return None


@contextmanager
def naming(row: int) -> Iterator[None]:
    """Say which grant an error is about."""
    try:
        yield
    except InvalidInputError as error:
        raise _about(row, error) from None


def _about(row: int, error: InvalidInputError) -> InvalidInputError:
    return InvalidInputError(f"in grants[{row}], {error}", f"grants[{row}].{error.field}")


@kept_if_plain
def _codeword(stated: Mapping[str, object], carrier: Carrier) -> Codeword:
    return Codeword(read_grant(stated, carrier))


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, value in pairs:
        if name in found:
            raise ValueError(f"a grant has {quoted(name)} twice")
        found[name] = value
    return found
