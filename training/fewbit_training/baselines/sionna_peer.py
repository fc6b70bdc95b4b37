"""Sionna's LMMSE and EP detectors, on the Bussgang-linearised model."""

from collections.abc import Callable
from functools import cache, partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fewbit_rx.phy.arrays import Array, from_rows
from fewbit_rx.phy.constellations import Constellation
from fewbit_training.baselines.observation import Observation

# The sizes at which each runs fastest on a CPU.
VECTORS_A_CALL = {"lmmse": 16384, "lmmse-maxlog": 2048, "ep": 512}


def peer_installed() -> bool:
    return find_spec("sionna") is not None


@cache
def _demapper(method: str, bits_per_symbol: int) -> Any:
    from sionna.phy.mapping import Demapper

    return Demapper(method, "qam", bits_per_symbol, device="cpu")


@cache
def _ep_detector(bits_per_symbol: int) -> Any:
    from sionna.phy.mimo import EPDetector

    return EPDetector("bit", bits_per_symbol, device="cpu")


def sionna_llr(kind: str, seen: Observation, constellation: Constellation) -> Array:
    """ln P(0)/P(1), [B, K, T, Q], from "lmmse", "lmmse-maxlog" or "ep", in its fastest form."""
    channel, samples = (torch.from_numpy(each.astype(np.complex64)) for each in whitened(seen))
    detectors: dict[str, Callable[[Tensor, Tensor, int], Tensor]] = {
        "lmmse": lmmse_llr,
        "lmmse-maxlog": partial(lmmse_llr, method="maxlog"),
        "ep": _ep,
    }
    detect, blocks = detectors[kind], VECTORS_A_CALL[kind] // samples.shape[2]
    pieces = zip(channel.split(max(1, blocks)), samples.split(max(1, blocks)), strict=True)
    with torch.no_grad():
        found = [detect(h, y, constellation.bits_per_symbol) for h, y in pieces]
    return np.asarray(-torch.cat(found).numpy())  # Sionna's LLRs are ln P(1)/P(0)


def whitened(seen: Observation) -> tuple[Array, Array]:
    """h [B, N, K] and y [B, N, T], in which noise and distortion have an identity covariance."""
    effective, covariance = seen.linearized()
    h, y = from_rows(effective[:, :, 0::2]), from_rows(seen.levels)
    if covariance.ndim == 2:
        spread = np.sqrt(2 * covariance[:, 0::2, None])
        return h / spread, y / spread
    root = np.linalg.cholesky(2 * from_rows(covariance[:, :, 0::2]).astype(complex))
    return np.linalg.solve(root, h), np.linalg.solve(root, y)


def lmmse_llr(h: Tensor, y: Tensor, bits_per_symbol: int, method: str = "app") -> Tensor:
    """White h [B, N, K] and y [B, N, T] to Sionna's ln P(1)/P(0), [B, K, T, Q].

    They are those of its LinearDetector, but take one solve a block in place of one a vector.
    """
    from sionna.phy.mimo import lmmse_matrix

    weights = lmmse_matrix(h)
    bias = (weights * h.mT).sum(dim=2, keepdim=True).real
    llr: Tensor = _demapper(method, bits_per_symbol)(weights / bias @ y, 1 / bias - 1)
    return llr.reshape(*llr.shape[:2], -1, bits_per_symbol)


def _ep(h: Tensor, y: Tensor, bits_per_symbol: int) -> Tensor:
    """Projecting onto the channel's K dimensions gives the same answer several times sooner."""
    basis, reduced = torch.linalg.qr(h)
    vectors = (basis.mH @ y).mT
    white = torch.eye(vectors.shape[2], dtype=h.dtype).expand(*vectors.shape, -1)
    matrices = reduced[:, None].expand(-1, vectors.shape[1], -1, -1)
    llr: Tensor = _ep_detector(bits_per_symbol)(vectors, matrices, white)
    return llr.transpose(1, 2)
