"""The heavy steps of channel coding on the native kernels."""

import numpy as np

from fewbit_rx import kernels
from fewbit_rx.nr.coding.ldpc import Graph
from fewbit_rx.nr.coding.steps import Attempts, Code, CodingSteps, Matching
from fewbit_rx.phy.arrays import Array
from fewbit_rx.runtime.backends.choice import check_backend, obstacle
from fewbit_rx.runtime.sessions import CPU_PROVIDER


class KernelCodingSteps(CodingSteps):
    def __init__(self, code: kernels.Kernels) -> None:
        self._kernels = code

    def encode(self, graph: Graph, words: Array) -> None:
        self._kernels.encode_ldpc(*graph, words)

    def decode(self, graph: Graph, words: Array, iterations: int) -> Array:
        converged = np.empty(len(words), bool)
        self._kernels.decode_ldpc(*graph, words, iterations, converged)
        return converged

    def recover(self, matching: Matching, bounds: Array, llr: Array, words: Array) -> None:
        self._kernels.recover_bits(matching, bounds, llr, words)

    def select(self, matching: Matching, bounds: Array, words: Array, sent: Array) -> None:
        self._kernels.select_bits(matching, bounds, words, sent)

    def decode_blocks(
        self,
        code: Code,
        llr: Array,
        history: Array | None,
        iterations: int,
        polynomial: int,
        out: Attempts,
    ) -> None:
        self._kernels.decode_blocks(code, llr, history, iterations, polynomial, *out)

    def extrinsic(self, code: Code, llr: Array, trust: float, attempts: Attempts) -> Array:
        found = np.empty(len(llr), np.float32)
        self._kernels.extrinsic_bits(code, llr, trust, attempts.words, attempts.passed, found)
        return found

    def remainder(self, data: Array, polynomial: int) -> int:
        return self._kernels.crc_remainder(data, polynomial)

    def gold_sequence(self, seed: int, length: int) -> Array:
        bits = np.empty(length, np.uint8)
        self._kernels.gold_sequence(seed, bits)
        return bits


def coding_steps(backend: str | None = None) -> CodingSteps:
    """The kernels, unless the back end is `onnx` or they cannot run."""
    if check_backend(backend, CPU_PROVIDER) == "onnx" or obstacle(CPU_PROVIDER):
        return CodingSteps()
    return KernelCodingSteps(kernels.load())
