"""From a stream's stretches to its whole blocks, with an account of everything else."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from itertools import pairwise, zip_longest

import numpy as np

from fewbit_rx.errors import InvalidInputError
from fewbit_rx.flat.diagnoses.pilots import rival_pilots
from fewbit_rx.flat.tracking.start import WIDEST_OFFSET
from fewbit_rx.phy.arrays import Array, zeroed
from fewbit_rx.phy.carrier_offset import phasors
from fewbit_rx.recordings.flat.finding import LOCK_PRICE, Finder
from fewbit_rx.recordings.flat.recording import Recording
from fewbit_rx.recordings.readers.streams import Stretch

OPENING_VALUES = 1 << 18
TRIAL_BLOCKS = 12  # in which another hypothesis is looked for
LISTED = 4
OFFSET_GRID = 0.25  # cycles over a pilot, between the offsets that are tried; it costs 0.2 dB
MOST_OFFSETS = 16  # on either side, which is enough for the longest shipped pilot


def locate_blocks(
    stretches: Sequence[Stretch],
    pilot: Array,
    data_symbols: int | None,
    offset: int | None,
    advance: Callable[[int], None] = lambda _: None,
    carrier_offset: float = 0,
) -> Recording:
    """Blocks of the pilot [K, T] and then data. With `offset`, the first stretch is not searched.

    `advance` gets the symbol times as they are passed. The pilot is looked for within the tracking
    loop's reach of `carrier_offset`, in cycles a symbol.
    """
    length = _block_length(pilot.shape[1], data_symbols)
    warnings = [warning for stretch in stretches for warning in stretch.warnings]
    usable = [stretch for stretch in stretches if stretch.times >= length]
    found: list[tuple[Stretch, list[int]]] = []
    if usable:
        pilot = _as_it_arrives(usable[0], _turned(pilot, carrier_offset), length)
    for stretch in usable:
        if stretch is stretches[0] and offset is not None:
            warnings += _check_offset(stretch, pilot, length, offset)
            found.append((stretch, list(range(offset, stretch.times - length + 1, length))))
            advance(stretch.times)
        else:
            found.append((stretch, _whole_blocks(stretch, pilot, length, advance, warnings)))
    if usable and offset is None and not any(starts for _, starts in found):
        found, why = _without_pilot(usable, pilot, length)
        warnings += why
    return _recording(stretches, found, pilot.shape[1], length, offset, warnings)


def _block_length(pilot_length: int, data_symbols: int | None) -> int:
    if data_symbols is None:
        raise InvalidInputError("a stream needs --data-symbols: the data times after each pilot")
    return pilot_length + data_symbols


def _whole_blocks(
    stretch: Stretch, pilot: Array, length: int, advance: Callable[[int], None], warnings: list[str]
) -> list[int]:
    """A block is cut short if the next pilot comes early, or if its end is not its own."""
    finder = Finder(stretch.read, stretch.times, pilot, length)
    starts, whole = finder.starts(advance), []
    spacings = np.diff(starts)
    usual = int(np.median(spacings)) if len(spacings) > 1 else length
    if usual < length and np.mean(spacings == usual) > 0.5:
        raise InvalidInputError(
            f"the pilot comes every {usual} symbol times, so --data-symbols should be at most "
            f"{usual - pilot.shape[1]}"
        )
    for start, following in zip_longest(starts, starts[1:]):
        end = start + length
        doubted = [gap for gap in stretch.doubts if start < gap < end]
        if following == end:
            warnings += [
                f"the timestamps show a gap at symbol time {stretch.position + gap}, though the "
                "next block comes on time; the block around it may be wrong"
                for gap in doubted
            ]
        elif end > (following or stretch.times) or doubted or not finder.ends_well(start):
            continue
        whole.append(start)
    return whole


def _trial_times(stretch: Stretch, length: int) -> int:
    return min(stretch.times, max(TRIAL_BLOCKS * length, OPENING_VALUES // stretch.antennas))


def _trial(stretch: Stretch, pilot: Array, length: int, whiten: bool = False) -> list[int]:
    return Finder(stretch.read, _trial_times(stretch, length), pilot, length, whiten).starts()


def _turned(pilot: Array, offset: float) -> Array:
    return np.asarray(pilot * phasors(np.asarray(offset), np.arange(pilot.shape[1])))


def _as_it_arrives(stretch: Stretch, pilot: Array, length: int) -> Array:
    """The pilot, turned by the carrier offset at which the stream's first ones show best."""
    size, starts = pilot.shape[1], _trial(stretch, pilot, length)
    first, stop = 0, _trial_times(stretch, length) - size + 1
    if starts:  # an offset may have shifted it, but not by more than its own length
        first, stop = max(starts[0] - size, 0), min(starts[0] + size + 1, stop)

    def evidence(offset: float) -> float:
        finder = Finder(stretch.read, stretch.times, _turned(pilot, offset), length)
        return float(finder.evidence(first, stop).max())

    side = min(int(np.ceil(WIDEST_OFFSET * size / OFFSET_GRID)), MOST_OFFSETS)
    nats = {
        offset: evidence(offset) for offset in WIDEST_OFFSET * np.arange(-side, side + 1) / side
    }
    best = max(nats, key=nats.__getitem__)
    return _turned(pilot, best) if nats[best] > nats[0] + LOCK_PRICE else pilot


