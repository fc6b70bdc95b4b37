"""The arrays that a detection returns, filled slice by slice."""

import math
from collections.abc import Mapping

import numpy as np

from fewbit_rx.phy.arrays import Array, from_rows
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.runtime.checks import choice, choices, refuse, whole_number
from fewbit_rx.runtime.manifest import METHODS
from fewbit_rx.runtime.operators import Soft
from fewbit_rx.runtime.slicing import supervision

OUTPUTS = ("symbols", "bits", "llr")
SOFT_METHOD = "p-detnet"


class Outputs:
    """Checks the options that choose a detector and its outputs, and holds those outputs."""

    def __init__(
        self,
        shape: tuple[int, int, int],
        method: object,
        modulation: object,
        outputs: object,
        llr_positive: object,
    ) -> None:
        """shape: (B, K, T)."""
        self.method = choice("method", method, METHODS)
        self.modulation = choice("modulation", modulation, CONSTELLATIONS)
        if self.modulation not in METHODS[self.method]:
            raise refuse(
                "modulation",
                f"is {self.modulation}, but {self.method} has {', '.join(METHODS[self.method])}; "
                f"use method={SOFT_METHOD}",
            )
        names = choices("outputs", outputs, OUTPUTS)
        if "llr" in names and self.method != SOFT_METHOD:
            raise refuse(
                "outputs", f"asks for llr, which {self.method} lacks; use method={SOFT_METHOD}"
            )
        self._sign = 1 - 2 * whole_number("llr_positive", llr_positive, 1)
        self._constellation = CONSTELLATIONS[self.modulation]
        per_bit = (*shape, self._constellation.bits_per_symbol)
        layouts = {"symbols": (shape, "c8"), "bits": (per_bit, "u1"), "llr": (per_bit, "f4")}
        self.arrays = allocate({name: layouts[name] for name in OUTPUTS if name in names})

    def store(self, blocks: slice, times: slice, soft: Soft, llr_scale: Array | None) -> None:
        """Write one slice. Where there are LLRs, the bits are their signs."""
        part = {name: array[blocks, :, times] for name, array in self.arrays.items()}
        if "symbols" in part:
            part["symbols"][...] = from_rows(soft.x)
        if "bits" in part:
            margins = self._constellation.margins(soft.x) if soft.llr is None else soft.llr
            _interleave(margins < 0, part["bits"])
        if "llr" in part and soft.llr is not None:
            scale = 1 if llr_scale is None else llr_scale[:, None, None, None]
            _interleave(soft.llr * (self._sign * scale), part["llr"])


def allocate(layouts: Mapping[str, tuple[tuple[int, ...], str]]) -> dict[str, Array]:
    """Empty arrays of these shapes and types, once a supervising server has admitted their size."""
    if watcher := supervision.get():
        sizes = (math.prod(shape) * np.dtype(kind).itemsize for shape, kind in layouts.values())
        watcher.admit_reply(sum(sizes))
    return {name: np.empty(*layout) for name, layout in layouts.items()}


def _interleave(rows: Array, out: Array) -> None:
    """[B, Q/2, 2K, T] into [B, K, T, Q]; one long copy a bit beats a transposed copy."""
    for bit in range(out.shape[-1]):
        out[..., bit] = rows[:, bit // 2, bit % 2 :: 2]
