"""A cheap linear receiver for users that hold still: the first attempt on a slot.

It needs no plan. It despreads the DMRS, smooths each channel with the first terms of a cosine
series, and runs one MMSE filter for all symbols (algorithms.md, "The first attempt"). Where most
users decode, they are cancelled, and the others get a second try. Its result counts only where the
CRC holds, and the full receiver would measure about the same SINR. This is the NumPy twin of
kernels/still/.
"""

from collections.abc import Sequence
from enum import Enum, auto
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fewbit_rx.nr import dmrs
from fewbit_rx.nr.coding.block_decoder import ITERATIONS
from fewbit_rx.nr.coding.codeword import BY_ORDER
from fewbit_rx.nr.coding.ldpc import LARGEST_LLR, LLR_STEPS
from fewbit_rx.nr.coding.steps import Code, CodingSteps
from fewbit_rx.nr.mcs import LONG_CRC
from fewbit_rx.nr.numerology import PRB
from fewbit_rx.ofdm.reference.front_end import FULL_RESOLUTION_ERROR
from fewbit_rx.ofdm.reference.noise import POOLED_WEIGHT
from fewbit_rx.phy.arrays import TINY, Array, to_pairs
from fewbit_rx.phy.equalize import LEAST_GAIN
from fewbit_rx.runtime.slicing import check_wanted
from fewbit_rx.uplink.feedback import NEARLY_ALL

REPEAT = dmrs.COVER_REPEAT[1]  # subcarriers for each despread point
UNMIXED_NOISE = 1.03125  # taking the partner's slope out adds 2/8² of a point's noise
BAND_PRBS = 24  # at most, in one series; a longer one costs more than it gains
FEWEST_TERMS = 6  # that a series may have. Half of a longer one spans ±2 µs at 30 kHz
WORTH_A_TERM = 2.0  # times the noise: the term's own signal then outweighs the noise that it adds
CODING_GAP = 1.2  # from Shannon's limit; no block decodes nearer to it
COMPARED = 192  # of the first and the last code block's symbols: at least so many, if it has them
STRIDE_UNIT = 6  # a stride of 6n + 1 has no factor in common with 2, 3 or 4 layers
STRETCH = 16  # points, over which an interferer's direction is taken to hold
# Beyond chance, the full receiver gains over a decibel from nulling so much correlated noise, or
# from following a channel whose symbols have so many times the noise of its pilots.
MOST_COHERENCE, MOST_MISFIT, DEVIATIONS = 0.15, 1.6, 4.0
MOST_MISFIT_OF_CODES = 2.2  # part of an ADC's distortion follows the user, and escapes the pilots
AMPLE_SINR = 600.0  # no MCS needs more, so a higher one need not be found


class Timing(NamedTuple):
    carrier_prbs: int
    fft_size: int
    slot_number: int
    first_crb: int
    times: Array  # float32 [14], in FFT lengths from the slot's middle
    known_phases: Array  # complex64 [14]


class Spectrum(NamedTuple):
    grid: Array  # [N, 14, F], of the whole carrier
    power: float  # of a sample, on that scale
    is_quantized: bool = False


class Place(NamedTuple):
    """Of a DMRS of type 1 that shares its symbols with no data."""

    first_prb: int
    prbs: int
    first_symbol: int
    symbol_count: int
    positions: Sequence[int]  # the first symbol of each DMRS
    dmrs_length: int
    identity: int
    n_scid: int


class StillGrant(NamedTuple):
    row: int  # of the outputs
    ports: Sequence[int]
    seed: int  # of the scrambling
    code: Code
    word_size: int
    polynomial: int  # of the transport block's CRC
    words: Array  # int16 [C, word_size], which gets the LLRs as they were received; or empty


class Figures(NamedTuple):
    """A row of `figures` starts with these, and goes on with the power on each antenna."""

    sinr: float
    power: float  # on one antenna and one element, over that of a sample
    offset: float  # radians an FFT length
    turn: float  # radians from one subcarrier to the next


Allocation = tuple[Place, Sequence[StillGrant]]


class Outcome(Enum):
    FAILED = auto()
    MISMEASURED = auto()  # the full receiver would find a better SINR
    DECODED = auto()


class _Decoded(NamedTuple):
    calibration: float  # the symbols' noise, over what their weights say
    slope: float  # of their phase, in radians an FFT length
    sent: Array  # in the codeword's order


