"""Layers with places of their own, and the plans that are kept between calls."""

from dataclasses import replace

import numpy as np
import pytest

from fewbit_rx.nr.rules import read_pusch
from fewbit_rx.ofdm import engine, measurements
from fewbit_rx.ofdm.inputs import read_frame
from fewbit_rx.ofdm.native import grid_steps
from fewbit_rx.ofdm.plan import Beliefs, SoftSymbols, plan_frame
from fewbit_rx.ofdm.tuning import read_tunings, tuning_file
from fewbit_rx.phy.constellations import OFDM_CONSTELLATIONS
from fewbit_rx.uplink.slots import slot_plan
from wideband import CELL, MIXED, lan_layout, mixed_schedule, slot, wideband

QPSK = OFDM_CONSTELLATIONS["qpsk"]


def acquired(plan, y, adc_bits, backend=None):
    tuning = read_tunings(tuning_file(None)).of(adc_bits)
    return engine.acquire(grid_steps(backend), plan, y, adc_bits, tuning)


def errors_db(plan, symbols, sent):
    values = (
        plan.of_layer(n, symbols.values)[each.data_mask] for n, each in enumerate(plan.layers)
    )
    return np.array(
        [10 * np.log10(np.mean(abs(v - s) ** 2)) for v, s in zip(values, sent, strict=True)]
    )


def test_layers_share_rows_only_where_they_do_not_overlap():
    plan = mixed_schedule(20, 4)[0]
    assert plan.shape == (3, 14, 144)
    taken = np.zeros((3, 144), int)
    for number in range(len(plan.layers)):
        plan.of_layer(number, taken)[:] += 1
        assert (plan.of_layer(number, plan.onto_rows(np.arange(6)[:, None])) == number).all()
    assert taken.max() == 1
    assert np.array_equal(taken.sum(axis=0), plan.overlapping)
    assert plan.data_counts.sum(axis=1).tolist() == [864, 864, 864, 180, 180, 432]
    assert plan.active_symbols.sum(axis=1).tolist() == [14, 14, 7, 7, 14]


@pytest.mark.parametrize("backend", [None, "onnx"])
def test_each_layer_is_received_on_its_own_elements_with_its_users_offset(backend):
    plan, y, sent = mixed_schedule(15, 4)
    symbols = engine.receive(
        grid_steps(backend), plan, state := acquired(plan, y, 4, backend), None
    )
    sinr_db = 10 * np.log10(measurements.sinr(symbols))
    assert sinr_db.min() > 21
    assert sinr_db == pytest.approx(-errors_db(plan, symbols, sent), abs=2)
    assert measurements.offsets(plan, state) == pytest.approx([s[2] for s in MIXED], abs=2e-3)


def test_layers_that_the_feedback_knows_are_cancelled_and_sharpen_the_rest():
    plan, y, sent = mixed_schedule(5, 1)

    def beliefs(plan, state, symbols):
        """As a decoder would, it knows all layers but the third."""
        both = [symbols[2:4], plan.priors]
        both = [SoftSymbols(mean.copy(), variance.copy()) for mean, variance in both]
        for soft in both:
            for number in (0, 1, 3, 4, 5):
                plan.of_layer(number, soft.mean)[plan.layers[number].data_mask] = sent[number]
                plan.of_layer(number, soft.variance)[:] = 0
        return Beliefs(*both)

    genie = engine.ConstellationFeedback(may_stop=False)
    genie.beliefs = beliefs
    alone = engine.receive(grid_steps(None), plan, acquired(plan, y, 1), 2)
    helped = engine.receive(grid_steps(None), plan, acquired(plan, y, 1), 2, genie)
    assert (errors_db(plan, helped, sent) < errors_db(plan, alone, sent) - 0.1).all()


def test_a_window_opens_early_only_behind_a_prefix_or_a_twin():
    layout = lan_layout(symbols=2) | {"cyclic_prefix": [32, 0, 0, 0, 0, 16]}
    plan = plan_frame(read_frame(**layout), [QPSK] * 2)
    assert plan.advances(2).tolist() == [2, 2, 0, 2, 0, 2]
    assert plan.advances(-3).tolist() == [-3] * 5 + [0]
    assert not replace(plan, prefixes=np.zeros(6, int)).advances(2).any()


@pytest.mark.parametrize("prbs", [12, 106])
def test_a_slots_plan_is_that_of_its_own_cell_and_number(prbs):
    cell = CELL | {"carrier_prbs": prbs, "fft_size": 2048, "subcarrier_spacing_khz": 60}
    for change in ({}, {"cell_id": 5}, {"slot_number": 3}, {"carrier_hz": 3.6e9 + 1e3}):
        pusch = read_pusch(**cell | change)
        plans = {later: slot_plan(pusch.later(later), (QPSK,) * 3) for later in (0, 1, 20, 41)}
        for later, plan in plans.items():
            wanted = pusch.frame(later)
            assert np.array_equal(plan.priors.mean, wanted.pilot)
            assert np.array_equal(plan.prefixes, wanted.prefixes)
            assert np.array_equal(plan.phases, wanted.phases)
        assert (plans[1] is plans[41]) == (prbs == 12)


def test_a_call_leaves_nothing_behind_for_the_next():
    sent, fields = slot({"cell_id": 999}, snr_db=5)
    first = wideband().pusch(sent.y, outputs="llr", **fields).llr
    other, _ = slot({"cell_id": 999}, snr_db=15, seed=1, offsets=0.05, doppler=0.02, late=-8)
    wideband().pusch(other.y, **fields)
    assert np.array_equal(wideband().pusch(sent.y, outputs="llr", **fields).llr, first)
