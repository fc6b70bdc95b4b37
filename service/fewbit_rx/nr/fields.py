"""Fields that are declared once, for their checks, the HTTP schema and the cell file alike."""

import difflib
from collections.abc import Collection, Mapping
from dataclasses import MISSING, Field, field, fields
from typing import Any

import numpy as np

from fewbit_rx.errors import InvalidInputError, quoted
from fewbit_rx.runtime.inputs.checks import choice, integers, one_of, per_block, refuse

TRUTHS = {"true": True, "false": False, "1": True, "0": False, "1.0": True, "0.0": False}


def declare(description: str, allowed: Collection[Any] = (), default: object = MISSING) -> Any:
    """A dataclass field. A default of None is one that follows from other fields."""
    return field(default=default, metadata={"description": description, "allowed": allowed})


def read_fields(kind: Any, values: Mapping[str, object]) -> dict[str, Any]:
    """Each field of the dataclass `kind`, checked by itself. None stands for the default."""
    declared = {each.name: each for each in fields(kind)}
    for name in values.keys() - declared.keys():
        close = difflib.get_close_matches(str(name)[:40].lower(), declared, 1)
        advice = f"did you mean {close[0]}?" if close else f"expected {', '.join(declared)}"
        raise InvalidInputError(f"{quoted(name)} is not a field; {advice}", str(name))
    return {name: _read(each, values.get(name)) for name, each in declared.items()}


def _read(declared: "Field[Any]", value: object) -> object:
    name, allowed = declared.name, declared.metadata["allowed"]
    if value is None and declared.default is not MISSING:
        return declared.default
    if declared.type is bool:
        return truth(name, value)
    if declared.type is str:
        return choice(name, value, allowed)
    if declared.type is float:
        return float(per_block(name, value, 1).item())
    if declared.type == tuple[int, ...]:
        return tuple(integers(name, value).tolist())
    return one_of(name, value, allowed)


def truth(name: str, value: object) -> bool:
    text = str(value.item() if isinstance(value, np.ndarray) and value.size == 1 else value)
    if text.lower() not in TRUTHS:
        raise refuse(name, f"is {quoted(value)}; expected true or false")
    return TRUTHS[text.lower()]
