"""The cyclic redundancy checks of TS 38.212, 5.1."""

from dataclasses import dataclass

import numpy as np

from fewbit_rx.nr.coding.steps import CodingSteps
from fewbit_rx.phy.arrays import Array


@dataclass(frozen=True)
class Crc:
    polynomial: int  # bit n is the coefficient of D^n

    @classmethod
    def with_powers(cls, *powers: int) -> "Crc":
        return cls(sum(1 << power for power in powers))

    @property
    def length(self) -> int:
        return self.polynomial.bit_length() - 1

    def attach(self, steps: CodingSteps, bits: Array) -> Array:
        """Bits [A] to uint8 [A + length]."""
        parity = steps.remainder(_as_bytes(bits), self.polynomial) >> np.arange(self.length)[::-1]
        return np.concatenate([bits, parity & 1]).astype(np.uint8)

    def holds(self, steps: CodingSteps, data: Array) -> bool:
        """For bytes that end in their parity."""
        return steps.remainder(data, self.polynomial) == 0

    def holds_for_bits(self, steps: CodingSteps, bits: Array) -> bool:
        return self.holds(steps, _as_bytes(bits))


def _as_bytes(bits: Array) -> Array:
    """Zeros at the front change no CRC."""
    return np.packbits(np.concatenate([np.zeros(-len(bits) % 8, bool), bits != 0]))


CRC24A = Crc.with_powers(24, 23, 18, 17, 14, 11, 10, 7, 6, 5, 4, 3, 1, 0)
CRC24B = Crc.with_powers(24, 23, 6, 5, 1, 0)
CRC16 = Crc.with_powers(16, 12, 5, 0)
CRC11 = Crc.with_powers(11, 10, 9, 5, 0)
CRC6 = Crc.with_powers(6, 5, 0)
