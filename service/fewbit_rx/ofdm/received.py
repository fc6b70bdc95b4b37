"""What a frame is received from: samples [N, S, 2], or a grid that a front end made of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.frame import Grid


@dataclass(frozen=True, eq=False)
class ResourceGrid:
    values: Array  # complex64 [N, M, all subcarriers], contiguous
    first_bin: int  # the signed FFT bin of the first subcarrier
    # float32 [N, M, blocks]. In block floating point, `values` are the midpoints of such bins.
    widths: Array | None = None

    def __len__(self) -> int:
        return len(self.values)

    def places(self, grid: Grid) -> Array:
        """Of that grid's subcarriers, in `values`."""
        return np.asarray(grid.subcarriers - self.first_bin)

    def power_share(self, grid: Grid) -> float:
        """How much of the power lies on that grid's subcarriers."""
        if len(grid.subcarriers) == self.values.shape[2] or not self._energies.any():
            return 1
        return float(self._energies[self.places(grid)].sum() / self._energies.sum())

    @cached_property
    def _energies(self) -> Array:
        parts = self.values.view(np.float32).reshape(-1, 2 * self.values.shape[2])
        return np.asarray(np.einsum("if,if->f", parts, parts).reshape(-1, 2).sum(axis=1))


Received = Array | ResourceGrid
