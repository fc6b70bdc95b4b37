"""Fields that are declared once, for their checks, the HTTP schema and the cell file alike."""

import difflib
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import MISSING, Field, field, fields
from functools import cache, lru_cache, partial, wraps
from typing import Any, NamedTuple, TypeVar, TypeVarTuple, cast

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


class _Declared(NamedTuple):
    allowed: Collection[Any]
    read: Callable[[str, object], object]  # from the field's name and its value


def declare(description: str, allowed: Collection[Any] = (), default: object = MISSING) -> Any:
    """A dataclass field. A default of None is one that follows from other fields."""
    return field(default=default, metadata={"description": description, "allowed": allowed})


def read_fields(kind: type[Read], values: Mapping[str, object]) -> Read:
    """The dataclass `kind`, with each field checked by itself. None stands for the default."""
    declared, defaults = _declarations(cast(Hashable, kind))
    if not values.keys() <= declared.keys():
        name = next(each for each in values if each not in declared)
        close = difflib.get_close_matches(str(name)[:40].lower(), declared, 1)
        advice = f"did you mean {close[0]}?" if close else f"expected {', '.join(declared)}"
        raise InvalidInputError(f"{quoted(name)} is not a field; {advice}", str(name))
    found = defaults.copy()
    for name, value in values.items():
        own = declared[name]
        if type(value) is int and value in own.allowed:
            found[name] = value
        elif value is not None:
            found[name] = own.read(name, value)
    if len(found) < len(declared):
        name = next(each for each in declared if each not in found)
        declared[name].read(name, None)  # which says that it is missing
    return _made(kind, found)


def changed(read: Read, **changes: object) -> Read:
    """As `dataclasses.replace`, for a class whose instances hold nothing but their fields."""
    return _made(type(read), vars(read) | changes)


def _made(kind: type[Read], values: dict[str, Any]) -> Read:
    """A frozen class sets its fields one by one, which takes as long as decoding a small grant."""
    made = object.__new__(kind)
    object.__setattr__(made, "__dict__", values)
    return made


@cache
def _declarations(kind: Any) -> tuple[dict[str, _Declared], dict[str, Any]]:
    """Its fields, and the defaults of those that have one."""
    declared = {own.name: _Declared(own.metadata["allowed"], _reader(own)) for own in fields(kind)}
    return declared, {own.name: own.default for own in fields(kind) if own.default is not MISSING}


def _reader(declared: "Field[Any]") -> Callable[[str, object], object]:
    allowed = declared.metadata["allowed"]
    if declared.type is bool:
        return truth
    if declared.type in TEXTS:
        return lambda name, value: choice(name, value, allowed)
    if declared.type in REALS:
        return lambda name, value: float(per_block(name, value, 1).item())
    if declared.type in LISTS:
        return _whole_numbers
    if declared.type == int | tuple[int, ...]:
        return partial(_one_or_pair, allowed=allowed)
    return partial(one_of, allowed=allowed)


def _whole_numbers(name: str, value: object) -> object:
    is_plain = type(value) is tuple and {*map(type, value)} == {int}
    return value if is_plain else tuple(integers(name, value).tolist())


def _one_or_pair(name: str, value: object, allowed: Collection[int]) -> object:
    if len(numbers := [one_of(name, each, allowed) for each in integers(name, value)]) > 2:
        raise refuse(name, f"has {len(numbers)} values; expected one, or a pair")
    return tuple(numbers) if len({*numbers}) > 1 else numbers[0]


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
