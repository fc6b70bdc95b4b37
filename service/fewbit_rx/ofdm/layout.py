"""What the loop needs of a frame before it sees a sample. Slots recur, so it is worked out once."""

from itertools import pairwise
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from fewbit_rx.ofdm.delays import bands
from fewbit_rx.ofdm.pilots import rich_symbols, separating_groups
from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.frame import Frame

MOST_RUNS = 16  # of neighbouring subcarriers, that are copied as slices


class Bins(NamedTuple):
    used: Array  # [F]: each subcarrier's place in the FFT
    unused: Array
    runs: list[tuple[slice, slice | Array]]  # of subcarriers, and their places

    @classmethod
    def of(cls, frame: Frame) -> "Bins":
        used = frame.subcarriers % frame.fft_size
        edges = [0, *(np.flatnonzero(np.diff(used) != 1) + 1).tolist(), len(used)]
        runs: list[tuple[slice, slice | Array]] = [
            (slice(start, stop), slice(used[start], used[stop - 1] + 1))
            for start, stop in pairwise(edges)
        ]
        unused = np.delete(np.arange(frame.fft_size), used)
        return cls(used, unused, runs if len(runs) <= MOST_RUNS else [(slice(None), used)])


class Layout:
    """Threads share one, so nothing writes to it."""

    def __init__(self, frame: Frame) -> None:
        self.bins, self.bands, self.rich = Bins.of(frame), bands(frame), rich_symbols(frame)
        self.middle = self.bands[len(self.bands) // 2]
        self.ramp = (frame.times / (frame.times.std() + 1e-9)).astype(np.float32)
        self.mask = frame.data_mask.astype(np.float32)
        self.data_counts, self.data_count = self.mask.sum(axis=1), float(self.mask.sum())
        self.has_data = self.data_counts > 0
        self.pilot_symbols = np.flatnonzero(~frame.data_mask.all(axis=1))
        self.known = np.ones(len(frame.starts), "c8") if frame.phases is None else frame.phases
        self.rich_pilot = frame.pilot[:, self.rich] * self.known[self.rich, None]
        self.groups = separating_groups(self.rich_pilot, self.middle)
        self.group_times = np.array([frame.times[self.rich][g].mean() for g in self.groups])
        # Pilots among the data have their scale. A radio may scale a preamble by itself.
        self.has_preamble = self.rich[0] < frame.data_symbols[0]

    def data_mean(self, values: Array) -> Array:
        """[K, M, F] to [K], over the elements that carry data."""
        return np.asarray(values.reshape(len(values), -1) @ self.mask.ravel() / self.data_count)


_layouts: WeakKeyDictionary[Frame, Layout] = WeakKeyDictionary()


def layout_of(frame: Frame) -> Layout:
    """For ascending subcarriers. It lives as long as the frame."""
    if (layout := _layouts.get(frame)) is None:
        layout = _layouts[frame] = Layout(frame)
    return layout
