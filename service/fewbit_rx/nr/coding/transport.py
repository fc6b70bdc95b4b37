"""The transport blocks of a `/pusch` frame, whose users share one allocation."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from fewbit_rx.errors import InvalidInputError
from fewbit_rx.nr.coding.block_decoder import BlockDecoder
from fewbit_rx.nr.coding.codeword import Codeword
from fewbit_rx.nr.coding.native import coding_steps
from fewbit_rx.nr.pusch import Pusch
from fewbit_rx.nr.resources import Resources
from fewbit_rx.nr.rules import read_grant
from fewbit_rx.phy.arrays import Array


@dataclass(frozen=True)
class Coding:
    """One of each for each user. Every block is a first transmission, with no control on it."""

    mcs: tuple[int, ...]
    rnti: tuple[int, ...]
    mcs_table: tuple[int, ...]
    data_scrambling_id: tuple[int, ...]
    x_overhead: int = 0

    def grants(self, pusch: Pusch) -> list[dict[str, object]]:
        """The same users, as `/uplink` takes them."""
        shared = {each.name: getattr(pusch, each.name) for each in dataclasses.fields(Resources)}
        own = {name: value for name, value in vars(self).items() if name != "x_overhead"}
        return [
            shared
            | {"dmrs_ports": [port], "x_overhead": self.x_overhead}
            | {name: values[user] for name, values in own.items()}
            for user, port in enumerate(pusch.dmrs_ports[: len(self.mcs)])
        ]


class TransportCode:
    modulations: list[str]
    sizes: list[int]  # of each user's transport block, in bits

    def __init__(self, pusch: Pusch, coding: Coding) -> None:
        self._steps, self._codewords = coding_steps(), list[Codeword]()
        for user, grant in enumerate(coding.grants(pusch)):
            try:
                self._codewords.append(Codeword(read_grant(grant, pusch)))
            except InvalidInputError as error:
                raise InvalidInputError(f"for user {user}, {error}", error.field) from None
        self.modulations = [each.constellation.name for each in self._codewords]
        self.sizes = [each.tb_size for each in self._codewords]

    def encode(self, blocks: Array) -> Array:
        """Bits [K, largest size] to those that are mapped, uint8 [K, R, Q]."""
        elements, _, order = max(each.shape for each in self._codewords)
        bits = np.zeros((len(blocks), elements, order), np.uint8)
        for user, codeword in enumerate(self._codewords):
            own = codeword.encode(self._steps, blocks[user, : self.sizes[user]], {})[:, 0]
            bits[user, :, : own.shape[1]] = own
        return bits

    def scrambled(self, llr: Array) -> Array:
        """`/uplink`'s LLRs [K, most coded bits] to those of the mapped bits, [K, R, Q]."""
        elements, _, order = max(each.shape for each in self._codewords)
        found = np.zeros((len(llr), elements, order), np.float32)
        for user, codeword in enumerate(self._codewords):
            flips = codeword.scrambling(self._steps)[:, 0]
            own = llr[user, : flips.size].reshape(flips.shape)
            found[user, :, : flips.shape[1]] = np.where(flips, -own, own)
        return found

    def decode(self, llr: Array) -> tuple[Array, Array]:
        """ln P(0)/P(1), [B, K, R, Q], to bits [B, K, largest size] and whether each CRC holds."""
        blocks = np.zeros((*llr.shape[:2], max(self.sizes)), np.uint8)
        passed = np.zeros(llr.shape[:2], bool)
        for user, size in enumerate(self.sizes):
            blocks[:, user, :size], passed[:, user] = self.decode_user(llr, user)
        return blocks, passed

    def decode_user(self, llr: Array, user: int) -> tuple[Array, Array]:
        """The same for one of the users: [B, its size] and [B]."""
        codeword = self._codewords[user]
        transmission = codeword.multiplex.transmission
        assert transmission is not None
        flips = codeword.scrambling(self._steps)[:, 0]
        decoders = [BlockDecoder(self._steps, transmission) for _ in llr]
        for decoder, own in zip(decoders, llr[:, user, :, : flips.shape[1]], strict=True):
            decoder.decode(np.where(flips, -own, own).astype(np.float32).ravel())
        blocks = np.unpackbits([decoder.block for decoder in decoders], axis=1)
        return blocks, np.array([decoder.crc_ok for decoder in decoders])