class _Pilots(NamedTuple):
    means: list[Array]  # for each grant, [layers, N, points], without its offset
    offsets: list[float]
    noise: Array  # [N], on one element
    share: float  # of that noise, that a mean has
    freedom: float
    is_white: bool


def receive(
    timing: Timing,
    allocation: Allocation,
    spectrum: Spectrum,
    blocks: Array,
    figures: Array,
    cancels: bool,
) -> bool:
    """Whether all its grants decode. With `cancels`, failed ones get a second try."""
    check_wanted()
    users = _Users(timing, allocation, spectrum, blocks, figures)
    outcomes = users.attempt()
    least = len(outcomes) * (NEARLY_ALL if cancels else 1)
    if Outcome.MISMEASURED in outcomes or len(users.sent) < least:
        return False
    return Outcome.FAILED not in outcomes or {*users.attempt()} == {Outcome.DECODED}


class _Users:
    """Those of one allocation, with their channels."""

    def __init__(
        self,
        timing: Timing,
        allocation: Allocation,
        spectrum: Spectrum,
        blocks: Array,
        figures: Array,
    ) -> None:
        (place, grants), self._spectrum = allocation, spectrum
        self._place, self._grants, self._blocks, self._figures = place, grants, blocks, figures
        seen = spectrum.grid[..., PRB * place.first_prb :][..., : PRB * place.prbs]
        seen = seen * timing.known_phases.conj()[:, None]
        pilots = self._pilots = _pilots(timing, place, grants, seen, spectrum.power)
        self._channels, errors = zip(
            *(_smooth(g.ports, own, pilots) for g, own in zip(grants, pilots.means, strict=True)),
            strict=True,
        )
        self._noise = np.outer(1 + sum(errors), pilots.noise)  # [F, N]
        sending = np.arange(place.first_symbol, place.first_symbol + place.symbol_count)
        symbols = np.setdiff1d(sending, np.add.outer(place.positions, range(place.dmrs_length)))
        self._seen, self._times = seen[:, symbols].transpose(2, 0, 1), timing.times[symbols]
        self.sent: dict[int, Array] = {}  # [M, F, layers], of each user that has decoded

    def attempt(self) -> list[Outcome]:
        """For each user that has not decoded, with the others cancelled."""
        rest = self._seen  # [F, N, M]
        for user, sent in self.sent.items():
            rest = rest - np.einsum("lnf,mfl->fnm", self._channels[user], sent * self._turns(user))
        left = [user for user in range(len(self._grants)) if user not in self.sent]
        h = np.concatenate([self._channels[user] for user in left]).T
        filters = h.conj().mT / self._noise[:, None]
        inverse = np.linalg.inv(filters @ h + np.eye(h.shape[2]))
        errors = inverse.diagonal(axis1=1, axis2=2).real
        gains = np.maximum(1 - errors, LEAST_GAIN)
        values = (inverse @ filters @ rest / gains[..., None]).transpose(2, 0, 1)
        edges = np.cumsum([len(self._channels[user]) for user in left])[:-1]
        parts = (np.split(each, edges, axis=-1) for each in (values, gains / errors))
        return [self._take(*each) for each in zip(left, *parts, strict=True)]

    def _turns(self, user: int) -> Array:
        return np.asarray(np.exp(1j * self._pilots.offsets[user] * self._times)[:, None, None])

    def _take(self, user: int, values: Array, weights: Array) -> Outcome:
        """Decode one user's symbols [M, F, layers], whose SINRs are [F, layers], and measure it."""
        grant, own, pilots = self._grants[user], self._channels[user], self._pilots
        if not pilots.is_white and _sinr(weights, 1) < AMPLE_SINR:
            return Outcome.MISMEASURED
        found, block = (values / self._turns(user)).ravel(), self._blocks[grant.row]
        if not (decoded := _decode(grant, found, weights.ravel(), self._times, block)):
            return Outcome.FAILED
        self.sent[user] = decoded.sent.reshape(values.shape)
        powers = np.sum(abs(own) ** 2, axis=0).mean(axis=1)
        measured = Figures(
            sinr=_sinr(weights, decoded.calibration),
            power=powers.mean() / (self._spectrum.power + TINY),
            offset=pilots.offsets[user] if len(self._place.positions) > 1 else decoded.slope,
            turn=float(np.angle(np.vdot(own[..., ::2], own[..., 1::2]))),
        )
        self._figures[grant.row] = (*measured, *powers)
        most = MOST_MISFIT_OF_CODES if self._spectrum.is_quantized else MOST_MISFIT
        fits = decoded.calibration < most * (1 + DEVIATIONS / pilots.freedom**0.5)
        return Outcome.DECODED if fits or measured.sinr >= AMPLE_SINR else Outcome.MISMEASURED


