"""Whether a DMRS is there, without knowing the channel, the timing or the ports' covers.

Subcarriers one repeat of the cover apart meet nearly the same channel and the same cover, so
their product keeps only the sequence, and a turn that tells the delay.
"""

from dataclasses import replace

import numpy as np

from fewbit_rx.nr.carrier import CELL_IDS
from fewbit_rx.nr.pusch import Pusch
from fewbit_rx.nr.sequences import GROUPS
from fewbit_rx.phy.arrays import Array, inner
from fewbit_rx.phy.frame import Frame
from fewbit_rx.phy.statistics.correlation import TINY

REPEAT = {1: 4, 2: 6}  # subcarriers, by configuration type


def neighbour_products(grid: Array, pusch: Pusch) -> Array:
    """[N, ..., F] to [..., F - repeat], summed over the antennas."""
    repeat = REPEAT[pusch.dmrs_type]
    return np.asarray(inner(grid[..., repeat:], grid[..., :-repeat], 0))


def dmrs_symbols(frame: Frame) -> Array:
    return np.flatnonzero(frame.pilot.any(axis=(0, 2)))


def patterns_by_slot(pusch: Pusch) -> Array:
    """[slots in a frame, DMRS symbols, F - repeat]: the products of each slot's own DMRS."""
    frames = (replace(pusch, slot_number=n).frame() for n in range(pusch.slots_per_frame))
    return np.stack([neighbour_products(f.pilot[:, dmrs_symbols(f)], pusch) for f in frames])


def patterns_by_identity(pusch: Pusch) -> Array:
    """The same for each cell's scrambling identity; with transform precoding, for each group's."""
    identities = np.arange(GROUPS if pusch.transform_precoding else CELL_IDS)
    sequences = pusch.dmrs_sequence(pusch, identities, cdm_group=0)
    sequences = sequences.reshape(len(identities), -1, sequences.shape[-1])
    frame = pusch.frame()
    used = frame.pilot[:, dmrs_symbols(frame)].any(axis=0)
    return neighbour_products((sequences * used)[None], pusch)


def matches(products: Array, patterns: Array) -> Array:
    """Complex [..., H], of products [..., P, F] with patterns [H, P, F]. Chance gives power 1."""
    rows, columns = products.reshape(*products.shape[:-2], -1), patterns.reshape(len(patterns), -1)
    chance = abs(rows) ** 2 @ (abs(columns) ** 2).T
    return np.asarray(rows @ columns.conj().T / np.sqrt(chance + TINY))
