"""What the engine knows of a frame before it sees a sample: each layer's place, pilots and data.

L layers lie on K rows of M symbols by F subcarriers. Layers on different subcarriers share a row,
so the work on one subcarrier grows only with the layers that overlap there.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar, TypeVarTuple

import numpy as np

from fewbit_rx.ofdm.bands import Band, band_spans, basis_of
from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.constellations import Constellation
from fewbit_rx.phy.frame import Frame, Grid

# A symbol with less than this share of a layer's most pilots has only tones for the phase.
FEW_PILOTS = 0.3

Derived = TypeVar("Derived")
Arguments = TypeVarTuple("Arguments")


@dataclass(frozen=True, eq=False)
class Layer:
    user: int  # a user's layers share its oscillator
    span: slice  # of the grid's subcarriers
    pilot: Array  # complex64 [M, the span]
    data_mask: Array  # bool [M, the span]
    constellation: Constellation
    transform_precoding: bool = False
    cover_length: int = 1  # symbols that its pilot needs to be told from those of other ports
    corners: Array | None = None  # bool [M, the span]: data that take only the corner points


class Allocation(NamedTuple):
    """The layers that have the same subcarriers. They lie on neighbouring rows."""

    layers: list[int]
    rows: slice
    span: slice


def allocate_rows(spans: Sequence[slice]) -> list[Allocation]:
    """From each layer's subcarriers. An allocation takes the lowest rows that are free there."""
    by_span: dict[tuple[int, int], list[int]] = {}
    for number, span in enumerate(spans):
        by_span.setdefault((span.start, span.stop), []).append(number)
    found, free_from = [], np.zeros(2 * len(spans), int)
    for (start, stop), layers in sorted(by_span.items()):
        row = 0
        while free_from[row : row + len(layers)].max() > start:
            row += 1
        free_from[row : row + len(layers)] = stop
        found.append(Allocation(layers, slice(row, row + len(layers)), slice(start, stop)))
    return found


class SoftSymbols(NamedTuple):
    """Each is [K, M, F]. A pilot, an empty element and a decoded symbol have a variance of 0."""

    mean: Array
    variance: Array


class Beliefs(NamedTuple):
    """What the feedback makes of a round's symbols."""

    posteriors: SoftSymbols  # to rebuild the signal with
    priors: SoftSymbols  # for the equalizer: what is known beyond the constellations


