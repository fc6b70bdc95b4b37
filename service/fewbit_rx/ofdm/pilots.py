"""The first channel, from the pilots alone, and whether each is there (algorithms.md, eq. 19)."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fewbit_rx.ofdm import noise as noise_model
from fewbit_rx.ofdm.bands import Band, Basis
from fewbit_rx.ofdm.channel import LEAST_ENERGY, take_step
from fewbit_rx.ofdm.plan import GridPlan
from fewbit_rx.ofdm.state import Channel, Noise, Observation, State
from fewbit_rx.ofdm.steps import GridSteps
from fewbit_rx.ofdm.sync import unambiguous
from fewbit_rx.ofdm.tuning import Tuning
from fewbit_rx.phy.arrays import TINY, Array, average, inner, scaled
from fewbit_rx.phy.false_alarms import normal_threshold
from fewbit_rx.runtime.slicing import check_wanted

ASSUMED_NOISE = 0.01  # beside the distortion: the fit is nearly least squares, and smoothed later
# The assumed profile of delays falls by 1/e over this share of the basis's, and early ones faster.
PROFILE_DECAY, EARLY_DECAY = 0.3, 0.075
ALIASED_POWER = 1e-4  # that of a delay which the pilots cannot tell from a likelier one
STEPS_IN_INTERFERENCE = 3  # the later ones restore what nulling an interferer took from h
MOST_ITERATIONS = 12
CONVERGED = 0.02  # the iterations' error, over the error that the assumed noise causes
FEWEST_WITHOUT_DC = 24  # subcarriers; a narrower grid cannot spare one
FEWEST_SPARE = 6  # dimensions, from which a pilot's own residual measures its noise
PRESENCE_FALSE_ALARM = 1e-5


class PilotFit(NamedTuple):
    h: Array  # [K, N, F]
    missed: Array  # [K, N, F]: the residual's correlation with each pilot
    residual: Array  # [N, P, F]
    overlaps: Array  # [K, K, F]: the pilots' correlations, summed over the symbols
    leverage: Array  # [K, F]: the share of its noise that an element with a pilot of power 1 loses
    pilot: Array  # [K, P, F], as it was fitted


def first_state(
    plan: GridPlan, steps: GridSteps, tuning: Tuning, seen: Observation, offsets: Array
) -> State:
    """The linear receiver's channel and noise, given the users' offsets [U]."""
    phases, bands = 2 * np.pi * np.outer(offsets, plan.times), plan.bands(seen.advance)
    phasors = (np.exp(1j * phases[plan.users]) * plan.known_phases).astype(np.complex64)
    symbols = plan.pilot_symbols
    pilot = plan.priors.mean[:, symbols] * plan.onto_rows(phasors[:, symbols])
    fit = fit_pilots(plan, steps, seen, pilot, bands)
    freedom = _freedom_left(plan, fit)
    noise = noise_model.first_noise(plan, seen, fit.residual, freedom, tuning.distortion_colour)
    own_noise = _pilot_noise(plan, fit, noise)
    margin = _pilot_margin(plan, fit, noise, own_noise)
    channel = Channel([np.zeros_like(fit.h)], bands, np.zeros(plan.shape[2], np.float32))
    gains, noise_scale = np.ones(phasors.shape), np.ones(len(plan.layers), np.float32)
    state = State(steps, tuning, seen, channel, noise, phases, gains, noise_scale, margin)

    own, energy = fit.overlaps.diagonal().real.T, np.full(fit.leverage.shape, LEAST_ENERGY, "f4")
    for band in bands:
        energy[band.rows, band.span] += average(own[band.rows, band.span], 1)[:, None]
    unbiased = fit.h + fit.missed * (1 / energy[:, None])
    energy /= plan.onto_rows(np.maximum(own_noise[:, :1], 1))[:, 0]
    for _ in range(STEPS_IN_INTERFERENCE if noise.interference else 1):
        channel.fitted[:] = 0
        take_step(plan, state, 0, (unbiased - channel.h[0]) * energy[:, None], energy)
    state.noise = replace(noise, by_bin=noise.by_bin * noise_model.tones(plan, state, fit.residual))
    # The channel's error is noise to the data.
    error = np.tile(channel.fitted * plan.overlapping / energy.sum(axis=0), (len(energy), 1, 1))
    state.noise_scale *= tuning.first_noise * (1 + plan.sum_by_layer(error)[:, 0] / plan.widths)
    return state


def fit_pilots(
    plan: GridPlan, steps: GridSteps, seen: Observation, pilot: Array, bands: list[Band]
) -> PilotFit:
    """All layers' joint LMMSE channel, from pilot [K, P, F] as it arrives.

    The DC subcarrier is left out, since offsets and carrier leakage land on it.
    """
    received = seen.grid[:, plan.pilot_symbols]
    fitted = pilot * ((plan.bins != 0) | (len(plan.bins) < FEWEST_WITHOUT_DC))
    matched = steps.products(fitted, received.swapaxes(0, 1), conjugate=True)
    overlaps = steps.products(fitted, fitted.swapaxes(0, 1), conjugate=True)
    own = np.ascontiguousarray(overlaps.diagonal().real.T)
    noise_var = float(average(seen.distortion)) + ASSUMED_NOISE
    # Over one layer's power, in half octaves so that the solvers can be kept.
    ratio = 2 ** (round(2 * np.log2(noise_var * len(pilot) * len(plan.bins) / plan.fft_size)) / 2)
    solvers, leverage = [], np.zeros(own.shape, np.float32)
    for band in bands:
        bins = plan.subcarriers[band.span] - plan.subcarriers[band.span.start]
        delays = band.basis.delays - seen.advance
        mine = overlaps[band.rows, band.rows, band.span]
        told_apart = unambiguous(mine, bins, delays, plan.fft_size).tobytes()
        powers = own[band.rows, band.span]
        found = [_solver(band.basis, p.astype("f2").tobytes(), told_apart, ratio) for p in powers]
        solvers.append(np.stack([solver for solver, _ in found]))
        dimensions = np.array([each for _, each in found])
        leverage[band.rows, band.span] = (dimensions / (powers.sum(axis=1) + TINY))[:, None]

    tolerance = CONVERGED * noise_var * len(received) * float(np.vdot(leverage, own))
    h = _conjugate_gradients(steps, bands, solvers, overlaps, matched, tolerance)
    residual = steps.products(h.swapaxes(0, 1), pilot, received)
    return PilotFit(h, steps.products(overlaps, h, matched), residual, overlaps, leverage, fitted)


@lru_cache(128)
def _solver(
    basis: Basis, power_bytes: bytes, told_apart: bytes, noise_ratio: float
) -> tuple[Array, float]:
    """One layer's LMMSE matrix [D, D] if it were alone, and the dimensions that this fits."""
    check_wanted()
    delays = basis.delays / basis.delays[-1]
    profile = np.exp(np.minimum(-delays / PROFILE_DECAY, delays / EARLY_DECAY))
    profile *= np.where(np.frombuffer(told_apart, bool), 1, ALIASED_POWER)
    prior = basis.covariance(profile / profile.sum())
    normal = (basis.vectors * np.frombuffer(power_bytes, "f2")) @ basis.vectors.T
    solver = np.linalg.solve(prior @ normal + noise_ratio * np.eye(len(prior)), prior)
    return solver.astype(np.complex64), float(np.sum(solver * normal).real)


