"""Leaving the damaged blocks out of a flat recording, so that each costs only itself."""

from dataclasses import replace
from typing import Any

import numpy as np

from fewbit_rx.errors import InvalidInputError
from fewbit_rx.phy.arrays import LARGEST_SAMPLE, Array, is_sample
from fewbit_rx.recordings import damage
from fewbit_rx.recordings.flat.batches import BATCH_VALUES
from fewbit_rx.recordings.flat.recording import Recording
from fewbit_rx.recordings.readers.arrays import SAMPLES
from fewbit_rx.runtime.inputs.checks import numeric_array
from fewbit_rx.runtime.slicing import even_slices

SHORTEST_FILL = 16  # symbol times. One QPSK user repeats a symbol so often once in 10⁹ times
JUDGED_BLOCKS, JUDGED_VALUES = 16, 1 << 13  # the values are those of each block
SAMPLED_PLACES, SAMPLED_VALUES = 4, 1 << 17  # the values are those of all places
LISTED = 4


def with_finite_marks(variables: dict[str, Any]) -> dict[str, Any]:
    """An array file's NaNs become a value that passes the checks of shape, and is still damage."""
    marked = dict(variables)
    for name in SAMPLES:
        values = np.asarray(variables[name])
        if not (valid := is_sample(values)).all():
            marked[name] = np.where(valid, values, np.float32(2 * LARGEST_SAMPLE))
    return marked


def sound_values(recording: Recording, bits: int | None) -> Array:
    """A flat sample of the numbers in the recording's undamaged blocks."""
    picked = np.unique(np.linspace(0, recording.blocks - 1, JUDGED_BLOCKS, dtype=int)).tolist()
    blocks = [_blocks(recording, slice(block, block + 1))[0] for block in picked]
    pieces = damage.sound_pieces(
        [b[:: 1 + b.size // JUDGED_VALUES] for b in blocks], SHORTEST_FILL, bits
    )
    return np.concatenate(pieces).ravel()


def without_damage(
    recording: Recording, in_range: damage.InRange | None
) -> tuple[Recording, Array]:
    """The recording of the other blocks, and the numbers that they had."""
    causes: dict[int, str] = {}
    for part in even_slices(0, recording.blocks, BATCH_VALUES // recording.block_values):
        blocks = _blocks(recording, part)
        if damage.damage(blocks.reshape(-1, *blocks.shape[2:]), SHORTEST_FILL, in_range):
            found = (damage.damage(block, SHORTEST_FILL, in_range) for block in blocks)
            causes |= {part.start + number: cause for number, cause in enumerate(found) if cause}
    kept, length = np.delete(np.arange(recording.blocks), [*causes]), blocks.shape[1]
    if not causes:
        return recording, kept
    if not len(kept):
        raise InvalidInputError(f"every block is damaged; of the first, {causes[0]}")

    def read(part: slice) -> tuple[Array, Array]:
        wanted = kept[part]
        runs = np.split(wanted, np.flatnonzero(np.diff(wanted) > 1) + 1)
        y_pilot, y_data = zip(*(recording.read(slice(r[0], r[-1] + 1)) for r in runs), strict=True)
        return np.concatenate(y_pilot), np.concatenate(y_data)

    starts = (
        length * np.arange(recording.blocks) if recording.positions is None else recording.positions
    )
    damaged = [(int(starts[n]), int(starts[n]) + length, cause) for n, cause in causes.items()]
    lost = sorted([*recording.losses(), *damaged])
    warnings = [
        f"the block at symbol time {start} was left out, since {cause}"
        for start, _, cause in damaged[:LISTED]
    ]
    warnings += [f"{len(damaged)} blocks in all were left out; see `lost`"] * (
        len(damaged) > LISTED
    )
    return replace(
        recording,
        blocks=len(kept),
        read=read,
        positions=starts[kept],
        lost=np.array([stretch[:2] for stretch in lost]),
        lost_causes=tuple(cause for _, _, cause in lost),
        warnings=(*recording.warnings, *warnings),
    ), kept


def _blocks(recording: Recording, part: slice) -> Array:
    """[B, times, N, 2]."""
    return np.concatenate(recording.read(part), axis=2).swapaxes(1, 2)


def some_values(recording: Recording) -> Array:
    """A flat sample of the recording's numbers, from all along it."""
    blocks = max(1, SAMPLED_VALUES // SAMPLED_PLACES // recording.block_values)
    parts = even_slices(0, recording.blocks, blocks)
    picked = parts[:: -(-len(parts) // SAMPLED_PLACES)]
    values = [
        y.ravel()[:: 1 + y.size // SAMPLED_VALUES | 1] for p in picked for y in recording.read(p)
    ]
    return numeric_array("the capture", np.concatenate(values))
