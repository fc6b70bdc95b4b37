"""Layers whose channels are too alike to be told apart (algorithms.md, "The decoder in the loop").

Their symbols could as well be swapped, but feedback grows sure of one order, and then fits the
channels to it. That often ends in a CRC that holds. Where it does not, only the linear filter's
result is honest.
"""

from typing import NamedTuple

import numpy as np

from fewbit_rx.ofdm.plan import GridPlan
from fewbit_rx.ofdm.state import State, Symbols
from fewbit_rx.ofdm.steps import GridSteps
from fewbit_rx.ofdm.symbols import linear_symbols
from fewbit_rx.phy.arrays import TINY, Array

# One less the squared correlation of two channels, as a share of what chance gives. Below it,
# nulling one costs the other over 5 dB more than usual.
LEAST_DIFFERENCE = 0.3
NEAR = 0.125  # squared spacings of noise, from which a linear filter errs in one symbol of 20
# Feedback has lowered the noise that the first symbols show, but by less than this factor.
FLATTERY = 3.0
JUDGED_SUBCARRIERS = 24
MOST_ERROR = 0.6  # half of a symbol's power is its twin's, and the channel's error adds the rest


class Twins(NamedTuple):
    pairs: Array  # bool [L, L]
    symbols: Symbols  # behind a linear filter on the pilots' channel

    def restore(self, plan: GridPlan, symbols: Symbols, layers: Array) -> Symbols:
        """`symbols`, with the linear filter's for some layers, bool [L]."""
        on_rows = plan.onto_rows(layers[:, None])
        pairs = zip(self.symbols, symbols, strict=True)
        return Symbols(*(np.where(layers if a.ndim == 1 else on_rows, a, b) for a, b in pairs))


def find_twins(steps: GridSteps, plan: GridPlan, state: State, first: Symbols) -> Twins | None:
    """Before any round, from the first symbols."""
    if plan.shape[0] == 1:
        return None
    least = NEAR * np.array([layer.constellation.spacing**2 for layer in plan.layers])
    noise = FLATTERY * first.error / (1 - first.error + TINY)
    if np.count_nonzero((noise > least) & (noise * state.array_snr * LEAST_DIFFERENCE > 1)) < 2:
        return None
    difference = 1 - _likeness(plan, state)
    if not (pairs := difference < LEAST_DIFFERENCE * (1 - 1 / len(state.step))).any():
        return None
    linear = linear_symbols(steps, plan, state)
    is_blurred = linear.error / (1 - linear.error + TINY) > least
    if not (pairs := pairs & is_blurred & is_blurred[:, None]).any():
        return None
    # The channels' own errors pass for a difference between them, of this SNR.
    error = np.maximum(state.channel_error, 0) * len(state.step) / plan.shape[0]
    true = linear.error * (1 + 2 * linear.error * error)
    true = np.maximum(np.minimum(true, MOST_ERROR), linear.error).astype("f4")
    factor = true / (1 - true + TINY) * (1 - linear.error) / (linear.error + TINY)
    return Twins(pairs, linear._replace(error=true, calibration=linear.calibration * factor))


def _likeness(plan: GridPlan, state: State) -> Array:
    """[L, L]: the squared correlation of two layers' channels, where they share subcarriers."""
    found, edges = np.zeros((len(plan.layers),) * 2), plan.segment_edges
    for layers, first, stop in zip(plan.segment_layers.T, edges, edges[1:], strict=False):
        some = slice(first, stop, -(-(stop - first) // JUDGED_SUBCARRIERS))
        h = state.h[0][layers >= 0, :, some].transpose(2, 0, 1) / np.sqrt(state.noise.by_antenna)
        squares = abs(h @ h.conj().mT) ** 2
        powers = np.sqrt(squares.diagonal(axis1=1, axis2=2))
        pairs = np.ix_(layers[layers >= 0], layers[layers >= 0])
        own = squares.sum(axis=0) / (powers.T @ powers + TINY)
        found[pairs] = np.maximum(found[pairs], own)
    return np.asarray(found * (1 - np.eye(len(found))))