def _check_offset(stretch: Stretch, pilot: Array, length: int, offset: int) -> list[str]:
    starts = [start for start in _trial(stretch, pilot, length) if start > offset - length]
    if not starts or any((start - offset) % length == 0 for start in starts):
        return []
    return [
        f"start: --offset is {offset}, but the first pilot begins at symbol time {starts[0]}; "
        "leave --offset out"
    ]


def _without_pilot(
    stretches: Sequence[Stretch], pilot: Array, length: int
) -> tuple[list[tuple[Stretch, list[int]]], list[str]]:
    """Look behind a strong interferer, then for other pilots; else take the blocks as they lie."""
    if _trial(stretches[0], pilot, length, whiten=True):
        found = []
        for stretch in stretches:
            starts = Finder(stretch.read, stretch.times, pilot, length, whiten=True).starts()
            pairs = pairwise([*starts, stretch.times])
            found.append((stretch, [start for start, end in pairs if start + length <= end]))
        return found, []
    grid = [(s, list(range(0, s.times - length + 1, length))) for s in stretches]
    if _trial(stretches[0], pilot, length):  # but no block after it is whole
        return [], []
    for warning, rival in rival_pilots(pilot):
        if rival.shape[1] < length and len(_trial(stretches[0], rival, length)) > 1:
            return grid, [warning]
    return grid, [
        "pilot: the pilot does not show in the stream, so its blocks are taken to start at its "
        "first sample. Check --model, --pilot, --dtype and --antennas"
    ]


def _recording(
    stretches: Sequence[Stretch],
    found: list[tuple[Stretch, list[int]]],
    pilot_length: int,
    length: int,
    offset: int | None,
    warnings: list[str],
) -> Recording:
    found = [(stretch, starts) for stretch, starts in found if starts]
    if not found:
        raise InvalidInputError(
            f"the stream has {max(s.times for s in stretches)} consecutive symbol times of "
            f"{stretches[0].antennas} antennas: no whole block of {pilot_length} + "
            f"{length - pilot_length}{f' after --offset {offset}' * (offset is not None)}"
        )
    positions = np.concatenate([stretch.position + np.array(starts) for stretch, starts in found])
    firsts, antennas = [stretch.position for stretch, _ in found], stretches[0].antennas

    def read(part: slice) -> tuple[Array, Array]:
        wanted, pieces = positions[part], []
        owners = np.array([bisect_right(firsts, position) - 1 for position in wanted])
        breaks = np.flatnonzero((np.diff(wanted) != length) | (np.diff(owners) != 0)) + 1
        for run, owner in zip(np.split(wanted, breaks), owners[np.append(0, breaks)], strict=True):
            pieces.append(found[owner][0].read(run[0] - firsts[owner], len(run) * length))
        values = np.concatenate(pieces).reshape(-1, length, antennas, 2).swapaxes(1, 2)
        return values[:, :, :pilot_length], values[:, :, pilot_length:]

    first, last = stretches[0], stretches[-1]
    edges = [first.position + (offset or 0), *np.add.outer(positions, [0, length]).ravel()]
    between = np.reshape([*edges, last.position + last.times], (-1, 2))
    stray, spare = sum(stretch.stray_bytes for stretch in stretches), int(np.diff(between[-1])[0])
    amounts = [f"{spare} symbol times"] * bool(spare) + [f"{stray} bytes"] * bool(stray)
    rest = "a trailing partial block" if spare < length else "what follows the last block"
    leftover = (
        f"{rest} was left out: {' and '.join(amounts)}, where a block has {length} symbol times"
    )
    opening = min(first.times, max(positions[0] - first.position, 0) + 6 * length)
    return Recording(
        len(positions),
        2 * antennas * length,
        read,
        leftover=leftover if amounts else "",
        positions=positions,
        lost=between[between[:, 1] > between[:, 0]],
        warnings=(*warnings, *_account(between[:-1], pilot_length, length)),
        opening=zeroed(first.read(0, min(opening, OPENING_VALUES // antennas))),
    )


def _account(between: Array, pilot_length: int, length: int) -> list[str]:
    """between [B, 2]: the times before each block that are in none."""
    sizes, lines = np.diff(between)[:, 0], []
    if sizes[0] > 0:
        lines.append(f"the first {sizes[0]} symbol times hold no whole block, and were left out")
    gaps = np.flatnonzero(sizes[1:]) + 1
    if len(gaps) > 2 and len(gaps) == len(sizes) - 1 and not np.ptp(sizes[1:]):
        data = length - pilot_length + sizes[1]
        lines.append(
            f"{sizes[1]} symbol times were left out after every block; if they are data, "
            f"--data-symbols should be {data}"
        )
    elif len(gaps):
        places = ", ".join(f"{start} to {end}" for start, end in between[gaps[:LISTED]])
        lines.append(
            f"gap: symbol times {places}{' and more' * (len(gaps) > LISTED)} hold no whole block, "
            f"and were left out ({sizes[1:].sum()} in all). Samples were dropped there, or the "
            "users paused"
        )
    return lines
