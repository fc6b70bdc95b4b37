"""The arrays that `ofdm` and `pusch` return, filled frame by frame."""

from collections.abc import Callable, Sequence

import numpy as np

from fewbit_rx.ofdm.loop import Loop
from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.constellations import Constellation
from fewbit_rx.phy.frame import Frame
from fewbit_rx.runtime.inputs.checks import choices, whole_number
from fewbit_rx.runtime.outputs import OFDM_OUTPUTS, allocate


class FrameOutputs:
    def __init__(
        self,
        frame: Frame,
        constellations: Sequence[Constellation],
        blocks: int,
        antennas: int,
        outputs: object,
        llr_positive: object,
    ) -> None:
        """`frame` has its subcarriers in the caller's order."""
        names = choices("outputs", outputs, OFDM_OUTPUTS)
        self._sign = 1 - 2 * whole_number("llr_positive", llr_positive, 1)
        self._places = np.argsort(np.argsort(frame.subcarriers))
        symbols, subcarriers = np.nonzero(frame.data_mask)
        self._elements = symbols * len(self._places) + self._places[subcarriers]
        width = max(constellation.bits_per_symbol for constellation in constellations)
        each, data = (blocks, frame.users), (blocks, frame.users, len(symbols))
        self._llr_shape = (*data[1:], width)
        layouts = {
            **dict.fromkeys(("symbols", "equalized"), (data, "c8")),
            **dict.fromkeys(("sinr_db", "cfo", "delay"), (each, "f4")),
            "bits": ((*data, width), "u1"),
            "llr": ((*data, width), "f4"),
            "packed_bits": ((*each, -(-len(symbols) * width // 8)), "u1"),
            "llr8": ((*data, width), "i1"),
            "h": ((blocks, antennas, frame.users, len(self._places)), "c8"),
            "snr_db": ((blocks,), "f4"),
        }
        self.arrays = allocate({name: layouts[name] for name in OFDM_OUTPUTS if name in names})

    def data(self, grid: Array) -> Array:
        """The loop's [K, M, F] to [K, R]."""
        return np.take(grid.reshape(len(grid), -1), self._elements, axis=1)

    def store(self, block: int, loop: Loop) -> None:
        values, llr = self.data(loop.soft.values), np.empty(self._llr_shape, np.float32)
        loop.write_llr(values, self.data(loop.soft.noise_var), llr)
        makers: dict[str, Callable[[], Array | float]] = {
            "symbols": lambda: self.data(loop.soft.mean),
            "equalized": lambda: values,
            "bits": lambda: llr < 0,
            "llr": lambda: self._sign * llr,
            "packed_bits": lambda: np.packbits((llr < 0).reshape(len(llr), -1), axis=1),
            "llr8": lambda: np.rint(4 * self._sign * llr).clip(-127, 127),
            "h": lambda: loop.response()[..., self._places],
            "sinr_db": loop.sinr_db,
            "snr_db": loop.snr_db,
            "cfo": lambda: loop.offsets / loop.frame.fft_size,
            "delay": lambda: loop.delays,
        }
        for name, array in self.arrays.items():
            array[block] = makers[name]()
