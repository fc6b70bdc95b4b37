"""Who is expected to send in which slot, and the DMRS by which such a slot is known."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from fewbit_rx.nr.carrier import Carrier
from fewbit_rx.nr.dmrs import COVER_REPEAT
from fewbit_rx.nr.grant import Grant
from fewbit_rx.nr.numerology import FFT_UNIT, PRB, SYMBOLS
from fewbit_rx.nr.resources import Resources
from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.frame import Grid
from fewbit_rx.recordings.nr.finding.match import Patterns, pilot_products

USED_PRBS = 48  # of a wider grant; on these it is heard well below the SNR at which it decodes
KEPT_SLOTS = 88  # a search tries a little more than a frame at once, which at 120 kHz has 80 slots


@dataclass(frozen=True)
class SlotDmrs:
    """A slot's K layers, on P of its DMRS symbols and on the F subcarriers that they span."""

    grid: Grid  # of the whole slot, on those subcarriers
    symbols: Array  # [P]
    pilots: Array  # complex64 [K, P, F], with the carrier's phase compensation
    layers: tuple[Hashable, ...]  # a name for each, which is the same in every slot
    repeat: int  # subcarriers after which every layer's cover code repeats

    @property
    def starts(self) -> Array:
        """[P]: the sample of the slot that follows each of those symbols' prefixes."""
        return np.asarray(self.grid.starts[self.symbols])

    @cached_property
    def patterns(self) -> list[Patterns]:
        """Of each layer by itself, for each of the symbols."""
        return [Patterns.of(pilot_products(pilots)) for pilots in self.pilots.swapaxes(0, 1)]

    @cached_property
    def products(self) -> Array:
        """[P, lags, F]: the pilot products of all layers together."""
        return np.asarray(pilot_products(self.pilots).sum(axis=0))


@dataclass(frozen=True)
class Timetable:
    """A slot's index counts from slot 0 of the frame in which the samples start."""

    carrier: Carrier
    senders: Callable[[int], tuple[Resources, ...]]  # by index; none in a slot that is not used
    first: int  # the index of the slot that is expected first
    is_numbered: bool  # whether the DMRS differs from slot to slot

    @property
    def unit(self) -> int:
        """Every symbol starts at a multiple of so many samples."""
        return self.carrier.fft_size // FFT_UNIT

    @cached_property
    def guard(self) -> int:
        return self.carrier.grid(slice(None), np.arange(1)).guard

    @cached_property
    def _edges(self) -> Array:
        numbers = range(self.carrier.slots_per_frame)
        return np.cumsum([0, *(self.slot(number).slot_samples() for number in numbers)])

    @property
    def frame_samples(self) -> int:
        return int(self._edges[-1])

    def slot(self, index: int) -> Carrier:
        return self.carrier.later(index - self.carrier.slot_number)

    def start(self, index: int) -> int:
        """In samples after the start of index 0."""
        frame, number = divmod(index, self.carrier.slots_per_frame)
        return frame * self.frame_samples + int(self._edges[number])

    def length(self, index: int) -> int:
        return self.start(index + 1) - self.start(index)

    def is_slot_length(self, samples: int) -> bool:
        return samples in np.diff(self._edges)

    def index_at(self, sample: int) -> int:
        frame, within = divmod(sample, self.frame_samples)
        number = int(np.searchsorted(self._edges, within, "right")) - 1
        return frame * self.carrier.slots_per_frame + number

    def dmrs(self, index: int) -> SlotDmrs | None:
        senders = self.senders(index)
        return _slot_dmrs(self.slot(index), senders) if senders else None

    def sent_samples(self, index: int) -> Array:
        """bool [S]: the samples of the symbols in which anybody is expected to send."""
        grid = self.slot(index).grid(slice(None), np.arange(1))
        is_used = np.zeros(SYMBOLS, bool)
        for sender in self.senders(index):
            is_used[sender.symbols] = True
        return is_used.repeat(grid.prefixes + grid.fft_size)


def tells_slot_number(sender: Resources) -> bool:
    return not sender.transform_precoding or sender.dmrs_hopping != "neither"


@lru_cache(KEPT_SLOTS)
def _slot_dmrs(slot: Carrier, senders: tuple[Resources, ...]) -> SlotDmrs:
    """Of each sender, its first and its last DMRS symbol are used."""
    firsts = [PRB * each.first_prb for each in senders]
    stops = [PRB * (each.first_prb + min(each.prbs, USED_PRBS)) for each in senders]
    ends = [each.first_symbol + each.dmrs_positions[[0, -1], 0] for each in senders]
    grid, symbols = slot.grid(slice(None), np.arange(min(firsts), max(stops))), np.unique(ends)
    pilots, names = [], list[Hashable]()
    for sender, first, stop in zip(senders, firsts, stops, strict=True):
        whole = np.zeros((len(sender.dmrs_ports), SYMBOLS, len(grid.subcarriers)), np.complex64)
        band = slice(first - min(firsts), stop - min(firsts))
        whole[:, sender.symbols, band] = sender.pilot(slot)[..., : stop - first]
        pilots.append(whole[:, symbols])
        # A scheduled user keeps its RNTI, and may change its ports.
        names += [sender.rnti if isinstance(sender, Grant) else port for port in sender.dmrs_ports]
    assert grid.phases is not None
    compensated = np.concatenate(pilots) * grid.phases[symbols, None]
    repeat = min(COVER_REPEAT[each.dmrs_type] for each in senders)
    return SlotDmrs(grid, symbols, compensated, tuple(names), repeat)
