"""What follows from where the pilots lie, before any sample is seen (algorithms.md, eq. 15, 19).

That is which delays they can tell apart, how to search them, and how to fit each layer alone.
"""

from functools import lru_cache
from itertools import count, groupby, pairwise
from typing import NamedTuple

import numpy as np

from fewbit_rx.ofdm.bands import OVERSAMPLING, Band, Basis, prefix_length
from fewbit_rx.ofdm.plan import GridPlan
from fewbit_rx.phy.arrays import TINY, Array, is_5_smooth
from fewbit_rx.runtime.slicing import check_wanted

# The delays that are searched, in prefixes. Other ports' pilots alias from 2.4 prefixes on.
SEARCHED = (-0.9, 1.4)
SYNC_SYMBOLS = 32  # at most so many of the pilots' symbols are searched
COUPLED = 0.25  # the correlation from which two pilots, or two delays, cannot be told apart
EARLY_SHARE = 0.2  # of the delays that sparse pilots can tell apart, those taken to be early
# The assumed profile of delays falls by 1/e over this share of the basis's, and early ones faster.
PROFILE_DECAY, EARLY_DECAY = 0.3, 0.075
ALIASED_POWER = 1e-4  # that of a delay which the pilots cannot tell from a likelier one
FEWEST_WITHOUT_DC = 24  # subcarriers; a narrower grid cannot spare one
KEPT_SOLVERS = 1024  # each takes up to 30 kB


class Search(NamedTuple):
    """For the layers of one allocation, on the band in its middle."""

    layers: list[int]
    rows: slice
    span: slice
    groups: list[list[int]]  # of symbols, within each of which the layers separate
    fft_size: int  # of the transform that gives the taps
    taps: Array  # [A]: its bins that are searched, signed
    period: float  # samples, after which a delay looks like another; it may be infinite


class Solver(NamedTuple):
    """One layer's LMMSE fit on one band, if it were alone."""

    matrix: Array  # [D, D]
    dimensions: float  # of the noise, that it fits


def fitted_subcarriers(plan: GridPlan) -> Array:
    """bool [F]. The DC subcarrier is left out, since offsets and carrier leakage land on it."""
    return np.asarray((plan.bins != 0) | (len(plan.bins) < FEWEST_WITHOUT_DC))


def _alias_period(pilot: Array, bins: Array, size: int, widest: int) -> float:
    """The first shift, in taps, at which the pilots [k, P, F] look alike again.

    Sparse pilots look the same at delays a period apart, and so do those that share their tones.
    """
    check_wanted()
    overlaps = np.concatenate([(pilot[k:] * own.conj()).sum(1) for k, own in enumerate(pilot)])
    overlaps = overlaps[overlaps.any(axis=1)]
    spectrum = np.zeros((len(overlaps), size), np.complex64)
    spectrum[:, bins] = overlaps
    both_ways, shifts = (
        abs(np.fft.fft(spectrum, norm="ortho")).max(0, initial=0),
        np.arange(widest + 1),
    )
    alike = np.maximum(both_ways[shifts % size], both_ways[-shifts % size])
    past_the_peak = np.maximum.accumulate(alike < COUPLED * alike[0])
    aliases = np.flatnonzero(past_the_peak & (alike > 2 * COUPLED * alike[0]))
    return float(aliases[0]) if len(aliases) else np.inf


def _unambiguous(delays: Array, period: float) -> Array:
    """bool [A]: the ascending delays that have no likelier alias among the others."""
    if period > delays[-1] - delays[0]:
        return np.ones(len(delays), bool)
    found = (delays >= -EARLY_SHARE * period) & (delays < (1 - EARLY_SHARE) * period)
    return np.asarray(found | (abs(delays) == abs(delays).min()))


