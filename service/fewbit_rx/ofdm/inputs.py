"""The fields that describe any CP-OFDM frame."""

from collections.abc import Iterable

import numpy as np

from fewbit_rx.errors import quoted
from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.constellations import OFDM_CONSTELLATIONS, Constellation
from fewbit_rx.phy.frame import MAX_FFT_SIZE, Frame
from fewbit_rx.runtime.inputs.checks import (
    choice,
    complex_array,
    integers,
    numeric_array,
    one_of,
    per_block,
    refuse,
)

MAX_USERS, MAX_SYMBOLS = 32, 1024
MOST_DB = 100  # a larger SNR is surely not in decibels
PILOT_POWERS = (1e-3, 1e3)  # of a pilot element, beside data of power 1


def read_frame(
    fft_size: object, cyclic_prefix: object, subcarriers: object, pilot: object, data_mask: object
) -> Frame:
    size = one_of("fft_size", fft_size, range(2, MAX_FFT_SIZE + 1))
    bins, sent = _subcarriers(subcarriers, size), complex_array("pilot", pilot, "K, M, F")
    users, symbols, width = sent.shape
    if width != len(bins) or users > MAX_USERS or symbols > MAX_SYMBOLS:
        raise refuse(
            "pilot",
            f"has shape {list(sent.shape)}; expected [K, M, F], with at most {MAX_USERS} users, "
            f"{MAX_SYMBOLS} symbols, and the F = {len(bins)} of subcarriers",
        )
    mask = _data_mask(data_mask, (symbols, width))
    if len(clashes := np.argwhere((sent != 0) & mask)):
        raise refuse(
            "pilot", f"is not 0 at {clashes[0].tolist()}, where data_mask says that there are data"
        )
    powers = np.sum(abs(sent).astype(float) ** 2, axis=(1, 2))
    powers /= np.maximum(np.count_nonzero(sent, axis=(1, 2)), 1)
    for user, power in enumerate(powers):
        if not PILOT_POWERS[0] <= power <= PILOT_POWERS[1]:
            raise refuse(
                "pilot",
                f"has power {power:.3g} for user {user}; each user needs a pilot, on the scale of "
                "data symbols of power 1",
            )
    return Frame(size, _prefixes(cyclic_prefix, size, symbols), bins, sent, mask)


def _subcarriers(value: object, size: int) -> Array:
    bins = integers("subcarriers", value)
    if len(outside := bins[abs(bins) > size // 2]):
        raise refuse(
            "subcarriers",
            f"has {outside[0]}; expected signed FFT bins, from {-(size // 2)} to {(size - 1) // 2}",
        )
    if (uses := np.bincount(bins % size)).max() > 1:
        raise refuse("subcarriers", f"has bin {bins[bins % size == uses.argmax()][0]} twice")
    return bins


def _data_mask(value: object, shape: tuple[int, int]) -> Array:
    mask = numeric_array("data_mask", value)
    if mask.shape != shape:
        raise refuse(
            "data_mask", f"has shape {list(mask.shape)}; expected the pilot's [M, F], {list(shape)}"
        )
    if ((mask != 0) & (mask != 1)).any():
        raise refuse("data_mask", "holds other values than true and false, or 1 and 0")
    if not mask.any():
        raise refuse("data_mask", "is false everywhere; expected true where the users send data")
    return np.ascontiguousarray(mask != 0)


def _prefixes(value: object, size: int, symbols: int) -> Array:
    prefixes = integers("cyclic_prefix", value)
    if len(prefixes) not in (1, symbols):
        raise refuse(
            "cyclic_prefix",
            f"has {len(prefixes)} lengths; expected one, or one for each of {symbols} symbols",
        )
    if len(outside := prefixes[(prefixes < 0) | (prefixes > size)]):
        raise refuse("cyclic_prefix", f"is {outside[0]}; expected samples, from 0 to fft_size")
    return np.resize(prefixes, symbols)


def read_modulations(value: object, users: int) -> list[Constellation]:
    """One for all users, or one each: comma-separated, or in a list."""
    names = value.split(",", MAX_USERS) if isinstance(value, str) else value
    if not isinstance(names, Iterable):
        raise refuse("modulation", f"is {quoted(value)}; expected a name, or one for each user")
    found = [OFDM_CONSTELLATIONS[choice("modulation", n, OFDM_CONSTELLATIONS)] for n in names]
    if len(found) not in (1, users):
        raise refuse(
            "modulation", f"has {len(found)} names; expected one, or one for each of {users} users"
        )
    return found * (users // len(found))


def read_snrs(value: object, blocks: int) -> list[float | None]:
    """A stated snr_db for each block."""
    if value is None:
        return [None] * blocks
    values = per_block("snr_db", value, blocks)
    if abs(values).max() > MOST_DB:
        raise refuse("snr_db", f"is {values.flat[abs(values).argmax()]:.3g}; expected decibels")
    return list(np.broadcast_to(values, blocks).tolist())
