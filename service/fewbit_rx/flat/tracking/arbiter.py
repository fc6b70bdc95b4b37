"""A small network that judges the loop's result (algorithms.md, eq. 41).

The loop and the trained networks each fail in ways that they cannot see: like users mislead the
one, and a slight rotation the other. The arbiter has learned from simulated blocks, with their
bits, which result is the better one, and how far the loop's LLRs can be trusted. It only limits
them: a gain that suits simulated noise would overclaim on a real radio's.
"""

from pathlib import Path
from typing import Any, Literal, NamedTuple, Self, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict, FiniteFloat, model_validator

from fewbit_rx.flat.entanglement import likeness
from fewbit_rx.flat.tracking.piece import BlockFigure, Followed, Piece, UserFigure
from fewbit_rx.phy.arrays import TINY, Array
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.runtime.manifest import read_description
from fewbit_rx.runtime.model import own_or_shipped

ARBITER_FILE = "tracking.json"
FEATURES = 31
WIDEST_FEATURE = 4.0  # standard deviations; training saw too few beyond
LOG_LIMITS = (-4.0, 5.0)  # of an LLR's limit: from next to nothing to beyond any use
# Smaller figures count as none. The first is for ratios of powers, and the others for phases.
FAINT, SLOW_OFFSET, SLOW_WANDER = 1e-3, 2e-5, 1e-6
Tensor = TypeVar("Tensor", bound=Any)  # NumPy's, or torch's in training


class Rival(NamedTuple):
    """What the trained networks made of the same blocks. It is zeros where they did not run."""

    noise_var: Array  # [B]: that they assumed, with the channel's error
    doubt: Array  # [B]
    is_of_pilot: Array  # [B]: whether the pilot raised that doubt
    sinr: Array  # [B, K]


class Verdict(NamedTuple):
    odds: Array  # [B]: the log of those that the loop's result is better than the networks'
    llr_limit: Array  # [B, K]

    def temper(self, found: Followed) -> None:
        """Make the LLRs, the chances of a lock and the SINR claim no more than is due."""
        limit = self.llr_limit[..., None, None]
        np.divide(found.llr, limit, out=found.llr)
        np.multiply(np.tanh(found.llr, out=found.llr), limit, out=found.llr)
        # The chance of a lock at which eq. 40 would give that limit, and the SINR that it allows.
        np.multiply(found.locked, np.tanh(self.llr_limit / 2)[..., None], out=found.locked)
        sinr = found.by_user[:, UserFigure.SINR]
        sinr[:] = np.minimum(sinr, np.expm1(self.llr_limit, dtype=float) / 2)


def features(piece: Piece, found: Followed, rival: Rival) -> Array:
    """[B, K, FEATURES]. None depends on the units of the samples."""
    user, block = found.by_user.transpose(1, 0, 2), found.by_block.T[..., None]
    (antennas, users), channel = found.ends.shape[2:], found.ends[:, 1]
    power = np.mean(channel.real**2 + channel.imag**2, axis=1) + TINY
    distortion, cfo = block[BlockFigure.DISTORTION], user[UserFigure.CFO] - piece.start.cfo
    noise, common_cfo = block[BlockFigure.NOISE_VAR] + distortion + TINY, cfo.mean(1, keepdims=True)
    locked = found.locked if piece.times else np.ones((*power.shape, 1))
    ratios = (
        user[UserFigure.SINR],
        user[UserFigure.LINEAR_NOISE],
        user[UserFigure.OWN_NOISE],
        user[UserFigure.H_ERROR_VAR] / power,
        power * antennas / noise,
        1 - likeness(channel.conj().mT @ channel).clip(max=1),
        1 - locked[..., -1].clip(max=1),
        noise / (rival.noise_var[:, None] + distortion + TINY),
        abs(block[BlockFigure.GAIN] - 1),
        block[BlockFigure.UNEVENNESS],
        rival.sinr,
        rival.doubt[:, None],
        abs(common_cfo) * (FAINT / SLOW_OFFSET),
        abs(cfo - common_cfo) * (FAINT / SLOW_OFFSET),
        block[BlockFigure.DOPPLER] * (FAINT / SLOW_OFFSET),
        block[BlockFigure.COMMON_WANDER] * (FAINT / SLOW_WANDER),
        block[BlockFigure.OWN_WANDER] * (FAINT / SLOW_WANDER),
        antennas / users,
        users,
        1 + piece.pilot.shape[1] / users,
        1 + piece.times,
        piece.thresholds.shape[-1],
    )
    others = (
        locked.mean(axis=2),
        np.arcsinh(user[UserFigure.LOCK_NATS]),
        user[UserFigure.PRESENT],
        distortion / noise,
        block[BlockFigure.TURNING],
        np.log1p(block[BlockFigure.SOURCES]),
        rival.is_of_pilot[:, None],
        CONSTELLATIONS[piece.modulation].bits_per_axis,
        piece.times > 0,
    )
    columns = np.empty((*power.shape, FEATURES), "f4")
    for number, values in enumerate((*ratios, *others)):
        columns[..., number] = values
    columns[..., : len(ratios)] = np.log(FAINT + abs(columns[..., : len(ratios)]))
    return columns


def forward(layers: list[Tensor], inputs: Tensor) -> tuple[Tensor, Tensor]:
    """The log odds that the loop is better [B], and the log of the LLRs' limit [B, K].

    `layers` has a shift and a scale for the inputs [B, K, FEATURES], and then the matrices. Each
    has its bias as the last row. The users see each other only through their mean, so their
    number and their order do not matter (Zaheer et al., Deep Sets, 2017).
    """
    standard, first, own, shared, last = layers

    def affine(values: Any, matrix: Any) -> Any:
        return values @ matrix[:-1] + matrix[-1]

    inputs = ((inputs - standard[0]) / standard[1]).clip(-WIDEST_FEATURE, WIDEST_FEATURE)
    hidden = affine(inputs, first).clip(min=0)
    hidden = affine(hidden, own) + affine(hidden.mean(axis=1, keepdims=True), shared)
    outputs = affine(hidden.clip(min=0), last)
    return outputs[..., 0].mean(axis=1), outputs[..., 1].clip(*LOG_LIMITS)


def layer_shapes(width: int) -> list[tuple[int, int]]:
    return [(2, FEATURES), (FEATURES + 1, width), *[(width + 1, width)] * 2, (width + 1, 2)]


class StoredArbiter(BaseModel):
    """What `fewbit-rx train --tracking` writes, for all models."""

    model_config = ConfigDict(frozen=True)

    format_version: Literal[1] = 1
    settings: dict[str, int]  # of the command, with its seed
    # Bits of information in a bit's LLR, on doubted blocks that training never saw.
    validation: dict[str, float]
    layers: list[list[list[FiniteFloat]]]

    @model_validator(mode="after")
    def _check_shapes(self) -> Self:
        shapes = [np.shape(layer) for layer in self.layers]
        if len(shapes) < 2 or shapes != layer_shapes(shapes[1][-1]):
            raise ValueError(f"layers has the shapes {shapes}, which are not the arbiter's")
        return self


class Arbiter:
    def __init__(self, layers: list[Array]) -> None:
        self.layers = layers

    @classmethod
    def read(cls, models: Path | None) -> Self:
        stored = read_description(
            own_or_shipped(models, ARBITER_FILE), StoredArbiter.model_validate
        )
        return cls([np.array(layer, "f4") for layer in stored.layers])

    def judge(self, inputs: Array) -> Verdict:
        """From `features`."""
        odds, log_limit = forward(self.layers, inputs)
        return Verdict(odds, np.exp(log_limit))
