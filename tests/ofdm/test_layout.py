"""What is kept between calls is never another slot's, and is not kept for ever."""

import gc
import weakref

import numpy as np
import pytest

from fewbit_rx.nr.rules import read_pusch
from fewbit_rx.ofdm.inputs import read_frame
from fewbit_rx.ofdm.layout import Bins, layout_of
from fewbit_rx.uplink.slots import KEPT_SLOTS, slot_frame
from wideband import CELL, lan_layout, slot, wideband


@pytest.mark.parametrize("prbs", [12, 106])
def test_a_slots_frame_is_that_of_its_own_cell_and_number(prbs):
    cell = CELL | {"carrier_prbs": prbs, "fft_size": 2048, "subcarrier_spacing_khz": 60}
    for change in ({}, {"cell_id": 5}, {"slot_number": 3}, {"carrier_hz": 3.6e9 + 1e3}):
        pusch = read_pusch(**cell | change)
        for later in (0, 1, 20, 41):
            found, wanted = slot_frame(pusch, later), pusch.frame(later)
            for name in ("pilot", "prefixes", "phases"):
                assert np.array_equal(getattr(found, name), getattr(wanted, name))
        assert (slot_frame(pusch, 1) is slot_frame(pusch, 41)) == (prbs == 12)


def test_a_layout_goes_with_its_frame_once_other_slots_have_come():
    frame = slot_frame(read_pusch(**CELL | {"cell_id": 1000}), 0)
    layout = weakref.ref(layout_of(frame))
    assert layout() is layout_of(frame)
    del frame
    for cell_id in range(KEPT_SLOTS):
        slot_frame(read_pusch(**CELL | {"cell_id": cell_id}), 0)
    gc.collect()
    assert layout() is None


def test_a_call_leaves_nothing_behind_for_the_next():
    sent, fields = slot({"cell_id": 999}, snr_db=5)
    first = wideband().pusch(sent.y, outputs="llr", **fields).llr
    other, _ = slot({"cell_id": 999}, snr_db=15, seed=1, offsets=0.05, doppler=0.02)
    wideband().pusch(other.y, **fields)
    assert np.array_equal(wideband().pusch(sent.y, outputs="llr", **fields).llr, first)


@pytest.mark.parametrize("subcarriers", [np.arange(-26, 26), np.arange(-52, 52, 2), np.arange(52)])
def test_runs_pick_each_subcarriers_bin(subcarriers):
    bins = Bins.of(read_frame(**lan_layout() | {"fft_size": 128, "subcarriers": subcarriers}))
    found = np.full(52, -1)
    for used, places in bins.runs:
        found[used] = np.arange(128)[places]
    assert np.array_equal(found, subcarriers % 128)
    assert sorted([*found, *bins.unused]) == [*range(128)]