def searches(plan: GridPlan) -> list[Search]:
    return [_search(plan, own[len(own) // 2]) for own in _bands_by_allocation(plan)]


def _bands_by_allocation(plan: GridPlan) -> list[list[Band]]:
    return [list(own) for _, own in groupby(plan.bands, lambda band: band.layers)]


def _search(plan: GridPlan, band: Band) -> Search:
    pilot = plan.priors.mean[:, plan.pilot_symbols, band.span]
    sending = np.flatnonzero(pilot[band.rows].any(axis=(0, 2)))[:SYNC_SYMBOLS]
    sending = sending if len(sending) else np.zeros(1, int)
    cover_length = max(plan.layers[number].cover_length for number in band.layers)
    symbols = plan.pilot_symbols[sending].tolist()
    groups = [symbols[group] for group in separating_groups(pilot[:, sending], cover_length)]
    bins = plan.subcarriers[band.span] - plan.subcarriers[band.span.start]
    size = next(filter(is_5_smooth, count(OVERSAMPLING * (int(bins[-1]) + 1))))
    spacing = plan.fft_size / size
    first, last = (round(end * prefix_length(plan) / spacing) for end in SEARCHED)
    period = spacing * _alias_period(pilot[band.rows], bins, size, last - first)
    taps = np.arange(first, last + 1)
    taps = taps[_unambiguous(taps * spacing, period)]
    return Search(band.layers, band.rows, band.span, groups, size, taps, period)


def separating_groups(pilot: Array, shortest: int) -> list[slice]:
    """The shortest runs of the symbols of pilot [K, P, F] within which the rows separate."""
    by_symbol = pilot.swapaxes(0, 1)
    edges, overlap = [0], np.zeros((len(pilot), len(pilot)), complex)
    for stop, own in enumerate(by_symbol @ by_symbol.conj().mT, 1):
        overlap += own
        sizes = np.sqrt(overlap.diagonal().real) + TINY
        coupled = np.count_nonzero(abs(overlap) >= COUPLED * sizes * sizes[:, None])
        if coupled == np.count_nonzero(overlap.diagonal()) and stop - edges[-1] >= shortest:
            edges.append(stop)
            overlap[:] = 0
    return [slice(*ends) for ends in pairwise(edges)] or [slice(None)]


def solvers(plan: GridPlan, advance: int, noise_var: float) -> list[Solver]:
    """For each band, and each of its layers."""
    # Over one layer's power, in half octaves so that the solvers can be kept.
    rows, _, subcarriers = plan.shape
    ratio = 2 ** (round(2 * np.log2(noise_var * rows * subcarriers / plan.fft_size)) / 2)
    return plan.derived(_solvers, advance, ratio)


def _solvers(plan: GridPlan, advance: int, noise_ratio: float) -> list[Solver]:
    powers = (abs(plan.priors.mean[:, plan.pilot_symbols]) ** 2).sum(axis=1)
    powers, found = (powers * fitted_subcarriers(plan)).astype("f2"), []
    for search, bands in zip(plan.derived(searches), _bands_by_allocation(plan), strict=True):
        for band in bands:
            told_apart = _unambiguous(band.basis.delays - advance, search.period).tobytes()
            for own in powers[band.rows, band.span]:
                found.append(_solver(band.basis, own.tobytes(), told_apart, noise_ratio))
    return found


@lru_cache(KEPT_SOLVERS)
def _solver(basis: Basis, power_bytes: bytes, told_apart: bytes, noise_ratio: float) -> Solver:
    check_wanted()
    delays = basis.delays / basis.delays[-1]
    profile = np.exp(np.minimum(-delays / PROFILE_DECAY, delays / EARLY_DECAY))
    profile *= np.where(np.frombuffer(told_apart, bool), 1, ALIASED_POWER)
    prior = basis.covariance(profile / profile.sum())
    normal = (basis.vectors * np.frombuffer(power_bytes, "f2")) @ basis.vectors.T
    solver = np.linalg.solve(prior @ normal + noise_ratio * np.eye(len(prior)), prior)
    return Solver(solver.astype(np.complex64), float(np.sum(solver * normal).real))
