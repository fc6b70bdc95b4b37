"""What a constellation shows of its phase, at each SINR."""

from functools import cache
from typing import NamedTuple

import numpy as np

from fewbit_rx.phy.arrays import TINY, Array
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.phy.equalize import denoise
from fewbit_rx.phy.statistics.harmonics import ring_weights

# Below the first row QPSK shows nothing, and above the last 64-QAM shows nearly all.
SINRS, LOWEST_DB, STEP_DB = 21, -6.0, 1.5
NODES = 64  # of the quadrature over the noise


class PhaseTables(NamedTuple):
    efficiency: Array  # [SINRS]: the Fisher information on the phase, over that of known symbols
    ring_weights: Array  # [SINRS, rings]: see `phy.statistics.harmonics`


@cache
def phase_tables(modulation: str) -> PhaseTables:
    """The score is 2·Im(u·x̂*)/σ². I and Q are independent, so its power needs only one axis.

    >>> phase_tables("qpsk").efficiency[[0, -1]].round(2)
    array([0.01, 1.  ], dtype=float32)
    """
    constellation, sinrs_db = CONSTELLATIONS[modulation], LOWEST_DB + STEP_DB * np.arange(SINRS)
    noise_var = 10 ** (-sinrs_db / 10)
    nodes, weights = np.polynomial.hermite.hermgauss(NODES)
    seen = constellation.levels[:, None] + np.sqrt(noise_var)[:, None, None] * nodes
    mean = denoise(seen.astype("c8"), noise_var[:, None, None], constellation)[0].real
    power, decided, both = (
        np.mean(product @ weights, axis=1) / weights.sum()
        for product in (seen**2, mean**2, seen * mean)
    )
    efficiency = np.clip(4 * (power * decided - both**2) / noise_var, 0, 1)
    rings = [ring_weights(modulation, sinr_db) for sinr_db in sinrs_db]
    return PhaseTables(efficiency.astype("f4"), np.array(rings, "f4"))


def sinr_row(noise_var: Array) -> Array:
    """Where an equalised noise lies among the rows, as a fraction."""
    row = (-10 * np.log10(noise_var + TINY) - LOWEST_DB) / STEP_DB
    return np.asarray(np.clip(row, 0, SINRS - 1.001))
