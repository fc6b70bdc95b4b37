"""The channel from all soft symbols, and the signal that they rebuild (algorithms.md, eq. 20)."""

import numpy as np

from fewbit_rx.ofdm.motion import time_basis
from fewbit_rx.ofdm.plan import GridPlan
from fewbit_rx.ofdm.reference import noise as noise_model
from fewbit_rx.ofdm.reference.smoothing import smooth
from fewbit_rx.ofdm.state import State
from fewbit_rx.phy.arrays import TINY, Array, average, inner, products, scaled
from fewbit_rx.phy.statistics.false_alarms import power_threshold
from fewbit_rx.runtime.slicing import check_wanted

LEAST_ENERGY = 1e-6  # of the symbols on a band; it keeps an empty one finite in float32
MOST_SMOOTH_SHARE = 0.9  # of a band's dimensions; the basis of a very narrow one has them all
MOST_POWER = 10.0  # of a layer, over its antennas' input. On a tiny frame a step can run away
MOTION_ANTENNAS = 8  # the first so many are searched for a further term of h
WORTH_A_TERM = 1.5  # its power over its noise, from which fitting it gains more than it costs
MOTION_FALSE_ALARM = 1e-4


def through_term(plan: GridPlan, term: int, symbols: Array) -> Array:
    """Symbols [K, M, F], as they meet one term of h."""
    return np.asarray(symbols * plan.onto_rows(plan.derived(time_basis)[:, term]))


def residual_of(plan: GridPlan, state: State) -> Array:
    """What the soft symbols leave of the grid, [N, M, F]."""
    residual = state.grid
    for term, h in enumerate(state.h):
        residual = residual - products(h.swapaxes(0, 1), through_term(plan, term, state.sent))
    return residual


def update_channel(plan: GridPlan, state: State, onsager: Array) -> None:
    """For each term in turn, one gradient step on the soft symbols, and then smoothing.

    The symbols were detected on this very grid, so the residual leans towards the present h.
    onsager [K, K, F] is by how much, and is subtracted. A further term is added if it shows.
    """
    tuning, noise = state.tuning, state.noise
    onsager = onsager.conj() * (tuning.channel_onsager / noise.by_bin)
    for term in range(min(len(state.h) + 1, plan.derived(time_basis).shape[1])):
        sent, residual = through_term(plan, term, state.sent), residual_of(plan, state)
        weighted = sent.conj() * (1 / np.outer(noise.by_symbol, noise.by_bin))
        gradient, energy = (
            products(weighted, residual.swapaxes(0, 1)),
            inner(sent, weighted.conj(), 1).real,
        )
        if term == len(state.h):
            if not _shows(plan, state, noise_model.suppress(noise, gradient.copy()), energy):
                break
            state.h.append(np.zeros_like(state.h[0]))
        h, earlier = state.h[term], state.h[term].copy()
        take_step(plan, state, term, gradient - products(onsager, h), energy)
        # Where most symbols are unsure, a full step would amplify any error in the noise's level.
        sure, unsure = plan.sum_by_layer(np.stack([energy, onsager.diagonal().real.T], 1)).T
        size = tuning.channel_step * sure / (sure + tuning.channel_damping * unsure + TINY)
        h += (earlier - h) * plan.onto_rows(1 - size[:, None].astype(np.float32))


def take_step(plan: GridPlan, state: State, term: int, gradient: Array, energy: Array) -> None:
    """Move one term of h by gradient [K, N, F] over energy [K, F], and smooth it.

    The noise of that move is the grid's, over the energy.
    """
    h, private, root = state.h[term], state.private, np.sqrt(state.noise.by_antenna)
    if term == 0:
        private.fitted = np.zeros(plan.shape[2], np.float32)
    if state.noise.interference:
        shrink_along_interference(plan, state, term, gradient)
    for number, band in enumerate(plan.bands):
        check_wanted()
        own = average(energy[band.rows, band.span], 1) + LEAST_ENERGY
        move = scaled(band.project(gradient[band.rows], state.advance), 1 / own[:, None])
        raw = scaled(band.project(h[band.rows], state.advance) + move, 1 / root)
        # A new term starts from the first one's delays, since the same paths make both.
        learned = private.sharpening.get((term, number), private.sharpening.get((0, number)))
        found = smooth(band.basis, raw, own / state.tuning.smoothing, learned, plan.shape[0])
        private.sharpening[term, number] = found.sharpening
        private.fitted[band.span] += found.fitted.sum() / (len(root) * len(band.basis.ramp))
        coefficients = scaled(found.coefficients, root)
        rows, most = coefficients.reshape(len(raw), -1), MOST_POWER * plan.fft_size * len(root)
        bounded = np.sqrt(most / np.maximum(np.vecdot(rows, rows).real, most))
        band.expand(scaled(coefficients, bounded[:, None]), state.advance, h[band.rows])


