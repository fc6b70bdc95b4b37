"""The samples of an NR recording that is a file of arrays."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fewbit_rx.errors import InvalidInputError, quoted
from fewbit_rx.phy.arrays import Array, to_pairs
from fewbit_rx.phy.packing import CODE_WIDTH, unpack_codes
from fewbit_rx.recordings.readers.arrays import by_antenna, load_variable
from fewbit_rx.recordings.readers.layout import Layout
from fewbit_rx.runtime.inputs.checks import numeric_array
from fewbit_rx.runtime.inputs.packed import read_bytes


def read_rows(paths: Sequence[Path], layout: Layout, packed_bits: int | None) -> Array:
    """[B, N, S, 2]. packed_bits is the ADC's, where the samples are packed."""
    if layout.dtype:
        raise InvalidInputError(f"{paths[0]} holds arrays; --dtype is for streams")
    arrays = [numeric_array("y", load_variable(p, "y", layout.struct), finite=False) for p in paths]
    y = arrays[0] if len(arrays) == 1 else by_antenna(arrays, "y")
    if packed_bits:
        rows = read_bytes("y", y)[0]
        y = unpack_codes(rows, packed_bits, rows.shape[2] * 4 // CODE_WIDTH[packed_bits])
    y = _arranged(y, layout)
    if layout.antennas not in (None, y.shape[1]):
        raise InvalidInputError(f"--antennas is {layout.antennas}, but y has {y.shape[1]}")
    return y


def _arranged(y: Array, layout: Layout) -> Array:
    """[B, N, S, 2]. The samples' axis is the longest, and the slots' lies furthest from it."""
    shape, pairs = list(y.shape), not np.iscomplexobj(y)
    letters = ("BNTQ" if pairs else "BNT")[-y.ndim :]
    order = (layout.axes or "").upper().replace("S", "T")
    if layout.axes is None and "N" in letters and len(letters) == y.ndim:
        order = _likely_order(shape, letters, layout.antennas)
    if "N" not in order or len(order) != y.ndim or sorted(order) != sorted(letters):
        given = f"--axes is {quoted(layout.axes)}" if layout.axes else "its axes are not clear"
        raise InvalidInputError(
            f"y is {'real' if pairs else 'complex'} {shape}, and {given}; give --axes as some "
            f"order of {letters} (slots, antennas, times{', I and Q' * pairs})"
        )
    y = y.transpose([order.index(letter) for letter in letters])
    y = y if pairs else to_pairs(y)
    if y.shape[-1] != 2:
        raise InvalidInputError(
            f"y is real {shape}; expected complex values, or an axis of I and Q"
        )
    return y if y.ndim == 4 else y[None]


def _likely_order(shape: list[int], letters: str, antennas: int | None) -> str:
    order = dict.fromkeys(range(len(shape)), "")
    order[times := int(np.argmax(shape))] = "T"
    if "Q" in letters:
        twos = [axis for axis in order if shape[axis] == 2]
        if not twos or (len(twos) > 1 and twos[-1] != len(shape) - 1):
            return ""
        order[twos[-1]] = "Q"
    free = sorted((axis for axis in order if not order[axis]), key=lambda a: abs(a - times))
    if len(free) == 2:
        sized = [axis for axis in free if shape[axis] == antennas]
        if len(sized) == 1:
            free.sort(key=lambda axis: axis not in sized)
        elif min(free) < times < max(free):
            return ""
    order |= dict(zip(free, "NB", strict=False))
    return "".join(order.values())
