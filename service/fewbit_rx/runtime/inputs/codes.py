"""Checked ADC codes, in the caller's own memory wherever its layout allows."""

from dataclasses import dataclass

import numpy as np

from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.packing import packed_size, unpack_codes

UNPACKED = 8
PIECE_BYTES = 1 << 17


@dataclass(frozen=True, slots=True)
class Codes:
    """Offset codes [B, N, T, 2], as rows of `width` bits a code."""

    rows: Array  # uint8 [B, N, bytes], contiguous along the last axis
    times: int
    bits: int
    width: int = UNPACKED

    @classmethod
    def of(cls, codes: "Array | Codes", bits: int) -> "Codes":
        """From uint8 [B, N, T, 2]."""
        if isinstance(codes, Codes):
            return codes
        return cls(contiguous_rows(codes.reshape(*codes.shape[:2], -1)), codes.shape[2], bits)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, blocks: slice | Array) -> "Codes":
        return Codes(self.rows[blocks], self.times, self.bits, self.width)

    def during(self, span: slice) -> "Codes":
        """The span starts on a multiple of 4, and so on a byte."""
        start, stop, _ = span.indices(self.times)
        if stop - start == self.times:
            return self
        rows = self.rows[:, :, start * self.width // 4 : packed_size(stop, self.width)]
        return Codes(rows, stop - start, self.bits, self.width)

    @property
    def size(self) -> int:
        return int(self.rows.shape[0] * self.rows.shape[1] * self.times * 2)

    def unpacked(self) -> Array:
        """uint8 [B, N, T, 2]."""
        if self.width == UNPACKED:
            return self.rows.reshape(*self.rows.shape[:2], -1, 2)
        return unpack_codes(self.rows, self.bits, self.times)

    def saturated(self) -> int:
        """How many lie in the two outermost bins: the codes whose bits are all alike."""
        if self.bits == 1:
            return self.size
        lowest_bits = np.uint64((2**64 - 1) // (2**self.width - 1))
        flat, inner = self.rows.ravel(), 0
        for start in range(0, flat.size, PIECE_BYTES):
            piece = flat[start : start + PIECE_BYTES]
            words = (np.pad(piece, (0, -piece.size % 8)) if piece.size % 8 else piece).view("u8")
            unlike = words ^ words >> 1
            for shift in range(2, self.bits):
                unlike |= words ^ words >> shift
            inner += int(np.bitwise_count(unlike & lowest_bits).sum())
        return self.size - inner


def contiguous_rows(rows: Array) -> Array:
    return rows if rows.strides[-1] == 1 else np.ascontiguousarray(rows)
