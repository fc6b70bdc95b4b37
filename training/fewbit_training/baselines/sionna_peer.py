"""Sionna's LMMSE and EP detectors, on the Bussgang-linearised model."""

from functools import cache
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch

from fewbit_rx.phy.arrays import Array, from_rows
from fewbit_rx.phy.constellations import Constellation
from fewbit_training.baselines.observation import Observation

VECTORS_A_CALL = 512


def peer_installed() -> bool:
    return find_spec("sionna") is not None


@cache
def _detector(kind: str, bits_per_symbol: int) -> Any:
    from sionna.phy.mimo import EPDetector, LinearDetector

    if kind == "lmmse":
        return LinearDetector("lmmse", "bit", "app", "qam", bits_per_symbol, device="cpu")
    return EPDetector("bit", bits_per_symbol, device="cpu")


def sionna_llr(
    kind: str, seen: Observation, constellation: Constellation, reduce: bool = True
) -> Array:
    """ln P(0)/P(1), [B, K, T, Q], from the detector "lmmse" or "ep".

    Each block is whitened once here, which gives Sionna an identity covariance. `reduce` also
    projects it onto the K dimensions of the channel: the same answer, several times sooner.
    """
    effective, covariance = seen.linearized()
    h, y = from_rows(effective[:, :, 0::2]), from_rows(seen.levels)
    if covariance.ndim == 2:
        spread = np.sqrt(2 * covariance[:, 0::2, None])
        h, y = h / spread, y / spread
    else:
        root = np.linalg.cholesky(2 * from_rows(covariance[:, :, 0::2]).astype(complex))
        h, y = np.linalg.solve(root, h), np.linalg.solve(root, y)
    if reduce:
        basis, h = np.linalg.qr(h)
        y = basis.conj().mT @ y
    channel, samples = (torch.from_numpy(a.astype(np.complex64)) for a in (h[:, None], y.mT))
    detector, (_, times, antennas) = _detector(kind, constellation.bits_per_symbol), samples.shape
    white, blocks = torch.eye(antennas, dtype=torch.complex64), max(1, VECTORS_A_CALL // times)
    pieces = []
    with torch.no_grad():
        for matrix, received in zip(channel.split(blocks), samples.split(blocks), strict=True):
            matrices = matrix.expand(-1, times, -1, -1)
            pieces.append(detector(received, matrices, white.expand(*received.shape, -1)))
    return np.asarray(-torch.cat(pieces).transpose(1, 2).numpy())