def _despread(timing: Timing, place: Place, seen: Array) -> Array:
    """[ports, positions, N, points], of every port whether it has a user or not."""
    length, subcarriers = place.dmrs_length, np.arange(seen.shape[2])
    symbols, first = (
        np.add.outer(place.positions, range(length)),
        timing.first_crb + place.first_prb,
    )
    span = range(PRB // 2 * first, PRB // 2 * (first + place.prbs))
    sequence = dmrs.pseudo_random(timing.slot_number, symbols, place.identity, place.n_scid, span)
    covers = dmrs.covers(1, length, ports := np.arange(REPEAT * length), subcarriers)
    matched = np.einsum(
        "nplf,plf,klf->kpnf", seen[:, symbols], sequence.conj().repeat(2, -1), covers
    )
    points = matched.reshape(*matched.shape[:3], -1, REPEAT).sum(axis=4) * 2**0.5 / len(ports)
    # A channel's slope leaks each of two ports with one comb into the other.
    return np.asarray(points + np.gradient(points, axis=3)[ports ^ 1] / REPEAT)


def _pilots(
    timing: Timing, place: Place, grants: Sequence[StillGrant], seen: Array, power: float
) -> _Pilots:
    ports = _despread(timing, place, seen)
    times = timing.times[np.add.outer(place.positions, range(place.dmrs_length))].mean(axis=1)
    offsets, means, scatter, gaps = [], [], [], np.diff(times)
    for own in (ports[list(grant.ports)] for grant in grants):
        turns = np.angle(np.sum(own[:, 1:] * own[:, :-1].conj(), axis=(0, 2, 3)))
        offsets.append(float(turns @ gaps / (gaps @ gaps + TINY)))
        still = own * np.exp(-1j * offsets[-1] * times)[:, None, None]
        means.append(still.mean(axis=1))
        scatter.append(still - means[-1][:, None])
    # The noise shows on the spare ports, or else between the positions.
    spare, kept = np.delete(ports, [port for grant in grants for port in grant.ports], 0), 1.0
    if not len(spare):
        spare, kept = np.concatenate(scatter), 1 - 1 / len(times)
    rows = spare.reshape(-1, *spare.shape[2:])
    count, gain = kept * len(rows) * rows.shape[2], len(ports) / UNMIXED_NOISE
    own = np.sum(abs(rows) ** 2, axis=(0, 2)) / count
    noise = gain * (count * own + POOLED_WEIGHT * own.mean()) / (count + POOLED_WEIGHT)
    noise += FULL_RESOLUTION_ERROR * power + TINY
    share, freedom = 1 / (gain * len(times)), count * len(own)
    return _Pilots(means, offsets, noise, share, freedom, _is_white(rows, kept))


def _is_white(rows: Array, kept: float) -> bool:
    """By the squared correlation of neighbouring antennas in rows [R, N, points]."""
    excess, weights, pairs = 0.0, TINY, TINY
    for first in range(0, rows.shape[2], STRETCH):
        some = rows[..., first : first + STRETCH]
        count, energies = kept * some[:, 0].size, np.sum(abs(some) ** 2, axis=(0, 2))
        both = energies[1:] * energies[:-1]
        squares = abs(np.sum(some[:, 1:] * some[:, :-1].conj(), axis=(0, 2)))[both > 0] ** 2
        excess += np.sum(count * squares / both[both > 0] - 1)
        weights, pairs = weights + count * len(squares), pairs + len(squares)
    return bool(excess < MOST_COHERENCE * weights + DEVIATIONS * pairs**0.5)


def _smooth(ports: Sequence[int], means: Array, pilots: _Pilots) -> tuple[Array, Array]:
    """One user's h [layers, N, F], and the sum [F] of its layers' errors over the noise."""
    turn, prbs = np.angle(np.vdot(means[..., :-1], means[..., 1:])), means.shape[2] * REPEAT // PRB
    h, error = np.zeros((*means.shape[:2], PRB * prbs), complex), np.zeros(PRB * prbs)
    bands = -(-prbs // BAND_PRBS)
    for first, stop in pairwise((PRB * (prbs * np.arange(bands + 1) // bands)).tolist()):
        points = (stop - first) // REPEAT
        orders = np.arange(max(points // 2, min(points, FEWEST_TERMS)))[:, None]
        scales = np.sqrt(np.where(orders, 2, 1) / points)
        for layer, port in enumerate(ports):
            # In points from the band's first, which lies in the middle of its two subcarriers.
            given, wanted = (
                np.arange(points),
                (np.arange(stop - first) - 1 - port // 2 % 2) / REPEAT,
            )
            forward, backward = (
                scales * np.cos(np.pi * orders * (at + 0.5) / points) for at in (given, wanted)
            )
            terms = (
                means[layer, :, first // REPEAT : stop // REPEAT]
                * np.exp(-1j * turn * given)
                @ forward.T
            )
            powers = np.mean(abs(terms) ** 2 / (pilots.share * pilots.noise[:, None]), axis=0)
            kept = np.argmax(np.cumsum(powers - WORTH_A_TERM))
            gains = (1 - 1 / np.maximum(powers, 1)) * (orders[:, 0] <= kept)
            # Despreading has lost the cosine.
            ramp = np.exp(1j * turn * wanted) / np.cos(turn / REPEAT)
            h[layer, :, first:stop] = terms * gains @ backward * ramp
            error[first:stop] += gains.sum() * pilots.share / points
    return h, error


def _sinr(weights: Array, calibration: float) -> float:
    """That of a flat channel with the same mean square error, at so many times the noise."""
    return float(1 / np.mean(calibration / (weights + calibration)) - 1)


def _decode(
    grant: StillGrant, values: Array, weights: Array, times: Array, block: Array
) -> _Decoded | None:
    """None unless the CRC holds."""
    (graph, matching, bounds), steps = grant.code, CodingSteps()
    order, count = matching.order, len(bounds)
    capacity = np.mean(np.minimum(np.log2(1 + weights / CODING_GAP), order))
    if capacity <= count * matching.filler_first / len(values):
        return None
    qam, weights, times = (
        BY_ORDER[order],
        np.resize(weights, len(values)),
        times.repeat(len(weights)),
    )
    flips = steps.gold_sequence(grant.seed, values.size * order).reshape(-1, order)
    margins = qam.margins(to_pairs(values).reshape(-1, 2, 1)).reshape(-1, order)
    llr = margins * (2 * qam.spacing * LLR_STEPS * weights[:, None]) * (1 - 2.0 * flips)
    llr = np.trunc(llr.clip(-LARGEST_LLR, LARGEST_LLR)).astype(np.float32).ravel() / LLR_STEPS
    words = np.zeros((count, grant.word_size), np.int16)
    steps.recover(matching, bounds, llr, words)
    grant.words[:] = words if grant.words.size else 0
    words[:, matching.filler_first : matching.filler_stop] = LARGEST_LLR
    is_converged = steps.decode(graph, words, ITERATIONS).all()
    found = np.packbits(words[:, : matching.filler_first - LONG_CRC * (count > 1)] < 0)
    block[: len(found)] = found
    if not is_converged or steps.remainder(found, grant.polynomial):
        return None
    steps.select(matching, bounds, words, posteriors := np.zeros(len(llr), np.int16))
    spans = bounds[sorted({0, count - 1})] // order
    strides = np.diff(spans) // COMPARED // STRIDE_UNIT * STRIDE_UNIT + 1
    at = np.concatenate([np.arange(*each) for each in np.hstack([spans, strides])])
    sent = (whole := qam.modulate((posteriors.reshape(-1, order) < 0) ^ flips))[at]
    powers, phases = weights[at] * abs(sent) ** 2, weights[at] * (values[at] * sent.conj()).imag
    lags = times[at] - powers @ times[at] / powers.sum()
    misfit = np.mean(weights[at] * abs(values[at] - sent) ** 2)
    return _Decoded(float(misfit + TINY), float(phases @ lags / (powers @ lags**2 + TINY)), whole)
