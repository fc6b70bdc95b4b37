"""Bad spots in a recording: what an overflow or a failing disk leaves in place of samples."""

from collections.abc import Callable, Sequence

import numpy as np

from fewbit_rx.phy.arrays import Array, is_sample, zeroed

InRange = Callable[[Array], bool]  # whether all these values are codes of the recording's ADC

NOT_FINITE = "it holds NaN, infinity or an absurdly large value"
FILLED = "it is filled with a constant, as after an overflow"
OUT_OF_RANGE = "it holds a value that is no code of the ADC"
CAUSES = (NOT_FINITE, FILLED, OUT_OF_RANGE)
MOST_STRAY_PIECES, MOST_STRAY_VALUES = 1 / 4, 1 / 100  # more is another ADC, and not damage


def damage(values: Array, shortest_fill: int, in_range: InRange | None = None) -> str:
    """Why samples [times, N, 2] cannot be received, or else nothing."""
    if not is_sample(values).all():
        return NOT_FINITE
    if _longest_fill(values) >= min(shortest_fill, max(len(values), 2)):
        return FILLED
    return OUT_OF_RANGE if in_range and not in_range(values) else ""


def _longest_fill(values: Array) -> int:
    """The most consecutive times at which I and Q of every antenna have one and the same value."""
    level = values[:, 0, 0]
    is_flat = (values[:, -1, 1] == level) & (values[:, 0, 1] == level)
    is_flat[is_flat] = (values[is_flat] == level[is_flat, None, None]).all(axis=(1, 2))
    continues = is_flat[1:] & is_flat[:-1] & (level[1:] == level[:-1])
    return int(np.diff(np.flatnonzero(~np.concatenate([[False], continues, [False]]))).max())


def sound_pieces(pieces: Sequence[Array], shortest_fill: int, bits: int | None) -> list[Array]:
    """Those of the pieces [times, N, 2] by which a recording's ADC may be judged.

    If all are damaged, all are kept, so that the damage is what gets reported.
    """
    sound = [piece for piece in pieces if not damage(piece, shortest_fill)]
    if not sound:
        return [zeroed(piece) for piece in pieces]
    if bits is None:
        return sound
    levels, counts = np.unique(np.concatenate(sound), return_counts=True)
    usual = np.argsort(counts)[-(2**bits) :]
    if counts[usual].sum() < (1 - MOST_STRAY_VALUES) * counts.sum():
        return sound
    clean = [piece for piece in sound if np.isin(piece, levels[usual]).all()]
    are_few = len(sound) - len(clean) <= max(1, MOST_STRAY_PIECES * len(sound))
    return clean if clean and are_few else sound
