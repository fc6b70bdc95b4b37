"""The arrays that `ofdm` and `pusch` return, filled frame by frame."""

from collections.abc import Callable

import numpy as np

from fewbit_rx.ofdm import measurements
from fewbit_rx.ofdm.equalizer import Symbols
from fewbit_rx.ofdm.plan import GridPlan
from fewbit_rx.ofdm.state import State
from fewbit_rx.phy.arrays import Array
from fewbit_rx.runtime.inputs.checks import choices
from fewbit_rx.runtime.outputs import OFDM_OUTPUTS, SymbolOutputs


class FrameOutputs(SymbolOutputs):
    def __init__(
        self,
        plan: GridPlan,
        subcarriers: Array,
        blocks: int,
        antennas: int,
        outputs: object,
        llr_positive: object,
    ) -> None:
        """`subcarriers` are the plan's, in the caller's order."""
        self._places = np.searchsorted(plan.subcarriers, subcarriers)
        symbols, columns = np.nonzero(plan.layers[0].data_mask[:, self._places])
        self._elements = symbols * len(subcarriers) + self._places[columns]
        self._width = max(layer.constellation.bits_per_symbol for layer in plan.layers)
        each = (blocks, len(plan.layers))
        further = {
            "equalized": ((*each, len(symbols)), "c8"),
            **dict.fromkeys(("sinr_db", "cfo", "delay"), (each, "f4")),
            "h": ((blocks, antennas, each[1], len(subcarriers)), "c8"),
            "snr_db": ((blocks,), "f4"),
        }
        names = choices("outputs", outputs, OFDM_OUTPUTS)
        super().__init__((*each, len(symbols)), self._width, names, llr_positive, further)

    def _data(self, grid: Array) -> Array:
        """[K, M, F] to [K, R]."""
        return np.take(grid.reshape(len(grid), -1), self._elements, axis=1)

    def store(self, block: int, plan: GridPlan, state: State, symbols: Symbols) -> None:
        values, noise_var = self._data(symbols.values), self._data(symbols.noise_var)
        llr = np.empty((*values.shape, self._width), np.float32)
        for number in range(len(llr)):
            own = (values[number], noise_var[number], llr[number])
            measurements.write_llr(plan, state, symbols, number, *own)
        self.store_bits(slice(block, block + 1), slice(None), llr[None])
        makers: dict[str, Callable[[], Array | float]] = {
            "symbols": lambda: self._data(symbols.mean),
            "equalized": lambda: values,
            "h": lambda: measurements.response(plan, state)[..., self._places],
            "sinr_db": lambda: 10 * np.log10(measurements.sinr(plan, symbols)),
            "snr_db": lambda: 10 * np.log10(measurements.snr(plan, state)),
            "cfo": lambda: measurements.offsets(plan, state) / plan.fft_size,
            "delay": lambda: measurements.delays(plan, state),
        }
        for name in makers.keys() & self.arrays.keys():
            self.arrays[name][block] = makers[name]()
