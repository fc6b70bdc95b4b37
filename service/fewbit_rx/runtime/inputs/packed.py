"""Samples that come as packed bytes, and the choice between them and plain ones."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fewbit_rx.errors import quoted
from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.packing import CODE_WIDTH, packed_size, unpack_codes
from fewbit_rx.runtime.inputs.checks import numeric_array, refuse
from fewbit_rx.runtime.inputs.codes import Codes, contiguous_rows
from fewbit_rx.runtime.inputs.samples import ENCODINGS, ENOUGH_TO_JUDGE, Samples

PACKED = "packed"
ALL_ENCODINGS = (*ENCODINGS, PACKED)
LINEAR = "linear"  # samples from an ADC too fine to matter
WIDEBAND_ENCODINGS = (*ALL_ENCODINGS, LINEAR)
FEWEST_TO_JUDGE_PADDING = 8  # antenna rows


@dataclass(frozen=True)
class PackedSamples(Samples):
    """`values` are uint8 [B, N, bytes]."""

    length: int

    @property
    def times(self) -> int:
        return self.length

    def checked(self, encoding: str, bits: int, step: Callable[[], Array | None]) -> Codes:
        codes = Codes(self.values, self.length, bits, CODE_WIDTH[bits])
        if bits < 3:  # every byte is valid
            return codes
        used = int(np.bitwise_or.reduce(self.values, axis=None))
        depth = (used if bits > 4 else (used | used >> 4) & 15).bit_length()
        if depth > bits:
            raise refuse(
                self.field,
                f"holds codes above {2**bits - 1}, but the ADC has {bits} bits. Each code goes in "
                f"the low bits of its {'half ' * (bits < 4)}byte; {depth}-bit codes need "
                f"{self.remedy}",
            )
        if self.mid_rise and 0 < depth < bits and codes.size >= ENOUGH_TO_JUDGE:
            raise refuse(
                self.field,
                f"spans only the negative half of a {bits}-bit ADC: these look like "
                f"{depth}-bit codes, which need {self.remedy}",
            )
        return codes


def read_data(field: str, value: object, encoding: str, bits: int, times: object) -> Samples:
    """Data samples. `times` is the caller's field of that name, or None."""
    if encoding != PACKED:
        samples = Samples.read(field, value)
        check_times(times, samples)
        return samples
    rows, batched = read_bytes(field, value)
    per_byte = 4 // CODE_WIDTH[bits]
    most = rows.shape[2] * per_byte
    if times is None:
        _check_unpadded(field, rows, bits, most)
        return PackedSamples(field, rows, batched, most)
    length, fewest = _whole(times), most - per_byte + 1
    if not fewest <= length <= most:
        held = f"{fewest} to {most}" if per_byte > 1 else most
        raise refuse(
            "times",
            f"is {length}, but {field} has {rows.shape[2]} bytes an antenna, which hold {held} "
            f"symbol times of this model's {bits}-bit codes",
        )
    return check_padding(PackedSamples(field, rows, batched, length), bits)


def read_training(field: str, value: object, encoding: str, bits: int, length: int) -> Samples:
    """The samples of a pilot of `length` symbol times."""
    if encoding != PACKED:
        return Samples.read(field, value)
    rows, batched = read_bytes(field, value)
    if rows.shape[2] != (size := packed_size(length, CODE_WIDTH[bits])):
        raise refuse(
            field,
            f"has {rows.shape[2]} bytes an antenna; expected {size}, for the pilot's {length} "
            f"symbol times of {bits}-bit codes. Is it the model and pilot that the users sent?",
        )
    return check_padding(PackedSamples(field, rows, batched, length), bits)


def check_times(times: object, samples: Samples) -> None:
    if times is not None and _whole(times) != samples.times:
        raise refuse(
            "times", f"is {_whole(times)}, but {samples.field} has {samples.times} symbol times"
        )


def _whole(times: object) -> int:
    array = numeric_array("times", times)
    if array.size != 1 or array.dtype.kind in "bc" or array.item() % 1:
        shown = quoted(array.item()) if array.size == 1 else "an array"
        raise refuse("times", f"is {shown}; expected a whole number of symbol times")
    return int(array.item())


def read_bytes(field: str, value: object) -> tuple[Array, bool]:
    array = numeric_array(field, value)
    if array.ndim not in (2, 3) or array.dtype.kind in "bc":
        plain = array.dtype.kind == "c" or array.shape[3:] == (2,)
        raise refuse(
            field,
            f"is {array.dtype.name} {list(array.shape)}; encoding=packed expects bytes "
            f"[B, N, ⌈2Tw/8⌉], with or without B{'. These do not look packed' * plain}",
        )
    if array.dtype != np.uint8:
        low, high = array.min(), array.max()
        if low < 0 or high > 255 or (array.dtype.kind == "f" and (array % 1).any()):
            raise refuse(
                field,
                f"holds values from {low:.4g} to {high:.4g}; encoding=packed expects whole "
                "numbers from 0 to 255",
            )
        array = array.astype(np.uint8)
    return contiguous_rows(array if array.ndim == 3 else array[None]), array.ndim == 3


def check_padding(samples: PackedSamples, bits: int) -> PackedSamples:
    """Bits beyond the last time mean that the length, or the order of the bits, is not ours."""
    spare = -2 * samples.times * CODE_WIDTH[bits] % 8
    if spare and (samples.values[:, :, -1] & (2**spare - 1)).any():
        raise refuse(
            samples.field,
            f"has bits set after its {samples.times} symbol times; expected zeros there. Is the "
            "length right, and does the most significant bit come first?",
        )
    return samples


def _check_unpadded(field: str, rows: Array, bits: int, most: int) -> None:
    """Padding would be detected as further symbols. It shows as zeros that come only at the end."""
    width = CODE_WIDTH[bits]
    if width == 4 or rows[:, :, 0].size < FEWEST_TO_JUDGE_PADDING:
        return
    if (rows[:, :, -1] & (4**width - 1)).any():
        return
    anywhere = np.bitwise_or.reduce(rows, axis=(0, 1))
    filled = unpack_codes(anywhere, bits, most).max(axis=1) > 0
    length = int(filled.sum())
    if most - length < 4 // width and filled[:length].all():
        raise refuse(
            "times",
            f"is missing, and {field} ends in what looks like padding. Send times={length}, or "
            f"times={most} if those zeros are samples",
        )
