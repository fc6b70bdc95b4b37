"""The arrays that a detection returns, filled slice by slice."""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple, Protocol

import numpy as np

from fewbit_rx.phy.arrays import Array, from_rows
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.runtime.inputs.checks import choice, choices, refuse, whole_number
from fewbit_rx.runtime.manifest import METHODS
from fewbit_rx.runtime.slicing import supervision

OUTPUTS = ("symbols", "bits", "llr")
ALL_OUTPUTS = (*OUTPUTS, "packed_bits", "llr8")
FIGURES = {"sinr_db": "f4", "cfo": "f4", "present": "?"}  # for each flat block and user
FLAT_OUTPUTS = (*ALL_OUTPUTS, *FIGURES)
OFDM_OUTPUTS = (*ALL_OUTPUTS, "sinr_db", "cfo", "h", "equalized", "delay", "snr_db")
# Beside those that always come.
UPLINK_OUTPUTS = (
    *("soft_buffers", "combined", "llr", "equalized", "symbols", "h", "snr_db", "antenna_db"),
)
MAX_ROUNDS = 8
SOFT_OUTPUTS = ("llr", "llr8")
SOFT_METHOD = "p-detnet"
LLR8_STEPS, LLR8_LARGEST = 4, 127  # llr8 counts quarters

Layouts = Mapping[str, tuple[tuple[int, ...], str]]  # the shape and the type of each array


class Soft(NamedTuple):
    """A detector's outputs as real rows. One that gives only symbols lacks the last two."""

    x: Array  # [B, 2K, T]
    x_var: Array | None = None  # [B, 2K, T]
    llr: Array | None = None  # [B, Q/2, 2K, T]


class Figures(Protocol):
    @property
    def sinr(self) -> Array: ...  # [B, K], linear
    @property
    def cfo(self) -> Array: ...  # [B, K]