@dataclass(frozen=True, eq=False)
class GridPlan(Grid):
    """Its subcarriers ascend. Threads share a plan, so nothing writes to its arrays."""

    layers: tuple[Layer, ...]
    scaled_preamble: bool = False  # the symbols before the data may have another power than stated

    def derived(
        self, make: Callable[["GridPlan", *Arguments], Derived], *arguments: *Arguments
    ) -> Derived:
        """make(self, *arguments), which is kept until it is wanted for other arguments."""
        kept = self._derived.get(make)
        if kept is None or kept[0] != arguments:
            kept = self._derived[make] = arguments, make(self, *arguments)
        found: Derived = kept[1]
        return found

    @cached_property
    def _derived(self) -> dict[object, tuple[object, Any]]:
        return {}

    @cached_property
    def allocations(self) -> list[Allocation]:
        return allocate_rows([layer.span for layer in self.layers])

    @cached_property
    def shape(self) -> tuple[int, int, int]:
        rows = max(allocation.rows.stop for allocation in self.allocations)
        return rows, len(self.prefixes), len(self.subcarriers)

    @cached_property
    def rows(self) -> list[int]:
        """Each layer's."""
        found = {n: a.rows.start + i for a in self.allocations for i, n in enumerate(a.layers)}
        return [found[number] for number in range(len(self.layers))]

    def of_layer(self, number: int, values: Array) -> Array:
        """A view of one layer's part of values [K, ..., F]."""
        return np.asarray(values[self.rows[number], ..., self.layers[number].span])

    def layers_of(self, user: int) -> list[int]:
        return [number for number, layer in enumerate(self.layers) if layer.user == user]

    def data_of(self, layers: Sequence[int], values: Array) -> Array:
        """[K, M, F] to [layers, R]: the data elements of layers that have equally many."""
        return np.stack([self.of_layer(n, values)[self.layers[n].data_mask] for n in layers])

    def set_data(self, layers: Sequence[int], values: Array, data: Array) -> None:
        """Write data [layers, R] into those layers' data elements of values [K, M, F]."""
        for number, own in zip(layers, data, strict=True):
            self.of_layer(number, values)[self.layers[number].data_mask] = own

    @cached_property
    def users(self) -> Array:
        """[L]: each layer's."""
        return np.array([layer.user for layer in self.layers])

    @cached_property
    def precoded_layers(self) -> list[int]:
        return [number for number, layer in enumerate(self.layers) if layer.transform_precoding]

    @cached_property
    def widths(self) -> Array:
        """[L]: each layer's subcarriers."""
        return np.array([layer.pilot.shape[1] for layer in self.layers])

    @cached_property
    def active_symbols(self) -> Array:
        """bool [U, M]: those in which each user sends."""
        return self.sum_by_user(self.pilot_counts + self.data_counts) > 0

    @cached_property
    def priors(self) -> SoftSymbols:
        """The pilots, and data of unit power of which nothing is known."""
        priors = SoftSymbols(np.zeros(self.shape, "c8"), np.zeros(self.shape, "f4"))
        for number, layer in enumerate(self.layers):
            self.of_layer(number, priors.mean)[:] = layer.pilot
            self.of_layer(number, priors.variance)[:] = layer.data_mask
        return priors

    @property
    def data_mask(self) -> Array:
        """float32 [K, M, F]."""
        return self.priors.variance

    @cached_property
    def data_counts(self) -> Array:
        """[L, M]."""
        return self.sum_by_layer(self.data_mask)

    @cached_property
    def data_totals(self) -> Array:
        """[L]."""
        return np.asarray(self.data_counts.sum(axis=1))

    @cached_property
    def pilot_counts(self) -> Array:
        """[L, M]."""
        return np.array([np.count_nonzero(layer.pilot, axis=1) for layer in self.layers])

    @cached_property
    def pilot_symbols(self) -> Array:
        """The P symbols that carry a channel estimate."""
        counts = self.pilot_counts
        return np.flatnonzero((counts > FEW_PILOTS * counts.max(axis=1)[:, None]).any(axis=0))

    @cached_property
    def without_data(self) -> Array:
        """bool [P, F]: the elements of those symbols on which no layer has data."""
        return np.asarray(~self.data_mask[:, self.pilot_symbols].any(axis=0), order="C")

    @cached_property
    def segment_edges(self) -> Array:
        """[S + 1]: the subcarriers between which the set of layers does not change."""
        ends = [(each.span.start, each.span.stop) for each in self.allocations]
        return np.unique([(0, self.shape[2]), *ends])

    @cached_property
    def segment_layers(self) -> Array:
        """[K, S]: the layer on each row of each segment, or -1."""
        found = np.full((self.shape[0], len(self.segment_edges) - 1), -1)
        for layers, rows, span in self.allocations:
            first, stop = np.searchsorted(self.segment_edges, [span.start, span.stop])
            found[rows, first:stop] = np.array(layers)[:, None]
        return found

    @cached_property
    def overlapping(self) -> Array:
        """[F]: how many layers lie on each subcarrier."""
        return np.repeat((self.segment_layers >= 0).sum(axis=0), np.diff(self.segment_edges))

    def onto_rows(self, by_layer: Array) -> Array:
        """[L, X] to what broadcasts to [K, X, F]. Where a row has no layer, it is the last's."""
        found = by_layer[self.segment_layers].swapaxes(1, 2)
        return found if found.shape[2] == 1 else found.repeat(np.diff(self.segment_edges), axis=2)

    def sum_by_layer(self, values: Array) -> Array:
        """[K, X, F] to [L, X]."""
        found = np.empty((len(self.layers), values.shape[1]), values.dtype)
        for layers, rows, span in self.allocations:
            found[layers] = values[rows, :, span].sum(axis=2)
        return found

    def sum_by_user(self, by_layer: Array) -> Array:
        """[L] to [U], or [L, X] to [U, X]."""
        return np.asarray(self._membership @ by_layer)

    @cached_property
    def _membership(self) -> Array:
        """[U, L]."""
        return np.asarray(self.users == np.arange(self.users.max() + 1)[:, None], np.float32)

    def data_mean(self, values: Array) -> Array:
        """[K, M, F] to [L]: the mean over each layer's data."""
        sums = self.sum_by_layer(values * self.data_mask)
        return np.asarray(sums.sum(axis=1) / self.data_totals)

    def advances(self, advance: int) -> Array:
        """[M]: how early each window can open, where `advance` is wanted.

        A symbol without a prefix has none, unless it repeats the one before. The last window
        cannot end later than the samples do.
        """
        found = np.minimum(advance, self.guard * self._has_prefix)
        found[-1] = max(found[-1], 0)
        return np.asarray(found)

    @cached_property
    def _has_prefix(self) -> Array:
        pilot, pilots_only = self.priors.mean, self.data_counts.sum(axis=0) == 0
        found = self.prefixes > 0
        for symbol in np.flatnonzero(~found[1:] & pilots_only[1:] & pilots_only[:-1]) + 1:
            found[symbol] = np.array_equal(pilot[:, symbol], pilot[:, symbol - 1])
        return np.asarray(found)

    @cached_property
    def bands(self) -> list[Band]:
        places = ((each, span) for each in self.allocations for span in band_spans(self, each.span))
        return [Band(each.layers, each.rows, span, basis_of(self, span)) for each, span in places]

    @cached_property
    def closest_gap(self) -> int:
        """In bins, between two subcarriers."""
        return int(np.diff(self.subcarriers).min(initial=self.fft_size))

    @cached_property
    def bins(self) -> Array:
        """[F]: each subcarrier's place in the FFT."""
        return np.asarray(self.subcarriers % self.fft_size)


def plan_frame(
    frame: Frame, constellations: Sequence[Constellation], cover_length: int = 1
) -> GridPlan:
    """The plan of a frame, in which each user has one layer on all subcarriers."""
    order, span = np.argsort(frame.subcarriers), slice(0, len(frame.subcarriers))
    pilots, mask = frame.pilot[..., order], frame.data_mask[:, order]
    layers = tuple(
        Layer(user, span, pilots[user], mask, each, frame.transform_precoding, cover_length)
        for user, each in enumerate(constellations)
    )
    opens_with_pilots = bool(frame.data_symbols[0] > 0 and frame.pilot[:, 0].any())
    return GridPlan(
        frame.fft_size,
        frame.prefixes,
        frame.subcarriers[order],
        layers,
        opens_with_pilots,
        phases=frame.phases,
        first_sample=frame.first_sample,
        carrier_offset=frame.carrier_offset,
    )
