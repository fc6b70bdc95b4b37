"""The loop for one model: on the kernels, or on their twin."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from fewbit_rx import kernels
from fewbit_rx.flat.gain import input_power
from fewbit_rx.flat.tracking import start
from fewbit_rx.flat.tracking.arbiter import Arbiter
from fewbit_rx.flat.tracking.piece import BlockFigure, Followed, Piece
from fewbit_rx.flat.tracking.reference import loop
from fewbit_rx.flat.tracking.tables import phase_tables
from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.phy.thresholds import uniform_thresholds
from fewbit_rx.runtime.backends.interface import Observed
from fewbit_rx.runtime.backends.native import held_codes
from fewbit_rx.runtime.model import Model


def kernel_track(module: kernels.Kernels, piece: Piece) -> Followed:
    """See `reference.loop.track`."""
    found, depth = Followed.empty(piece), CONSTELLATIONS[piece.modulation].bits_per_axis
    training, data = (held_codes(module, c) if c else None for c in (piece.training, piece.data))
    given = (
        piece.pilot,
        piece.live,
        piece.thresholds,
        *piece.start,
        *phase_tables(piece.modulation),
    )
    module.track(training, data, *given, depth, piece.rounds, *found)
    return found


class Gauged(NamedTuple):
    """Of some blocks, [B], in the units of their samples."""

    noise_var: Array  # with the channel's error
    gain: Array  # by which h must be scaled
    deviation: Array  # of the gain's square, relative


class Tracker:
    def __init__(self, model: Model) -> None:
        self.backend, self.arbiter = model.backend, Arbiter.read(model.folder.parent)
        self.track: Callable[[Piece], Followed] = loop.track
        if model.backend.instruction_set:
            self.track = partial(kernel_track, kernels.load(model.backend.instruction_set))

    def gauge(self, data: Observed, h: Array, h_error_var: Array) -> Gauged:
        """The noise and the gain that a linear filter on h [B, N, K] shows."""
        error_var, none = (
            np.repeat(h_error_var[:, None], h.shape[2], axis=1),
            np.zeros(h.shape[::2]),
        )
        given = start.from_channel(
            h, error_var, data.at.noise_var, input_power(self.backend, data), none, 0
        )
        live, pilot = np.ones((len(h), data.codes.times), bool), np.zeros((h.shape[2], 0), "c8")
        piece = Piece(pilot, None, data.codes, live, thresholds_of(data), given, "qpsk", 0)
        figures = self.track(piece).by_block.T
        return Gauged(
            *figures[[BlockFigure.NOISE_VAR, BlockFigure.GAIN, BlockFigure.GAIN_DEVIATION]]
        )


def thresholds_of(seen: Observed) -> Array:
    at = seen.at
    if at.thresholds is None:
        return uniform_thresholds(at.bits, at.step)
    return np.repeat(at.thresholds, len(seen.codes), axis=0)
