"""Whether a DMRS is there, without knowing the channel, the timing or the ports' covers.

Subcarriers one repeat of the cover apart meet nearly the same channel and the same cover, so
their product keeps only the sequence, and a turn that tells the delay.
"""

from dataclasses import replace

import numpy as np

from fewbit_rx.nr import dmrs
from fewbit_rx.nr.numerology import PRB
from fewbit_rx.nr.pusch import Pusch
from fewbit_rx.phy.arrays import Array, inner
from fewbit_rx.phy.frame import Frame

REPEAT = {1: 4, 2: 6}  # subcarriers, by configuration type
CELLS = 1008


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
    """The same for each scrambling identity that a cell may have, without transform precoding."""
    frame, first = pusch.frame(), PRB * pusch.first_prb
    symbols = dmrs_symbols(frame)
    index = dmrs.subcarrier_layout(pusch.dmrs_type, first + np.arange(PRB * pusch.prbs))[1]
    scrambling = (np.arange(CELLS)[:, None], pusch.n_scid, index.max() + 1)
    sequences = dmrs.pseudo_random(pusch.slot_number, pusch.first_symbol + symbols, *scrambling)
    used = frame.pilot[:, symbols].any(axis=0)
    return neighbour_products((sequences[..., index] * used)[None], pusch)


def matches(products: Array, patterns: Array) -> Array:
    """Complex [..., H], of products [..., P, F] with patterns [H, P, F]. Chance gives power 1."""
    rows, columns = products.reshape(*products.shape[:-2], -1), patterns.reshape(len(patterns), -1)
    chance = abs(rows) ** 2 @ (abs(columns) ** 2).T
    return np.asarray(rows @ columns.conj().T / np.sqrt(chance + 1e-30))
