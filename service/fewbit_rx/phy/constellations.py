"""Unit-power square QAM with the bit labels of 3GPP TS 38.211, section 5.1."""

from dataclasses import dataclass

import numpy as np

from fewbit_rx.phy.arrays import Array, to_pairs


@dataclass(frozen=True)
class Constellation:
    """A square QAM. Even bits choose the I level and odd bits the Q level, sign first."""

    name: str
    bits_per_axis: int

    @property
    def bits_per_symbol(self) -> int:
        return 2 * self.bits_per_axis

    @property
    def spacing(self) -> float:
        """Δ', the distance between neighbouring levels of one axis."""
        return float(np.sqrt(6 / (4**self.bits_per_axis - 1)))

    @property
    def levels(self) -> Array:
        """The levels of one axis, ascending."""
        count = 1 << self.bits_per_axis
        return (np.arange(count) - (count - 1) / 2) * self.spacing

    def modulate(self, bits: Array) -> Array:
        """Bits [..., Q] to complex64 symbols [...].

        >>> (CONSTELLATIONS["16qam"].modulate(np.array([0, 1, 1, 0])) * 10**0.5).round().item()
        (3-1j)
        """
        signs = 1 - 2 * bits.astype(np.float32)
        sign, position = np.ones_like(signs[..., :2]), np.zeros_like(signs[..., :2])
        for depth in range(self.bits_per_axis):
            sign = sign * signs[..., 2 * depth : 2 * depth + 2] * (-1 if depth else 1)
            position += sign * 2 ** (self.bits_per_axis - 1 - depth)
        return (position * np.float32(self.spacing / 2)).view(np.complex64)[..., 0]

    def margins(self, rows: Array) -> Array:
        """Real [B, M, T] to [B, Q/2, M, T]: each bit's distance from its edge, negative for a 1."""
        margins = [rows]
        for depth in reversed(range(self.bits_per_axis - 1)):
            margins.append(self.spacing * 2**depth - abs(margins[-1]))
        return np.stack(margins, axis=1) if len(margins) > 1 else rows[:, None]

    def decide(self, symbols: Array) -> Array:
        """Complex symbols [...] to the uint8 bits [..., Q] of the nearest point."""
        margins = self.margins(to_pairs(symbols).reshape(-1, 2, 1))
        return (margins < 0).astype(np.uint8).reshape(*symbols.shape, -1)


CONSTELLATIONS = {
    name: Constellation(name, depth) for depth, name in enumerate(("qpsk", "16qam", "64qam"), 1)
}
# The flat receiver's networks end at 64-QAM.
OFDM_CONSTELLATIONS = {**CONSTELLATIONS, "256qam": Constellation("256qam", 4)}
