"""What the loop takes and gives, for one piece of some blocks. Long blocks have several pieces."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.runtime.inputs.codes import Codes

# Symbol times that share a channel and a noise level. At a Doppler of 0.0015 that costs -30 dB.
RUN = 16


class Start(NamedTuple):
    """What is known before a piece, in the units of its thresholds. Offsets are in cycles a symbol.

    With a pilot, h is only a first guess, for the pilot's first symbol. Without one it is evidence,
    for the symbol before the data.
    """

    input_var: Array  # [B, N], of each ADC's input
    noise_var: Array  # [B]
    h: Array  # complex64 [B, N, K]
    h_error_var: Array  # [B, K]
    cfo: Array  # [B, K]
    locked: Array  # [B, K]: the chance that h has each user's true phase
    offset: Array  # [B, 3]: a common offset on top of `cfo`, its deviation, and each user's own


@dataclass(frozen=True)
class Piece:
    """With no rounds the loop decides nothing, and only gauges the noise and the gain."""

    pilot: Array  # complex64 [K, L]
    training: Codes | None
    data: Codes | None
    live: Array  # bool [B, L + T]; false where samples were lost
    thresholds: Array  # [B, N or 1, 2, 2^b - 1]
    start: Start
    modulation: str
    rounds: int

    @property
    def times(self) -> int:
        return 0 if self.data is None else self.data.times


class UserFigure(IntEnum):
    SINR = 0  # linear
    CFO = 1
    PRESENT = 2
    H_ERROR_VAR = 3  # at the piece's end
    OWN_NOISE = 4  # its transmitter's
    LINEAR_NOISE = 5  # behind a linear filter
    LOCK_NATS = 6  # the evidence for a lock, in a mean run


class BlockFigure(IntEnum):
    NOISE_VAR = 0  # with the channel's error
    DISTORTION = 1  # what is left of the ADC's
    GAIN = 2  # by which the given h had to be scaled
    GAIN_DEVIATION = 3  # the relative standard deviation of its square
    UNEVENNESS = 4  # the variance of the antennas' noise, over its squared mean
    TURNING = 5  # the chance that some phase moves
    DOPPLER = 6  # of the fastest user
    SOURCES = 7
    COMMON_WANDER = 8  # the variance of a step of the phase that all users share
    OWN_WANDER = 9


class Followed(NamedTuple):
    symbols: Array  # complex64 [B, K, T]
    llr: Array  # [B, K, T, Q]
    locked: Array  # [B, K, runs]: the chance that the user is there and has been followed so far
    ends: Array  # complex64 [B, 2, N, K]: the channel at the first symbol and at the last
    by_user: Array  # [B, len(UserFigure), K]
    by_block: Array  # [B, len(BlockFigure)]

    @classmethod
    def empty(cls, piece: Piece) -> "Followed":
        (blocks, antennas, users), times = piece.start.h.shape, piece.times
        bits = CONSTELLATIONS[piece.modulation].bits_per_symbol
        return cls(
            np.empty((blocks, users, times), "c8"),
            np.empty((blocks, users, times, bits), "f4"),
            np.empty((blocks, users, -(-times // RUN)), "f4"),
            np.empty((blocks, 2, antennas, users), "c8"),
            np.empty((blocks, len(UserFigure), users), "f4"),
            np.zeros((blocks, len(BlockFigure)), "f4"),
        )
