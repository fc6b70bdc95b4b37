"""The first channel, from the pilots alone, and whether each is there (algorithms.md, eq. 19)."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fewbit_rx.ofdm import pilot_plan
from fewbit_rx.ofdm.motion import Modes
from fewbit_rx.ofdm.plan import GridPlan
from fewbit_rx.ofdm.reference import noise as noise_model
from fewbit_rx.ofdm.reference.channel import (
    LEAST_ENERGY,
    MOTION_ANTENNAS,
    MOTION_FALSE_ALARM,
    WORTH_A_TERM,
    power_in_bands,
    take_step,
)
from fewbit_rx.ofdm.reference.equalizer import phasors_of
from fewbit_rx.ofdm.state import Noise, State
from fewbit_rx.phy.arrays import TINY, Array, average, inner, products, scaled
from fewbit_rx.phy.statistics.false_alarms import normal_threshold
from fewbit_rx.runtime.slicing import check_wanted

ASSUMED_NOISE = 0.01  # beside the distortion: the fit is nearly least squares, and smoothed later
STEPS_IN_INTERFERENCE = 3  # the later ones restore what nulling an interferer took from h
MOST_ITERATIONS = 12
# The iterations stop once their error is this share of what the distortion causes, or of what noise
# 27 dB down does. A last correction then takes about 12 dB more off it.
CONVERGED, LEAST_NOISE = 0.1, 2e-3
FEWEST_SPARE = 6.0  # dimensions, from which a pilot's own residual measures its noise
PRESENCE_FALSE_ALARM = 1e-5
# A channel that bends has a cubic part too. That is faint on the pilots, but not beyond them.
LAST_TESTED_MODE = 2


class PilotFit(NamedTuple):
    """Of one mode."""

    h: Array  # [K, N, F]
    residual: Array  # [N, P, F]
    overlaps: Array  # [K, K, F]: the pilots' correlations, summed over the symbols
    leverage: Array  # [K, F]: the share of its noise that an element with a pilot of power 1 loses
    pilot: Array  # [K, P, F], as it was fitted

    @property
    def missed(self) -> Array:
        """[K, N, F]: the residual's correlation with each pilot."""
        return products(self.pilot.conj(), self.residual.swapaxes(0, 1))


def estimate(plan: GridPlan, state: State, modes: Modes) -> None:
    """The linear receiver's channel and noise, given the users' phases."""
    fits = _fit_modes(plan, state, modes)
    fit = fits[0] = fits[0]._replace(residual=fits[-1].residual)
    freedom = _freedom_left(plan, fits, modes.heeded)
    noise = state.noise = noise_model.first_noise(plan, state, fit.residual, freedom)
    own_noise = _pilot_noise(plan, fit, noise)
    state.pilot_margin = _pilot_margin(plan, fit, noise, own_noise)

    state.h = [np.zeros_like(fit.h) for _ in fits]
    levels = plan.onto_rows(np.maximum(own_noise[:, :1], 1))[:, 0]
    energies = [_smooth(plan, state, term, each, levels) for term, each in enumerate(fits)]
    mixing = [plan.onto_rows(row) for row in modes.to_terms.swapaxes(0, 1)[: len(fits)]]
    state.h = [np.sum([h * row[:, [i]] for i, h in enumerate(state.h)], axis=0) for row in mixing]
    state.noise = replace(noise, by_bin=noise.by_bin * noise_model.tones(plan, state, fit.residual))
    # The channel's error is noise to the data.
    error = state.private.fitted * plan.overlapping / energies[0].sum(axis=0)
    error = plan.sum_by_layer(np.tile(error, (len(levels), 1, 1)))[:, 0] / plan.widths
    state.noise_scale[:] = state.tuning.first_noise * (1 + error)


def _smooth(plan: GridPlan, state: State, term: int, fit: PilotFit, levels: Array) -> Array:
    """Set one term of h from a fit. Gives its energy [K, F], over the layers' levels of noise."""
    own, energy = fit.overlaps.diagonal().real.T, np.full(fit.leverage.shape, LEAST_ENERGY, "f4")
    for band in plan.bands:
        energy[band.rows, band.span] += average(own[band.rows, band.span], 1)[:, None]
    unbiased = fit.h + fit.missed * (1 / energy[:, None])
    energy /= levels
    for _ in range(STEPS_IN_INTERFERENCE if state.noise.interference else 1):
        take_step(plan, state, term, (unbiased - state.h[term]) * energy[:, None], energy)
    return energy


def _fit_modes(plan: GridPlan, state: State, modes: Modes) -> list[PilotFit]:
    """Each mode in turn on what the ones before have left, for the layers in which it shows."""
    symbols, fits = plan.pilot_symbols, list[PilotFit]()
    residual, phasors = scaled(state.grid[:, symbols], modes.heeded), phasors_of(plan, state)
    shows = np.ones(len(plan.layers), bool)
    for mode, weights in enumerate(modes.weights.swapaxes(0, 1)):
        pilot = plan.priors.mean[:, symbols] * plan.onto_rows(phasors[:, symbols] * weights)
        if 0 < mode <= LAST_TESTED_MODE:
            shows = _shows(plan, state, pilot, residual, _freedom_left(plan, fits, modes.heeded))
            if not shows.any():
                break
        fits.append(fit_pilots(plan, state, pilot * plan.onto_rows(shows[:, None]), residual))
        residual = fits[-1].residual
    return fits