def _conjugate_gradients(
    steps: GridSteps,
    bands: list[Band],
    solvers: list[Array],
    overlaps: Array,
    matched: Array,
    tolerance: float,
) -> Array:
    """Solve the joint equations for h [K, N, F], with each layer's own solver as preconditioner.

    `image` is what the layers' own equations make of `direction`, so the prior is never inverted.
    """

    def solve_alone(values: Array) -> Array:
        found = np.zeros_like(values)
        for band, solver in zip(bands, solvers, strict=True):
            steps.expand(band, steps.project(band, values[band.rows]) @ solver, found[band.rows])
        return found

    crossed = overlaps * (1 - np.eye(len(overlaps), dtype=np.float32))[:, :, None]
    h, left, image, direction = np.zeros_like(matched), matched, matched, solve_alone(matched)
    error = float(np.vdot(left, direction).real)
    for _ in range(MOST_ITERATIONS):
        check_wanted()
        change = image + steps.products(crossed, direction)
        step = error / max(float(np.vdot(direction, change).real), TINY)
        h, left = h + step * direction, left - step * change
        correction, earlier = solve_alone(left), error
        if (error := float(np.vdot(left, correction).real)) <= tolerance:
            return np.asarray(h + correction)
        direction, image = correction + error / earlier * direction, left + error / earlier * image
    return h


def _freedom_left(plan: GridPlan, fit: PilotFit) -> Array:
    """[P, F]: the share of its noise that each element of the residual keeps; 0 where data lie."""
    # If every pilot meets another layer's data, those must pass for noise.
    known = plan.without_data if plan.without_data.any() else fit.pilot.any(axis=0)
    known = known & (plan.bins != 0)
    taken = np.sum(abs(fit.pilot) ** 2 * fit.leverage[:, None], axis=0)
    return np.asarray(known * np.maximum(1 - taken, noise_model.LEAST_KEPT))


def _pilot_noise(plan: GridPlan, fit: PilotFit, noise: Noise) -> Array:
    """[L, 2]: the noise along each layer's pilot over what `noise` says, and its spare dimensions.

    A pilot that is not the stated one, and other layers' data on its elements, show in it.
    """
    own = fit.overlaps.diagonal().real.T + TINY
    energy = _whitened_power(noise, fit.missed) / own
    taken = np.sum(abs(fit.overlaps) ** 2 * fit.leverage, axis=1) / own
    spare = fit.pilot.any(axis=1) * np.maximum(1 - taken, 0)
    energy, spare = plan.sum_by_layer(np.stack([energy, spare], axis=1)).T
    return np.stack([(energy + FEWEST_SPARE) / (spare + FEWEST_SPARE), spare + FEWEST_SPARE], 1)


def _pilot_margin(plan: GridPlan, fit: PilotFit, noise: Noise, own_noise: Array) -> Array:
    """[L]: the power along each pilot, over what chance would give it: an F-test (eq. 32)."""
    own = fit.overlaps.diagonal().real.T
    terms = np.stack([own * _whitened_power(noise, fit.h), own * fit.leverage], axis=1)
    energy, fitted = plan.sum_by_layer(terms).T + TINY
    level, spare = own_noise.T
    deviation = np.sqrt((1 / fitted + 1 / spare) / fit.h.shape[1])
    return np.asarray(
        energy / fitted / level / np.exp(normal_threshold(PRESENCE_FALSE_ALARM) * deviation)
    )


def _whitened_power(noise: Noise, values: Array) -> Array:
    """[K, F]: vᴴC⁻¹v/N of values [K, N, F]."""
    solved = scaled(noise_model.suppress(noise, values.copy()), 1 / noise.by_antenna)
    return np.asarray(inner(values, solved, 1).real / (values.shape[1] * noise.by_bin))
