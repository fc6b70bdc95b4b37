"""The samples behind the codes, and their noise (algorithms.md, eq. 5 to 8 and 25)."""

import numpy as np

from fewbit_rx.flat.tracking.reference.state import State, times_of
from fewbit_rx.phy.arrays import TINY, to_pairs
from fewbit_rx.phy.dequantize import LEAST_CURVATURE, scores_between

LEAST_KEPT = 0.2  # of an antenna's noise, that the soft symbols are taken to leave
# Of the noise with the distortion. The floor is the difference of the two, and unreliable below it.
LEAST_FLOOR = 0.1
CHANCE_MARGIN = 1.5  # over the scatter that chance gives the antennas' floors


def dequantize(state: State, run: int, *, is_first: bool = False) -> None:
    """With Bussgang's prior at first, and later with what the other antennas predict."""
    times, variance = times_of(run), state.given.input_var
    mean, live = np.zeros_like(state.samples[:, times]), state.live[times]
    if not is_first:
        mean = state.samples[:, times] - state.residual[:, times] / state.kept[run, :, None]
        variance = state.noise_of(run) / state.kept[run] - state.distortion[run]
    deviation = np.sqrt(variance / 2)[:, None, None]
    bounds = ((b[:, times] - to_pairs(mean)) / deviation for b in (state.upper, state.lower))
    first, curvature = scores_between(*bounds)
    share = np.maximum(curvature.mean(axis=2) @ live / max(live.sum(), 1), LEAST_CURVATURE)
    state.samples[:, times] = live * (mean + first * deviation @ [1, 1j] / share[:, None])
    state.distortion[run] = variance * (1 / share - 1)


def find_residual(state: State, run: int) -> None:
    """What the held-out channel and the soft symbols leave, and the noise that this shows."""
    times, held, noise = times_of(run), state.held[run], state.noise_of(run)
    residual = state.residual[:, times] = state.samples[:, times] - held @ state.rotated[:, times]
    count = max(state.counts[run], 1)
    absorbed = np.sum(held @ state.errors[run] * held.conj(), axis=1).real / count
    kept = state.kept[run] = np.clip(1 - absorbed / noise - state.fitted[run], LEAST_KEPT, 1)
    excess = (np.sum(abs(residual) ** 2, axis=1) / count - kept * noise) / np.maximum(kept, 0.5)
    state.measured[run] = noise - state.distortion[run] + excess


def fit_level(state: State, run: int) -> None:
    """By weighted least squares, so a burst counts for less in all that follows."""
    if state.counts[run]:
        noise = state.noise_of(run)
        weights = state.floor / noise
        score = max(weights / noise @ state.measured[run], LEAST_FLOOR * weights.sum())
        state.level[run] = score / (weights @ weights)


def fit_noise(state: State) -> None:
    """Each run's level, and then each antenna's floor.

    The floors are drawn together, as far as chance explains their scatter (DerSimonian and Laird,
    Control. Clin. Trials 7, 1986).
    """
    for run in range(state.runs):
        fit_level(state, run)
    weights = state.level[:, None] / state.noise
    score = state.counts @ (weights / state.noise * state.measured)
    information = state.counts @ weights**2 + TINY
    floor = np.maximum(score, LEAST_FLOOR * state.counts @ weights + TINY) / information
    common = np.average(floor, weights=information)
    scatter = information @ (floor - common) ** 2
    state.floor_spread = max(scatter - CHANCE_MARGIN * state.antennas, 0) / information.sum()
    evidence = state.floor_spread * information
    state.floor = common + (floor - common) * evidence / (1 + evidence)
