"""Pilot sequences: complex [K, T], one row a user."""

import numpy as np

from fewbit_rx.phy.arrays import Array, real_matrix

PILOT_TIMES_PER_USER = 5


def dft_pilot(users: int, length: int | None = None) -> Array:
    """The paper's given pilot: columns 1 to K of a DFT matrix, by default of 5K points."""
    length = length or PILOT_TIMES_PER_USER * users
    turns = np.outer(np.arange(1, users + 1), np.arange(length)) / length
    return np.asarray(np.exp(-2j * np.pi * turns), dtype=np.complex64)


def pilot_matrix(pilot: Array) -> Array:
    """Complex [..., K, T] to the real P [..., 2K, 2T] with [Re(hX), Im(hX)] = h·P.

    h is one antenna's channel with real and imaginary parts interleaved.
    """
    interleaved = real_matrix(np.ascontiguousarray(pilot.conj()))
    return np.concatenate([interleaved[..., 0::2], interleaved[..., 1::2]], axis=-1)


def pilot_modes(pilot: Array) -> tuple[Array, Array]:
    """Factor `pilot_matrix` as basisᵀ·modes: float32 [..., 2K, 2T] and [..., 2K, 2K].

    The rows of modes are orthogonal, and basis is orthonormal.
    """
    matrix = pilot_matrix(pilot).astype(np.float64)
    basis = np.linalg.eigh(matrix @ matrix.mT)[1].mT
    return (basis @ matrix).astype(np.float32), basis.astype(np.float32, order="C")
