"""Sionna's PUSCHLMMSEChannelEstimator in the order "f-t-s", with each filter computed only once.

Sionna builds and applies a filter for every antenna, which takes gigabytes and many seconds for a
slot of 32. The filters are the same on all antennas when their noise is, so this gives the same
estimate in milliseconds. A test holds it to Sionna's.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from fewbit_rx.nr.pusch import Pusch
from fewbit_rx.phy.arrays import Array


@dataclass(frozen=True)
class Covariances:
    """Of a channel of unit power, along each of its axes."""

    time: Array  # [M, M]
    frequency: Array  # [F, F]
    space: Array  # [N, N]

    @classmethod
    def of(cls, channels: Iterable[Array]) -> "Covariances":
        """The sample covariances of channels [M, N, K, F], as Sionna's tutorials find them."""
        sums: list[Array] = [np.zeros(())] * 3
        for h in channels:
            rows = (np.moveaxis(h, axis, 0).reshape(h.shape[axis], -1) for axis in (0, 3, 1))
            sums = [total + own @ own.conj().T for total, own in zip(sums, rows, strict=True)]
        return cls(*(total / total.diagonal().real.mean() for total in sums))


def estimate_channel(
    y: Array, noise_var: float, pusch: Pusch, covariances: Covariances
) -> tuple[Array, Array]:
    """The grid y [N, M, F] to h [M, F, N, K] and its error's variance [M, F, K].

    The users have unit power, and a DMRS of type 1. The variance is a mean over the antennas.
    """
    found = [_one_user(y, noise_var, own, pusch, covariances) for own in pusch.frame().pilot]
    channels, errors = zip(*found, strict=True)
    return np.stack(channels, axis=3), np.stack(errors, axis=2)


def _one_user(
    y: Array, noise_var: float, pilot: Array, pusch: Pusch, covariances: Covariances
) -> tuple[Array, Array]:
    symbols, subcarriers = (np.flatnonzero(pilot.any(axis=axis)) for axis in (1, 0))
    sent = pilot[symbols][:, subcarriers]
    raw = y[:, symbols][..., subcarriers] / sent
    # The cover codes span two subcarriers, and the symbols of one DMRS position.
    covers = raw.reshape(len(y), -1, pusch.dmrs_length, len(subcarriers) // 2, 2)
    despread = np.broadcast_to(covers.mean(axis=(2, 4), keepdims=True), covers.shape)
    raw_error = noise_var / abs(sent[0, 0]) ** 2 / (2 * pusch.dmrs_length)

    along_band, error = _filters(covariances.frequency, subcarriers, np.array([raw_error]))
    h = despread.reshape(raw.shape) @ along_band[0].T
    along_time, error = _filters(covariances.time, symbols, error[0])
    h = (along_time @ h.transpose(2, 1, 0)).swapaxes(0, 1)

    powers, beams = np.linalg.eigh(covariances.space)
    kept = (powers / (powers + error.T[..., None])).astype(np.float32)
    beams = beams.astype(np.complex64)
    return (h @ beams.conj() * kept) @ beams.T, np.mean(powers * (1 - kept), axis=2)


def _filters(covariance: Array, known: Array, noise_vars: Array) -> tuple[Array, Array]:
    """For V noise levels, the filters [V, L, known] onto a whole axis, and their errors [V, L].

    Each is rescaled as Sionna does it, so that its output passes for a channel plus noise.
    """
    seen = covariance[np.ix_(known, known)] + noise_vars[:, None, None] * np.eye(len(known))
    filters = np.linalg.solve(seen, covariance[known][None]).conj().mT
    power = covariance.diagonal().real
    explained = np.sum(filters * covariance[known].T, axis=2).real
    scale = power / explained
    return (filters * scale[..., None]).astype(np.complex64), power * (scale - 1)
