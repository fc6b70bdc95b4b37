"""Fields that are declared once, for their checks, the HTTP schema and the cell file alike."""

import difflib
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import MISSING, Field, field, fields
from functools import cache, lru_cache, wraps
from typing import Any, TypeVar, TypeVarTuple, cast

import numpy as np

from fewbit_rx.errors import InvalidInputError, quoted
from fewbit_rx.runtime.inputs.checks import choice, integers, one_of, per_block, refuse

TRUTHS = {"true": True, "false": False, "1": True, "0": False, "1.0": True, "0.0": False}
KEPT_READINGS = 128  # of each kind. The largest, a grant with control information, takes 0.4 MB
MOST_PORTS = 12  # the longest list among the fields
PLAIN = frozenset({bool, int, float, str, type(None)})

TEXTS, REALS, LISTS = ((kind, kind | None) for kind in (str, float, tuple[int, ...]))

Read = TypeVar("Read")
Context = TypeVarTuple("Context")


def declare(description: str, allowed: Collection[Any] = (), default: object = MISSING) -> Any:
    """A dataclass field. A default of None is one that follows from other fields."""
    return field(default=default, metadata={"description": description, "allowed": allowed})


def read_fields(kind: type[Read], values: Mapping[str, object]) -> Read:
    """The dataclass `kind`, with each field checked by itself. None stands for the default."""
    declared, defaults, required = _declarations(cast(Hashable, kind))
    for name in values.keys() - declared.keys():
        close = difflib.get_close_matches(str(name)[:40].lower(), declared, 1)
        advice = f"did you mean {close[0]}?" if close else f"expected {', '.join(declared)}"
        raise InvalidInputError(f"{quoted(name)} is not a field; {advice}", str(name))
    found = {n: _read(declared[n], value) for n, value in values.items() if value is not None}
    for name in required:
        if name not in found:
            _read(declared[name], None)  # which says that it is missing
    return _made(kind, defaults | found)


def changed(read: Read, **changes: object) -> Read:
    """As `dataclasses.replace`, for a class whose instances hold nothing but their fields."""
    return _made(type(read), vars(read) | changes)


def _made(kind: type[Read], values: dict[str, Any]) -> Read:
    """A frozen class sets its fields one by one, which takes as long as decoding a small grant."""
    made = object.__new__(kind)
    vars(made).update(values)
    return made


@cache
def _declarations(kind: Any) -> tuple[dict[str, "Field[Any]"], dict[str, Any], list[str]]:
    """Its fields, their defaults, and the names of those that have none."""
    declared = {each.name: each for each in fields(kind)}
    defaults = {name: own.default for name, own in declared.items() if own.default is not MISSING}
    return declared, defaults, [name for name in declared if name not in defaults]


def _read(declared: "Field[Any]", value: object) -> object:
    name, allowed = declared.name, declared.metadata["allowed"]
    if type(value) is int and value in allowed:
        return value
    if declared.type is bool:
        return truth(name, value)
    if declared.type in TEXTS:
        return choice(name, value, allowed)
    if declared.type in REALS:
        return float(per_block(name, value, 1).item())
    if declared.type in LISTS:
        is_plain = type(value) is tuple and {*map(type, value)} == {int}
        return value if is_plain else tuple(integers(name, value).tolist())
    if declared.type == int | tuple[int, ...]:
        if len(numbers := [one_of(name, each, allowed) for each in integers(name, value)]) > 2:
            raise refuse(name, f"has {len(numbers)} values; expected one, or a pair")
        return tuple(numbers) if len({*numbers}) > 1 else numbers[0]
    return one_of(name, value, allowed)


def truth(name: str, value: object) -> bool:
    text = str(value.item() if isinstance(value, np.ndarray) and value.size == 1 else value)
    if text.lower() not in TRUTHS:
        raise refuse(name, f"is {quoted(value)}; expected true or false")
    return TRUTHS[text.lower()]


def kept_if_plain(
    read: Callable[[Mapping[str, object], *Context], Read],
) -> Callable[[Mapping[str, object], *Context], Read]:
    """Keep what `read` makes of fields that are plain values, since a cell's fields recur."""

    @lru_cache(KEPT_READINGS)
    def kept(stated: tuple[tuple[str, object, type], ...], *context: *Context) -> Read:
        return read({name: value for name, value, _ in stated}, *context)

    @wraps(read)
    def reading(values: Mapping[str, object], *context: *Context) -> Read:
        stated = []
        for name, value in values.items():
            if type(value) not in PLAIN:
                value = _as_plain(value)
                if value is NotImplemented:
                    return read(values, *context)
            stated.append((name, value, type(value)))  # True and 1 would be one key to the cache
        return kept(tuple(stated), *context)

    return reading


def _as_plain(value: object) -> object:
    """A plain value or a short tuple of whole numbers that means the same, or NotImplemented."""
    if isinstance(value, (np.generic, np.ndarray)) and value.ndim == 0:
        value = value.tolist()
    if isinstance(value, (list, tuple)) and len(value) <= MOST_PORTS:
        return tuple(value) if {*map(type, value)} <= {int} else NotImplemented
    return value if type(value) in PLAIN else NotImplemented
