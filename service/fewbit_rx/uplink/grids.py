"""Resource grids in place of samples, checked against the carrier that they are said to span."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fewbit_rx.nr.carrier import Carrier
from fewbit_rx.nr.numerology import PRB, SYMBOLS
from fewbit_rx.nr.schedule import ScheduledGrant
from fewbit_rx.ofdm.received import ResourceGrid
from fewbit_rx.phy import block_float
from fewbit_rx.phy.arrays import Array, from_pairs, to_pairs
from fewbit_rx.runtime.inputs.checks import numeric_array, one_of, refuse
from fewbit_rx.runtime.inputs.samples import MAX_ANTENNAS
from fewbit_rx.runtime.slicing import Supervision, supervision

# From so many bits on, the error lies 38 dB below a PRB's power, and the midpoints are as good.
FINE_MANTISSA = 8
SAFE_POWERS = (1e-3, 1e10)  # between which no power that matters overflows, or passes for zero


@dataclass(frozen=True)
class Grids:
    pairs: Array  # real [B, N, 14, F, 2]
    exponents: Array | None  # [B, N, 14, PRBs]
    has_bins: bool  # whether they are coarse enough to matter
    first_bin: int
    is_safe: bool = False  # whether every slot may keep its scale
    bits = None  # of an ADC

    @classmethod
    def read(
        cls, grid: object, mantissa_bits: object, exponents: object, carrier: Carrier
    ) -> "Grids":
        pairs = _shaped(numeric_array("grid", grid, finite=False), carrier.carrier_prbs)
        if not (is_safe := _has_safe_powers(pairs)):
            numeric_array("grid", pairs)
        if mantissa_bits is None and exponents is None:
            return cls(pairs, None, False, carrier.first_bin, is_safe)
        bits = one_of("mantissa_bits", mantissa_bits, block_float.MANTISSA_BITS)
        shifts, due = numeric_array("exponents", exponents), pairs[..., ::PRB, 0].shape
        if shifts.shape != due and (1, *shifts.shape) != due:
            raise refuse(
                "exponents",
                f"has shape {list(shifts.shape)}; expected [B, N, 14, PRBs], {list(due)}",
            )
        _check_whole("exponents", shifts, block_float.EXPONENTS, "")
        signed = range(-(1 << bits - 1), 1 << bits - 1)
        _check_whole("grid", pairs, signed, f", the signed mantissas of {bits} bits")
        return cls(pairs, shifts.reshape(due), bits < FINE_MANTISSA, carrier.first_bin)

    @property
    def shape(self) -> tuple[int, int, int]:
        """B, N, and the complex values of an antenna."""
        return len(self.pairs), self.pairs.shape[1], SYMBOLS * self.pairs.shape[3]

    def decode(self) -> Callable[[int], ResourceGrid]:
        """What reads one slot."""
        (supervision.get() or Supervision()).vectors = self.shape[0] * self.shape[2]
        return self._slot

    def _slot(self, slot: int) -> ResourceGrid:
        pairs = self.pairs[slot]
        if self.exponents is not None:
            widths = block_float.bin_widths(self.exponents[slot]) if self.has_bins else None
            values = block_float.midpoints(pairs, self.exponents[slot])
            return ResourceGrid(values, self.first_bin, widths)
        if not self.is_safe and (peak := max(float(pairs.max()), -float(pairs.min()))):
            pairs = pairs / np.result_type(pairs, "f4").type(peak)
        return ResourceGrid(from_pairs(np.require(pairs, np.float32, ["C", "A"])), self.first_bin)


def _has_safe_powers(pairs: Array) -> bool:
    """That is one pass over the grid, which also rules NaN and infinity out."""
    if pairs.dtype != np.float32:
        return False
    rows = pairs.reshape(len(pairs), -1)
    with np.errstate(all="ignore"):
        powers = (np.vecdot(rows, rows) / rows.shape[1]).tolist()
    return all(SAFE_POWERS[0] < power < SAFE_POWERS[1] for power in powers)


def _shaped(given: Array, prbs: int) -> Array:
    pairs = to_pairs(given) if given.dtype.kind == "c" else given
    if pairs.ndim not in (4, 5) or pairs.shape[-3:] != (SYMBOLS, PRB * prbs, 2):
        raise refuse(
            "grid",
            f"is {'complex' if given.dtype.kind == 'c' else 'real'} {list(given.shape)}; expected "
            f"complex [B, N, {SYMBOLS}, {PRB * prbs}] for {prbs} PRBs, or a last axis of I and Q, "
            "with or without B",
        )
    if pairs.shape[-4] > MAX_ANTENNAS:
        raise refuse("grid", f"has {pairs.shape[-4]} antennas; expected at most {MAX_ANTENNAS}")
    return pairs if pairs.ndim == 5 else pairs[None]


def _check_whole(name: str, values: Array, allowed: range, meaning: str) -> None:
    is_whole = values.dtype.kind in "iu" or (values.dtype.kind == "f" and not (values % 1).any())
    if not (is_whole and allowed[0] <= values.min() and values.max() <= allowed[-1]):
        raise refuse(
            name,
            f"holds values from {values.min():.6g} to {values.max():.6g}; expected whole numbers "
            f"from {allowed[0]} to {allowed[-1]}{meaning}",
        )


def apart(scheduled: Sequence[ScheduledGrant]) -> list[list[ScheduledGrant]]:
    """The groups that share no PRB. In block floating point each has its own level of noise."""
    groups, stop = list[list[ScheduledGrant]](), 0
    for each in sorted(scheduled, key=lambda each: each.codeword.grant.first_prb):
        grant = each.codeword.grant
        if grant.first_prb >= stop:
            groups.append([])
        groups[-1].append(each)
        stop = max(stop, grant.first_prb + grant.prbs)
    return groups
