"""Checks of options and plain arrays. Every refusal names the field, what came and what fits."""

import re
from collections.abc import Collection, Iterable

import numpy as np

from fewbit_rx.errors import InvalidInputError, quoted
from fewbit_rx.phy.arrays import Array, from_pairs, to_pairs

LARGEST_VALUE = 1e30  # keeps a cast to float32 finite
_NUMBERS = (int, float, np.number, np.bool_)


def refuse(field: str, problem: str) -> InvalidInputError:
    return InvalidInputError(f"{field} {problem}", field)


def _plain(option: str) -> str:
    return re.sub(r"[-_ ']", "", option.lower())


def choice(field: str, value: object, options: Collection[str]) -> str:
    """The option that `value` names, ignoring case, hyphens and underscores."""
    if isinstance(value, str):
        if value in options:
            return value
        for option in options:
            if _plain(option) == _plain(value[:64]):
                return option
    raise refuse(field, f"is {quoted(value)}; expected one of {', '.join(options)}")


def choices(field: str, value: object, options: Collection[str]) -> set[str]:
    """The options in a comma-separated string or in a list."""
    names = value.split(",", 16) if isinstance(value, str) else value
    chosen = {choice(field, n, options) for n in names} if isinstance(names, Iterable) else set()
    if not chosen:
        raise refuse(field, f"names nothing; expected some of {', '.join(options)}")
    return chosen


def whole_number(field: str, value: object, highest: int) -> int:
    if isinstance(value, _NUMBERS) and value in range(highest + 1):
        return int(value.real)
    raise refuse(field, f"is {quoted(value)}; expected a whole number from 0 to {highest}")


def one_of(field: str, value: object, allowed: Collection[int]) -> int:
    """A whole number, which may come as an array of one."""
    if type(value) is int and value in allowed:
        return value
    array = numeric_array(field, value)
    number = array.item() if array.size == 1 and array.dtype.kind in "iuf" else None
    if number is not None and number % 1 == 0 and int(number) in allowed:
        return int(number)
    expected = " or ".join(map(str, allowed)) if len(allowed) <= 4 else None
    if isinstance(allowed, range) and not expected:
        expected = f"a whole number from {allowed[0]} to {allowed[-1]}"
    shown = quoted(array.item()) if array.size == 1 else "an array"
    raise refuse(field, f"is {shown}; expected {expected}")


def integers(field: str, value: object) -> Array:
    """int64 [L], from one number, a row or column of them, or comma-separated text."""
    if isinstance(value, str):
        try:
            value = [float(part) for part in value.strip("[] ").split(",")]
        except ValueError:
            raise refuse(field, f"is {quoted(value)}; expected numbers, such as 0,1,2") from None
    array = numeric_array(field, value)
    if array.size != max(array.shape, default=1):
        raise refuse(field, f"has shape {list(array.shape)}; expected a list of numbers")
    if array.dtype.kind in "bc" or (array % 1).any() or abs(array.astype(float)).max() > 2**31:
        raise refuse(field, "holds other values than whole numbers of a usual size")
    return array.astype(np.int64).ravel()


def numeric_array(field: str, value: object, finite: bool = True) -> Array:
    """A rectangular, non-empty array of numbers."""
    if value is None:
        raise refuse(field, "is missing")
    try:
        array = np.asarray(value)
    except (ValueError, TypeError) as error:
        raise refuse(field, "is ragged or too deep: its rows must all have one length") from error
    if array.dtype.kind not in "biufc":
        held = "text" if array.dtype.kind in "US" else "nulls, objects or oversized integers"
        raise refuse(field, f"holds {held}; expected finite numbers only (JSON has no NaN)")
    if array.size == 0:
        raise refuse(field, f"is empty, with shape {list(array.shape)}")
    if finite and array.dtype.kind in "fc":
        parts = [array.real, array.imag] if array.dtype.kind == "c" else [array]
        if len(parts) == 2 and array.flags.c_contiguous:
            parts = [to_pairs(array)]  # a view, and much faster to scan than two strided ones
        reductions = (np.minimum.reduce, np.maximum.reduce)
        for extreme in [float(reduce(part, None)) for part in parts for reduce in reductions]:
            if not abs(extreme) < LARGEST_VALUE:
                kind = "an absurdly large value" if np.isfinite(extreme) else "NaN or infinity"
                raise refuse(field, f"holds {kind}; expected finite numbers")
    return array


def complex_array(field: str, value: object, axes: str) -> Array:
    """complex64 with the named axes, from complex values or a trailing axis of 2."""
    array, rank = numeric_array(field, value), len(axes.split(","))
    if array.dtype.kind == "c" and array.ndim == rank:
        return _aligned(np.ascontiguousarray(array, dtype=np.complex64))
    if array.dtype.kind != "c" and array.ndim == rank + 1 and array.shape[-1] == 2:
        return _aligned(from_pairs(array))
    kind = "complex" if array.dtype.kind == "c" else "real"
    raise refuse(
        field, f"is {kind} {list(array.shape)}; expected complex [{axes}] or real [{axes}, 2]"
    )


def _aligned(array: Array) -> Array:
    """A view into a request's body may start at any byte."""
    return array if array.flags.aligned else array.copy()


def per_block(field: str, value: object, blocks: int) -> Array:
    """float64: a scalar, or [B] with one value a block."""
    if isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e9:
        return np.array(value, np.float64)
    array = numeric_array(field, value)
    if array.dtype.kind in "bc":
        raise refuse(field, f"is {array.dtype}; expected a real number")
    if array.size == 1 and array.shape != (blocks,):
        array = array.reshape(())
    if array.shape not in ((), (blocks,)):
        raise refuse(
            field, f"has shape {list(array.shape)}; expected a number, or one a block: [{blocks}]"
        )
    return array.astype(np.float64)