def _shows(plan: GridPlan, state: State, pilot: Array, residual: Array, freedom: Array) -> Array:
    """bool [L]: an F-test of what a mode would take of the residual, against what is left."""
    fitted, some = pilot * pilot_plan.fitted_subcarriers(plan), residual[:MOTION_ANTENNAS]
    gradient, energy = products(fitted.conj(), some.swapaxes(0, 1)), inner(fitted, fitted, 1).real
    taken = power_in_bands(plan, state, gradient, energy, np.ones(len(some)))
    there = np.stack([np.sum(abs(some) ** 2 * (freedom > 0), (0, 1)), len(some) * freedom.sum(0)])
    left = np.maximum(there - taken.sum(axis=0), noise_model.LEAST_KEPT * there)
    power, count = plan.sum_by_layer(taken).T + TINY
    rest, spare = plan.sum_by_layer(np.tile(left, (len(taken), 1, 1))).T + TINY
    chance = normal_threshold(MOTION_FALSE_ALARM) * np.sqrt(1 / count + 1 / spare)
    return np.asarray(
        np.log(power / count * spare / rest) > np.maximum(chance, np.log(WORTH_A_TERM))
    )


def solvers_and_tolerance(plan: GridPlan, state: State) -> tuple[list[pilot_plan.Solver], float]:
    """Each layer's own solver on each band, and the error that their joint fit may keep."""
    distortion = float(average(state.distortion))
    solvers = pilot_plan.solvers(plan, state.advance, distortion + ASSUMED_NOISE)
    dimensions = len(state.step) * sum(solver.dimensions for solver in solvers)
    return solvers, CONVERGED * (distortion + LEAST_NOISE) * dimensions


def fit_pilots(plan: GridPlan, state: State, pilot: Array, received: Array) -> PilotFit:
    """All layers' joint LMMSE channel, for the pilots [K, P, F] as they arrive in [N, P, F]."""
    solvers, tolerance = solvers_and_tolerance(plan, state)
    fitted = pilot * pilot_plan.fitted_subcarriers(plan)
    matched = products(fitted.conj(), received.swapaxes(0, 1))
    overlaps = products(fitted.conj(), fitted.swapaxes(0, 1))
    own = np.ascontiguousarray(overlaps.diagonal().real.T)
    each_solver, matrices, leverage = iter(solvers), [], np.zeros(own.shape, np.float32)
    for band in plan.bands:
        found, powers = [next(each_solver) for _ in band.layers], own[band.rows, band.span]
        matrices.append(np.stack([solver.matrix for solver in found]))
        dimensions = np.array([solver.dimensions for solver in found])
        leverage[band.rows, band.span] = (dimensions / (powers.sum(axis=1) + TINY))[:, None]

    def solve_alone(values: Array) -> Array:
        solved = np.zeros_like(values)
        for band, own_matrices in zip(plan.bands, matrices, strict=True):
            coefficients = band.project(values[band.rows], state.advance) @ own_matrices
            band.expand(coefficients, state.advance, solved[band.rows])
        return solved

    h = _conjugate_gradients(solve_alone, overlaps, matched, tolerance)
    residual = received - products(h.swapaxes(0, 1), pilot)
    return PilotFit(h, residual, overlaps, leverage, fitted)


def _conjugate_gradients(
    solve_alone: Callable[[Array], Array], overlaps: Array, matched: Array, tolerance: float
) -> Array:
    """Solve the joint equations for h [K, N, F], with each layer's own solver as preconditioner.

    `image` is what the layers' own equations make of `direction`, so the prior is never inverted.
    """
    crossed = overlaps * (1 - np.eye(len(overlaps), dtype=np.float32))[:, :, None]
    h, left, image, direction = np.zeros_like(matched), matched, matched, solve_alone(matched)
    error = float(np.vdot(left, direction).real)
    for _ in range(MOST_ITERATIONS):
        check_wanted()
        change = image + products(crossed, direction)
        step = error / max(float(np.vdot(direction, change).real), TINY)
        h, left = h + step * direction, left - step * change
        correction, earlier = solve_alone(left), error
        if (error := float(np.vdot(left, correction).real)) <= tolerance:
            return np.asarray(h + correction)
        direction, image = correction + error / earlier * direction, left + error / earlier * image
    return h


def _freedom_left(plan: GridPlan, fits: list[PilotFit], heeded: Array) -> Array:
    """[P, F]: the share of its noise that each element of the residual keeps; 0 where data lie."""
    # If every pilot meets another layer's data, those must pass for noise.
    known = plan.without_data if plan.without_data.any() else fits[0].pilot.any(axis=0)
    known = known * (plan.bins != 0) * heeded[:, None]
    taken = sum(np.sum(abs(fit.pilot) ** 2 * fit.leverage[:, None], axis=0) for fit in fits)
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
