"""Transport blocks (TS 38.212, 6.2), through Sionna: descrambling, LDPC and the CRC."""

from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np

from fewbit_rx.errors import InvalidInputError
from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.constellations import OFDM_CONSTELLATIONS
from fewbit_rx.phy.nr.pusch import Pusch

MOST_ELEMENTS = 156  # that a PRB counts for (TS 38.214, 6.1.4.2)
NAMES = {each.bits_per_symbol: name for name, each in OFDM_CONSTELLATIONS.items()}


@dataclass(frozen=True)
class Coding:
    """One of each for each user. Every block is a first transmission, with no control on it."""

    mcs: tuple[int, ...]
    rnti: tuple[int, ...]
    mcs_table: tuple[int, ...]
    data_scrambling_id: tuple[int, ...]
    x_overhead: int = 0


def decoder_installed() -> bool:
    return find_spec("sionna") is not None


class TransportCode:
    modulations: list[str]
    sizes: list[int]  # of each user's transport block, in bits

    def __init__(self, pusch: Pusch, coding: Coding) -> None:
        from sionna.phy import nr

        self._encoders = [_encoder(pusch, coding, user) for user in range(len(coding.mcs))]
        self._decoders = [nr.TBDecoder(encoder, device="cpu") for encoder in self._encoders]
        self._elements = int(pusch.frame().data_mask.sum())
        self._widths = [encoder.n // self._elements for encoder in self._encoders]
        self.modulations = [NAMES[width] for width in self._widths]
        self.sizes = [int(encoder.k) for encoder in self._encoders]

    def encode(self, blocks: Array) -> Array:
        """Bits [K, largest size] to those that are mapped, uint8 [K, R, Q]."""
        import torch

        bits = np.zeros((len(blocks), self._elements, max(self._widths)), np.uint8)
        for user, encoder in enumerate(self._encoders):
            own = torch.from_numpy(blocks[None, None, user, : self.sizes[user]].astype(np.float32))
            bits[user, :, : self._widths[user]] = encoder(own).numpy().reshape(self._elements, -1)
        return bits

    def decode(self, llr: Array) -> tuple[Array, Array]:
        """ln P(0)/P(1), [B, K, R, Q], to bits [B, K, largest size] and whether each CRC holds."""
        blocks = np.zeros((*llr.shape[:2], max(self.sizes)), np.uint8)
        passed = np.zeros(llr.shape[:2], bool)
        for user, size in enumerate(self.sizes):
            blocks[:, user, :size], passed[:, user] = self.decode_user(llr, user)
        return blocks, passed

    def decode_user(self, llr: Array, user: int) -> tuple[Array, Array]:
        """The same for one of the users: [B, its size] and [B]."""
        import torch

        own = llr[:, user, :, : self._widths[user]].reshape(len(llr), 1, -1)
        with torch.no_grad():
            found, crc = self._decoders[user](torch.from_numpy(-own))  # Sionna has the other sign
        bits = found.numpy().reshape(len(llr), -1)
        # LLRs that say nothing decode to zeros, and so does their CRC.
        said = bits.any(axis=1) | (abs(own).mean(axis=(1, 2)) > 0.5)
        return bits, crc.numpy().ravel() & said


def _encoder(pusch: Pusch, coding: Coding, user: int) -> Any:
    from sionna.phy import nr

    elements, mcs = int(pusch.frame().data_mask.sum()), coding.mcs[user]
    counted = min(MOST_ELEMENTS, elements // pusch.prbs - coding.x_overhead) * pusch.prbs
    try:
        table = (coding.mcs_table[user], True, pusch.transform_precoding)
        order, rate = (value.item() for value in nr.utils.decode_mcs_index(mcs, *table))
        coded = elements * order
        size = int(nr.utils.calculate_tb_size(order, rate, int(counted * order * rate), coded)[0])
        scrambling = {"n_rnti": coding.rnti[user], "n_id": coding.data_scrambling_id[user]}
        return nr.TBEncoder(size, coded, rate, order, **scrambling, device="cpu")
    except (ValueError, AssertionError, RuntimeError) as error:
        raise InvalidInputError(
            f"mcs is {mcs} for user {user}, which Sionna cannot decode on this allocation: {error}",
            "mcs",
        ) from error
