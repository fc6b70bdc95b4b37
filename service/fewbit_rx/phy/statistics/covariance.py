"""The noise's covariance across antennas: a floor for each, and a few strong directions.

See algorithms.md, eq. 26.
"""

from dataclasses import dataclass

import numpy as np

from fewbit_rx.phy.arrays import TINY, Array

MOST_DIRECTIONS = 16
LEAST_EXCESS = 1e-6  # a direction with less is a rounding error
EDGE_MARGIN = 1.15  # over the largest eigenvalue that white noise gives by chance
LEAST_FLOOR = 0.1  # of the guess: without noise, few users' codes repeat and a fit leaves nothing
LEAST_ROOM = 1e-3  # of an antenna's power, that the strong directions are taken to leave
MOST_STRONG = 0.8  # of the eigenvalues; the floor is measured on the rest
BULK_ITERATIONS = 6  # each finds the directions that the last one's floor has uncovered
DEEPEST_NULL = 1e-5  # the floor under an interferer that float32 still resolves


@dataclass(frozen=True)
class Covariance:
    """C = √D·(I + U·diag(excess)·Uᴴ)·√D. Directions that the evidence lacks have no excess."""

    floor: Array  # D, [B, N]
    directions: Array  # U, complex [B, N, M], orthonormal
    excess: Array  # [B, M], above -1

    @classmethod
    def of_factors(cls, floor: Array, factors: Array) -> "Covariance":
        """C = diag(floor) + factors·factorsᴴ, from floor [B, N] and factors [B, N, M]."""
        whitened = factors / np.sqrt(floor)[:, :, None]
        excess, rotation = np.linalg.eigh(whitened.conj().mT @ whitened)
        directions = whitened @ rotation / np.sqrt(np.maximum(excess, LEAST_EXCESS))[:, None]
        return cls(floor.astype("f4"), directions.astype("c8"), excess.clip(0).astype("f4"))

    @property
    def factors(self) -> Array:
        """The inverse of `of_factors`."""
        return np.asarray(self.directions * np.sqrt(self.floor[:, :, None] * self.excess[:, None]))

    def solve(self, values: Array) -> Array:
        """C⁻¹ @ values, [B, N, T]."""
        scale = (self.floor**-0.5)[:, :, None]
        scaled, kept = values * scale, (self.excess / (1 + self.excess))[:, :, None]
        inside = self.directions @ (kept * (self.directions.conj().mT @ scaled))
        return np.asarray((scaled - inside) * scale)

    def through(self, filters: Array) -> Array:
        """The noise power [B, K] after filters [B, K, N]."""
        scaled = filters * np.sqrt(self.floor)[:, None]
        strong = abs(scaled @ self.directions) ** 2 @ self.excess[:, :, None]
        return np.asarray(np.sum(abs(scaled) ** 2, axis=2) + strong[:, :, 0])

    @property
    def precisions(self) -> Array:
        """The diagonal of C⁻¹, [B, N]."""
        kept = (self.excess / (1 + self.excess))[:, :, None]
        return np.asarray((1 - (abs(self.directions) ** 2 @ kept)[:, :, 0]) / self.floor)


def learn_covariance(
    residual: Array, freedom: float, guess: Array, least_floor: float = LEAST_FLOOR
) -> Covariance:
    """From what a fit left, complex [B, N, T], with `freedom` degrees of freedom in time.

    guess [B, N] is the floor up to a factor. An antenna's floor leaves it only on evidence.
    """
    antennas, ratio = residual.shape[1], residual.shape[1] / freedom
    scaled = np.divide(residual, np.sqrt(guess * np.float32(freedom))[:, :, None], order="C")
    powers = np.sum(scaled.real**2 + scaled.imag**2, axis=2) + TINY
    values, directions = _strongest(scaled, min(MOST_DIRECTIONS, antennas))
    bulk = np.maximum(_bulk(values, powers.sum(axis=1), antennas, freedom), least_floor)
    values = values / bulk
    # An eigenvalue beyond Marchenko and Pastur's edge overstates its direction's power, and its
    # eigenvector is partly chance (Paul, Statistica Sinica 17, 2007).
    strong = values > EDGE_MARGIN * (1 + ratio**0.5) ** 2
    middle = np.where(strong, values - 1 - ratio, 1 + ratio)
    spike = (middle + np.sqrt(np.maximum(middle**2 - 4 * ratio, 0))) / 2
    excess = strong * spike * (1 - ratio / spike**2) / (1 + ratio / spike)

    weights = abs(directions) ** 2 * strong[:, None]
    room = np.maximum(1 - weights.sum(axis=2), LEAST_ROOM)
    own = np.log(
        np.maximum(powers / bulk - (weights @ values[:, :, None])[:, :, 0], LEAST_EXCESS) / room
    )
    chance = 1 / (freedom * room**2)
    real = np.maximum(np.mean(own**2 - 2 * chance, axis=1, keepdims=True), 0)
    floor = guess * np.maximum(bulk * np.exp(own * real / (real + chance)), least_floor)
    factors = directions * np.sqrt(guess * bulk)[:, :, None] * np.sqrt(excess)[:, None]
    return Covariance.of_factors(floor, factors[:, :, : max(1, strong.sum(axis=1).max())])


def _strongest(scaled: Array, count: int) -> tuple[Array, Array]:
    """The largest eigenvalues [B, M] of scaled @ scaledᴴ, falling, and their vectors [B, N, M]."""
    if count == scaled.shape[1]:
        values, vectors = np.linalg.eigh(scaled @ scaled.conj().mT)
        return values[:, ::-1], vectors[:, :, ::-1]
    adjoint = scaled.conj().mT
    picks = np.linspace(0, scaled.shape[2] - 1, min(count, scaled.shape[2])).astype(int)
    basis = scaled[:, :, picks]
    for _ in range(2):
        basis = np.linalg.qr(scaled @ (adjoint @ basis))[0]
    inside = adjoint @ basis
    values, vectors = np.linalg.eigh(inside.conj().mT @ inside)
    return values[:, ::-1], basis @ vectors[:, :, ::-1]


def _bulk(values: Array, trace: Array, antennas: int, freedom: float) -> Array:
    """The mean power [B, 1] of the directions that are not strong."""
    edge, most = (
        EDGE_MARGIN * (1 + (antennas / freedom) ** 0.5) ** 2,
        min(antennas, freedom) * MOST_STRONG,
    )
    bulk = (trace / antennas)[:, None]
    for _ in range(BULK_ITERATIONS):
        strong = (values > edge * bulk) & (np.arange(1, values.shape[1] + 1) <= most)
        count = strong.sum(axis=1)
        rest = np.maximum(trace - np.sum(values * strong, axis=1), DEEPEST_NULL * trace)
        bulk = (rest / (antennas - count) / (1 - count / freedom))[:, None]
    return np.asarray(bulk)
