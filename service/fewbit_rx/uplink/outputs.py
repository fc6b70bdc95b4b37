"""The arrays that `ofdm` and `pusch` return, filled frame by frame."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from fewbit_rx.ofdm import measurements
from fewbit_rx.ofdm.plan import GridPlan
from fewbit_rx.ofdm.state import State, Symbols
from fewbit_rx.ofdm.steps import GridSteps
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
        self._places, self._mask = (
            np.searchsorted(plan.subcarriers, subcarriers),
            plan.layers[0].data_mask,
        )
        self._is_in_order = bool((self._places[1:] > self._places[:-1]).all())
        self._count = count = int(plan.data_totals[0])
        self._width = max(layer.constellation.bits_per_symbol for layer in plan.layers)
        each = (blocks, len(plan.layers))
        further = {
            "equalized": ((*each, count), "c8"),
            **dict.fromkeys(("sinr_db", "cfo", "delay"), (each, "f4")),
            "h": ((blocks, antennas, each[1], len(subcarriers)), "c8"),
            "snr_db": ((blocks,), "f4"),
        }
        names = choices("outputs", outputs, OFDM_OUTPUTS)
        super().__init__((*each, count), self._width, names, llr_positive, further)

    @cached_property
    def _elements(self) -> Array:
        """[R]: the places of the data in a grid [M, F], in the caller's order."""
        symbols, columns = np.nonzero(self._mask[:, self._places])
        return np.asarray(symbols * len(self._places) + self._places[columns])

    def _data(self, grid: Array) -> Array:
        """[K, M, F] to [K, R]."""
        return np.take(grid.reshape(len(grid), -1), self._elements, axis=1)

    def store(
        self, block: int, steps: GridSteps, plan: GridPlan, state: State, symbols: Symbols
    ) -> None:
        llr = np.empty((len(plan.layers), self._count, self._width), np.float32)
        for number, own in enumerate(llr):
            steps.demap(plan, state, symbols, [number], own[:, None])
        if not self._is_in_order:
            llr = llr[:, self._elements.argsort().argsort()]
        self.store_bits(slice(block, block + 1), slice(None), llr[None])
        makers: dict[str, Callable[[], Array | float]] = {
            "symbols": lambda: self._data(symbols.mean),
            "equalized": lambda: self._data(symbols.values),
            "h": lambda: measurements.response(plan, state).swapaxes(0, 1)[..., self._places],
            "sinr_db": lambda: 10 * np.log10(measurements.sinr(symbols)),
            "snr_db": lambda: 10 * np.log10(measurements.snr(steps, plan, state).mean()),
            "cfo": lambda: measurements.carrier_offsets(plan, state) / plan.fft_size,
            "delay": lambda: measurements.measure_users(steps, plan, state).delays,
        }
        for name in makers.keys() & self.arrays.keys():
            self.arrays[name][block] = makers[name]()
