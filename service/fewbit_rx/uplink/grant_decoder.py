"""One grant's decoding through a slot's rounds, and what it tells the engine in return."""

import math

import numpy as np

from fewbit_rx.nr.coding import soft_buffer
from fewbit_rx.nr.coding.agreement import agreement, as_known
from fewbit_rx.nr.coding.block_decoder import BlockDecoder, NoBlock
from fewbit_rx.nr.coding.codeword import Codeword
from fewbit_rx.nr.coding.steps import CERTAIN, CodingSteps
from fewbit_rx.phy.arrays import Array

# The odds from which a soft buffer is taken to be this block's, or to be another's.
DECISIVE = math.log(1000)
CAUTION = 0.5  # on the LLRs in that test, so that ones that are twice too large do not mislead it
CHANGED_PARITY = 0.25  # about so much of a code block's changes with a few bytes and its CRC


class GrantDecoder:
    """It takes the LLRs of the mapped bits, [R, L, Q], again after each round."""

    def __init__(
        self,
        steps: CodingSteps,
        codeword: Codeword,
        scrambling: Array,
        history: Array | None = None,
    ) -> None:
        self.codeword, self._steps = codeword, steps
        self._signs = (1 - 2 * scrambling.view(np.int8)).astype(np.float32)
        self._is_bpsk = codeword.shape[2] == 1
        self._mapped = np.zeros(0, np.float32)  # the last LLRs, descrambled
        self._data = np.zeros(0, np.float32)  # those of the transport block among them
        self._multiplex = codeword.multiplex
        sent = self._multiplex.transmission
        self.block = BlockDecoder(steps, sent, history) if sent else NoBlock()
        self.controls: dict[str, tuple[Array, bool]] = {}  # each message, and whether it is good
        self.dropped_history = self.is_done = False
        self.decoded_parts = 0  # code blocks and control messages

    @property
    def mapped_shape(self) -> tuple[int, ...]:
        return tuple(self._signs.shape)

    @property
    def leans_on_history(self) -> bool:
        return self.block.has_history and self.block.is_open

    @property
    def llr(self) -> Array:
        """[R, L, bits on a symbol]: those of the coded bits."""
        return self._mapped.sum(axis=2, keepdims=True) if self._is_bpsk else self._mapped

    def descramble(self, mapped_llr: Array) -> Array:
        """Keep the LLRs, descrambled in place. Gives them without those that are punctured."""
        self._mapped = np.multiply(mapped_llr, self._signs, out=mapped_llr)
        multiplex, llr = self._multiplex, self.llr
        if len(multiplex.punctured):
            llr = llr.copy()
            llr[multiplex.punctured] = 0
        self._data = llr[multiplex.data_places].ravel()
        return llr

    def last_code_block_holds(self, mapped_llr: Array) -> bool:
        """A quick test of the grant's fields: any wrong one moves or changes that block's bits."""
        self.descramble(mapped_llr)
        return isinstance(self.block, BlockDecoder) and self.block.last_holds(self._data)

    def decode(self, mapped_llr: Array) -> None:
        """Try whatever is still open."""
        multiplex, llr = self._multiplex, self.descramble(mapped_llr)
        for name, (code, places) in multiplex.controls.items():
            if not self.controls.get(name, (None, False))[1]:
                own = (self.llr if name == "harq_ack" else llr)[places]
                self.controls[name] = code.decode(self._steps, own.ravel())
        if isinstance(self.block, BlockDecoder) and self.block.is_open:
            self._decode_block(self.block)
        good = sum(is_good for _, is_good in self.controls.values())
        self.decoded_parts = good + self.block.passed_count
        self.is_done = good == len(multiplex.controls) and not self.block.is_open

    def _decode_block(self, block: BlockDecoder) -> None:
        """A soft buffer may be that of an earlier block, and must never pass for this one."""
        if (
            block.has_history
            and self._agreement(block, block.history_of_sent() * CAUTION) < -DECISIVE
        ):
            self._drop_history(block)
        block.decode(self._data)
        if block.has_history and block.crc_ok:
            evidence = self._agreement(block, block.extrinsic(self._data, trust=0))
            if evidence < -DECISIVE:
                self._drop_history(block)
                block.decode(self._data)
            elif evidence < DECISIVE:  # the buffer has decoded by itself, as when nothing was sent
                block.reopen()

    def _agreement(self, block: BlockDecoder, other: Array) -> float:
        """Two blocks may share most of their bits, as padding does, but not their parity."""
        own, parity = self._data * CAUTION, self._data * (CAUTION * block.is_parity())
        spans = [slice(first, stop) for first, stop in block.bounds]
        least = min(agreement(parity[span], other[span], CHANGED_PARITY) for span in spans)
        return least if least < -DECISIVE else agreement(own, other)

    def _drop_history(self, block: BlockDecoder) -> None:
        block.forget_history()
        self.dropped_history = True

    def priors(self, trust: float) -> Array:
        """[R, L, Q]: what the codes say of each mapped bit, beyond its own LLR."""
        codeword, multiplex = self.codeword, self._multiplex
        found = data = self.block.extrinsic(self._data, trust).reshape(-1, *codeword.shape[1:])
        if multiplex.controls:
            found = np.zeros(codeword.shape, np.float32)
            found[multiplex.data_places] = data
        for name, (code, places) in reversed([*multiplex.controls.items()]):
            message, is_good = self.controls[name]
            known = as_known(code.encode(self._steps, message)).clip(-CERTAIN, CERTAIN)
            found[places] = known.reshape(-1, *codeword.shape[1:]) * is_good
        if self._is_bpsk:  # a bit's twin on the other axis speaks of it too
            found = found + self._mapped[..., ::-1]
        return np.asarray(np.multiply(found, self._signs, out=found))

    def soft_buffer(self) -> Array:
        """The history, with this transmission added."""
        if isinstance(self.block, NoBlock) or not (parts := self.codeword.segmentation):
            return np.zeros(0, np.int16)
        words = self.block.combine(self._data)
        return soft_buffer.pack(self.codeword.grant.rnti, parts, words)
