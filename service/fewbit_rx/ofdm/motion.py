"""A channel that moves is a polynomial in time (algorithms.md, eq. 2 and 19).

Its terms are orthonormal over a user's symbols, so that the rounds can fit one after another. The
pilots are fitted in modes instead, which are orthonormal over the pilots' own symbols.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fewbit_rx.ofdm.pilot_plan import searches
from fewbit_rx.ofdm.plan import GridPlan
from fewbit_rx.phy.arrays import Array

MOST_TERMS = 4  # over a slot, a cubic misses -35 dB of a Doppler of 4% of the subcarrier spacing
MOST_ROWS = 64  # of all terms together, since the equalizer's work grows as their square
SYMBOLS_A_TERM = 2  # at least, so that half of a frame's freedom is left to measure the noise
# The mean square of a mode over a user's symbols, by which the pilots' noise is raised. The cubic
# through four DMRS has 14; a line through two neighbouring symbols has over 100, and is no use.
WIDEST_EXTRAPOLATION = 25.0
DEGENERATE = 1e-9  # of a power of the time, that is left beside the lower ones
KEPT_PATTERNS = 256


class Modes(NamedTuple):
    """What the P symbols with pilots are fitted with. A layer that lacks a mode has zeros."""

    heeded: Array  # [P]: 1, or 0 for a symbol that is left out
    weights: Array  # [L, modes, P]: the factors on the pilots
    to_terms: Array  # [L, modes, modes]: h's terms are this matrix times the modes' fits


def most_terms(rows: int) -> int:
    return min(MOST_TERMS, max(MOST_ROWS // rows, 1))


def time_basis(plan: GridPlan) -> Array:
    """float32 [L, terms, M]: each term's factor on each symbol. The first is 1."""
    times, count = plan.times.tobytes(), most_terms(plan.shape[0])
    by_user = [_terms(times, own.tobytes(), count) for own in plan.active_symbols]
    basis = np.array(by_user)[plan.users]
    return np.ascontiguousarray(basis[:, : np.count_nonzero(basis.any(axis=(0, 2)))])


def pilot_modes(plan: GridPlan, gains: Array | None = None, heeded: Array | None = None) -> Modes:
    """`gains` [M] are those on each symbol, and `heeded` [P] is false where one is left out."""
    symbols, times = plan.pilot_symbols, plan.times.tobytes()
    heeded = np.ones(len(symbols), bool) if heeded is None else heeded
    counts = np.zeros(plan.pilot_counts.shape)
    counts[:, symbols] = plan.pilot_counts[:, symbols]
    powers = np.ones(plan.shape[1]) if gains is None else gains.astype(float) ** 2
    powers[symbols] *= heeded
    found, basis = {}, plan.derived(time_basis)
    for search in plan.derived(searches):
        # Layers that are told apart over a group of symbols can show no change within it.
        most = len(search.groups)
        for n in search.layers:
            own = (basis[n].tobytes(), counts[n].tobytes(), powers.tobytes())
            found[n] = _modes(times, *own, most)
    weights, to_terms = (np.array([found[n][i] for n in sorted(found)]) for i in range(2))
    count = max(np.count_nonzero(weights.any(axis=(0, 2))), 1)
    parts = (heeded, weights[:, :count, symbols] * heeded, to_terms[:, :count, :count])
    return Modes(*(np.ascontiguousarray(part, np.float32) for part in parts))


def _polynomials(times: Array, weights: Array, count: int) -> Array:
    """[count, M], orthonormal under these weights [M]. Those that they leave open are zeros."""
    weights, found = weights / weights.sum(), np.zeros((count, len(times)))
    lags = (times - weights @ times) / (np.ptp(times) or 1)
    for degree in range(count):
        raw = lags * found[degree - 1] if degree else np.ones(len(times))
        raw -= (found * weights) @ raw @ found
        if (power := weights @ raw**2) < DEGENERATE:
            break
        found[degree] = raw / power**0.5
    return found


@lru_cache(KEPT_PATTERNS)
def _terms(time_bytes: bytes, active_bytes: bytes, count: int) -> Array:
    active = np.frombuffer(active_bytes, bool)
    found = _polynomials(np.frombuffer(time_bytes), active, count)
    found[1:] *= active
    found[max(active.sum() // SYMBOLS_A_TERM, 1) :] = 0
    return found.astype(np.float32)


@lru_cache(KEPT_PATTERNS)
def _modes(
    time_bytes: bytes, basis_bytes: bytes, count_bytes: bytes, power_bytes: bytes, most: int
) -> tuple[Array, Array]:
    """One layer's modes on all symbols, [terms, M], and its terms in each, [terms, terms]."""
    times, counts, powers = map(np.frombuffer, (time_bytes, count_bytes, power_bytes))
    basis = np.frombuffer(basis_bytes, np.float32).reshape(-1, len(times))
    if not (energy := counts @ powers):
        return np.zeros(basis.shape), np.zeros((len(basis), len(basis)))
    modes, is_active = _polynomials(times, counts * powers, len(basis)), basis[1:].any(axis=0)
    to_terms = np.eye(len(basis))
    if is_active.any():
        to_terms = basis[:, is_active] @ modes[:, is_active].T / is_active.sum()
    is_kept = (np.sum(to_terms**2, axis=0) < WIDEST_EXTRAPOLATION) & basis.any(axis=1)
    is_kept = np.logical_and.accumulate(is_kept) & (np.arange(len(basis)) < most)
    # The pilots keep their energy, for which their solvers were made.
    factors = is_kept * (counts.sum() / energy) ** 0.5
    return modes * factors[:, None], to_terms * factors
