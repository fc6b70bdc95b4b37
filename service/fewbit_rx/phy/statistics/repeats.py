"""Runs of symbol times in which no code changes, as a recorder writes after an overflow."""

import numpy as np

from fewbit_rx.phy.arrays import Array

SHORTEST_RUN = 6  # symbol times; two QPSK users repeat themselves so long once in a million


def constant_runs(codes: Array) -> list[slice]:
    """The longest spans of one block [N, T, 2] whose samples are all alike, two or more long.

    >>> constant_runs(np.array([0, 1, 1, 1, 0, 2, 2]).reshape(1, -1, 1))
    [slice(1, 4, None), slice(5, 7, None)]
    """
    repeats = (codes[:, 1:] == codes[:, :-1]).all(axis=(0, 2))
    changes = np.flatnonzero(np.diff(repeats, prepend=False, append=False)).tolist()
    return [slice(start, end + 1) for start, end in zip(changes[::2], changes[1::2], strict=True)]


def has_long_run(codes: Array) -> Array:
    """[B]: whether a block of codes [B, N, T, 2] stays constant for SHORTEST_RUN times."""
    repeats = (codes[:, :, 1:] == codes[:, :, :-1]).all(axis=1).all(axis=2)
    counted = np.pad(repeats.cumsum(axis=1), ((0, 0), (1, 0)))
    needed = SHORTEST_RUN - 1
    return np.asarray((counted[:, needed:] - counted[:, :-needed] == needed).any(axis=1))