def shrink_along_interference(plan: GridPlan, state: State, term: int, gradient: Array) -> None:
    """Shrink one term's gradient along each interferer, as far as that explains it (eq. 24)."""
    interference = state.noise.interference
    # Each is [M, N]: it whitens the antennas, and keeps what lies along the M directions.
    beams = [(c.directions[0] / np.sqrt(c.floor).T).conj().T for _, c in interference]
    smooth_parts = [
        _smooth_part(plan, state, gradient, beam, span)
        for beam, (span, _) in zip(beams, interference, strict=True)
    ]
    for (span, c), beam, (fitted, share) in zip(interference, beams, smooth_parts, strict=True):
        own, step = state.h[term][..., span], gradient[..., span]
        own_along, step_along, nulled = beam @ own, beam @ step, c.excess / (1 + c.excess)
        # A change in the gain of h itself is measured through the null, and passes whole.
        white, lost = own * (1 / c.floor.T), own_along * nulled.T
        energy = inner(white, own, 1) - inner(lost, own_along, 1)
        gain = (inner(white, step, 1) - inner(lost, step_along, 1)) / np.maximum(energy.real, TINY)
        # An interferer spreads over all delays, and a channel does not.
        rough = step_along - fitted
        expected = np.vecdot(rough, rough).real * share / (1 - share)
        # Its direction is one of N, and so is expected to hold 1/N of a real change.
        change = np.maximum(np.vecdot(fitted, fitted).real - expected, 0) / c.floor.size
        dropped = np.minimum(expected / (expected + change + TINY), nulled)
        whole = scaled(step_along - gain[:, None] * own_along, dropped)
        # Transposed, since the kernels keep each subcarrier's antennas together.
        step -= (whole.mT @ (c.directions[0].T * np.sqrt(c.floor))).mT


def _smooth_part(
    plan: GridPlan, state: State, gradient: Array, beam: Array, span: slice
) -> tuple[Array, Array]:
    """The channel-like part [K, M, F] of beam @ gradient on a span, and its share of dimensions."""
    rows, _, width = gradient.shape
    along, shares = np.zeros((rows, len(beam), width), np.complex64), np.zeros((rows, width), "f4")
    for band in plan.bands:
        if band.span.start < span.stop and span.start < band.span.stop:
            own = along[band.rows]
            own[..., band.span] = beam @ gradient[band.rows, :, band.span]
            band.expand(coefficients := band.project(own, state.advance), state.advance, own)
            shares[band.rows, band.span] = coefficients.shape[2] / len(band.basis.ramp)
    return along[..., span], np.minimum(average(shares[:, span], 1)[:, None], MOST_SMOOTH_SHARE)


def power_in_bands(
    plan: GridPlan, state: State, gradient: Array, energy: Array, weights: Array
) -> Array:
    """[K, 2, F]: what a fit would take of the first antennas' weighted power, and its dimensions.

    Both are spread evenly over each band. The gradient is [K, N, F], and the energy [K, F].
    """
    found, weights = np.zeros((len(gradient), 2, gradient.shape[2])), weights[:MOTION_ANTENNAS]
    for band in plan.bands:
        coefficients = band.project(gradient[band.rows, :MOTION_ANTENNAS], state.advance)
        own = average(energy[band.rows, band.span], 1)
        power = np.vecdot(coefficients, coefficients).real @ weights / (own + TINY)
        both = np.stack([power, (own > 0) * coefficients[0].size], axis=1)
        found[band.rows, :, band.span] = both[..., None] / len(band.basis.ramp)
    return found


def _shows(plan: GridPlan, state: State, gradient: Array, energy: Array) -> bool:
    """Whether a further term's gradient stands out of the noise for some layer."""
    found = power_in_bands(plan, state, gradient, energy, 1 / state.noise.by_antenna)
    power, count = plan.sum_by_layer(found).T
    threshold = np.maximum(power_threshold(np.maximum(count, 1), MOTION_FALSE_ALARM), WORTH_A_TERM)
    return bool((power > count * threshold).any())


def moments(plan: GridPlan, state: State) -> tuple[Array, Array]:
    """See `GridSteps.channel_moments`."""
    gaps, h = np.diff(plan.subcarriers), np.concatenate(state.h, axis=1)
    turns = np.zeros((len(h), 1, h.shape[2]), complex)
    turns[:, 0, 1:] = inner(h[..., 1:], h[..., :-1], 1) * (gaps == plan.closest_gap)
    for _, rows, span in plan.allocations:
        turns[rows, :, span.start] = 0
    powers = plan.sum_by_layer(np.sum(np.abs(state.h) ** 2, axis=0)) / plan.widths[:, None]
    return powers, plan.sum_by_layer(turns)[:, 0]