class SymbolOutputs:
    """The arrays of a reply that hold symbols and bits, for shape (B, K, T)."""

    def __init__(
        self,
        shape: tuple[int, int, int],
        bits_per_symbol: int,
        names: Collection[str],
        llr_positive: object,
        further: Layouts | None = None,
    ) -> None:
        """Those of `further` that are named are held too."""
        self.llr_sign = 1 - 2 * whole_number("llr_positive", llr_positive, 1)
        layouts = {
            "symbols": (shape, "c8"),
            "bits": ((*shape, bits_per_symbol), "u1"),
            "llr": ((*shape, bits_per_symbol), "f4"),
            "packed_bits": ((*shape[:2], -(-shape[2] * bits_per_symbol // 8)), "u1"),
            "llr8": ((*shape, bits_per_symbol), "i1"),
            **(further or {}),
        }
        wanted = {name: layout for name, layout in layouts.items() if name in names}
        self.arrays = allocate(wanted)

    def store_bits(self, blocks: slice | Array, times: slice, llr: Array) -> None:
        """From ln P(0)/P(1), [B, K, T, Q], for times that start on a multiple of 4."""
        arrays, place = self.arrays, np.s_[blocks, :, times]
        if "bits" in arrays:
            arrays["bits"][place] = llr < 0
        if "llr" in arrays:
            arrays["llr"][place] = llr if self.llr_sign > 0 else -llr
        if "llr8" in arrays:
            steps = np.rint(LLR8_STEPS * self.llr_sign * llr)
            arrays["llr8"][place] = steps.clip(-LLR8_LARGEST, LLR8_LARGEST)
        if "packed_bits" in arrays:
            packed = np.packbits(
                (llr < 0).reshape(*llr.shape[:2], math.prod(llr.shape[2:])), axis=2
            )
            first = (times.start or 0) * llr.shape[3] // 8
            arrays["packed_bits"][blocks, :, first : first + packed.shape[2]] = packed


class Outputs(SymbolOutputs):
    """The outputs of a flat call, and the options that choose its detector."""

    def __init__(
        self,
        shape: tuple[int, int, int],
        method: object,
        modulation: object,
        outputs: object,
        llr_positive: object,
        methods: Mapping[str, Collection[str]] = METHODS,
    ) -> None:
        self.method = choice("method", method, methods)
        self.modulation = choice("modulation", modulation, CONSTELLATIONS)
        if self.modulation not in methods[self.method]:
            raise refuse(
                "modulation",
                f"is {self.modulation}, but {self.method} has {', '.join(methods[self.method])}; "
                f"use method={SOFT_METHOD}",
            )
        names = choices("outputs", outputs, FLAT_OUTPUTS)
        self._constellation = CONSTELLATIONS[self.modulation]
        self.times = shape[2]
        per_symbol = self._constellation.bits_per_symbol
        super().__init__(shape, per_symbol, names, llr_positive)
        self.figures = {
            name: np.empty(shape[:2], kind) for name, kind in FIGURES.items() if name in names
        }

    def store_figures(self, blocks: slice | Array, found: Figures, present: Array | bool) -> None:
        if "sinr_db" in self.figures:
            self.figures["sinr_db"][blocks] = 10 * np.log10(found.sinr + 1e-6)
        if "cfo" in self.figures:
            self.figures["cfo"][blocks] = found.cfo
        if "present" in self.figures:
            self.figures["present"][blocks] = present

    def discount(self, blocks: Array, llr_scale: Array, most_sinr: Array) -> None:
        """Scale some blocks' LLRs and limit their SINR, by factors and limits [B, K]."""
        for name in self.arrays.keys() & set(SOFT_OUTPUTS):
            scaled = self.arrays[name][blocks] * llr_scale[..., None, None]
            self.arrays[name][blocks] = np.rint(scaled) if name == "llr8" else scaled
        if (sinr_db := self.figures.get("sinr_db")) is not None:
            sinr_db[blocks] = np.minimum(sinr_db[blocks], 10 * np.log10(most_sinr + 1e-6))

    def store_symbols(self, blocks: Array, times: slice, symbols: Array, llr: Array) -> None:
        """Complex [B, K, T] and LLRs [B, K, T, Q], for times that start on a multiple of 4."""
        if "symbols" in self.arrays:
            self.arrays["symbols"][blocks, :, times] = symbols
        self.store_bits(blocks, times, llr)

    def store(self, blocks: slice, times: slice, soft: Soft, llr_scale: Array | None) -> None:
        """Write one slice, which starts on a multiple of 4 times. The bits are the LLRs' signs."""
        if "symbols" in self.arrays:
            self.arrays["symbols"][blocks, :, times] = from_rows(soft.x)
        if self.arrays.keys() - {"symbols"}:
            rows = self._constellation.margins(soft.x) if soft.llr is None else soft.llr
            if llr_scale is not None:
                rows = rows * llr_scale[:, None, None, None]
            self.store_bits(blocks, times, _interleaved(rows))

    def erase(self, block: int, lost: Array) -> None:
        """Give zeros to one block's `lost` times, bool [T]."""
        for name, array in self.arrays.items():
            if name == "packed_bits":
                array[block] &= np.packbits(np.repeat(~lost, self._constellation.bits_per_symbol))
            else:
                array[block][:, lost] = 0


def allocate(layouts: Layouts) -> dict[str, Array]:
    """Empty arrays of these shapes and types, once a supervising server has admitted their size."""
    if watcher := supervision.get():
        sizes = (math.prod(shape) * np.dtype(kind).itemsize for shape, kind in layouts.values())
        watcher.admit_reply(sum(sizes))
    return {name: np.empty(*layout) for name, layout in layouts.items()}


def _interleaved(rows: Array) -> Array:
    """[B, Q/2, 2K, T] to [B, K, T, Q]; one long copy a bit beats a transposed copy."""
    blocks, depth, real_rows, times = rows.shape
    found = np.empty((blocks, real_rows // 2, times, 2 * depth), np.float32)
    for bit in range(2 * depth):
        found[..., bit] = rows[:, bit // 2, bit % 2 :: 2]
    return found
