"""The NR figures: their slots, their baselines, and what is made of the counts."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from rich.progress import Progress

from fewbit_rx.nr.rules import read_pusch
from fewbit_rx.ofdm.tuning import read_tunings, tuning_file
from fewbit_rx.phy.constellations import OFDM_CONSTELLATIONS
from fewbit_training.evaluation.figures import Study
from fewbit_training.evaluation.points import Point
from fewbit_training.wideband import block_errors as link
from fewbit_training.wideband import evaluate
from fewbit_training.wideband.cells import CELLS, Cell, Group
from fewbit_training.wideband.lmmse_estimator import estimate_channel
from fewbit_training.wideband.sionna_receiver import resource_grid, sionna_configs
from fewbit_training.wideband.standard_paths import standard_paths
from support import distance, information, llr_scale, rows_of

SMALL = Cell("nr_bler", "", 16, Group(2, 14, prbs=8), 1, (-12, 10), covariance_users=60)
covariances = cache(Cell.covariances)


@pytest.mark.parametrize("cell", CELLS, ids=lambda cell: cell.figure)
def test_a_slot_is_its_blocks_through_its_channel(cell):
    slot, frame, code = cell.draw(0, 0), cell.counted.pusch.frame(), cell.counted.code
    assert np.array_equal(code.encode(slot.blocks), slot.bits)
    assert (slot.blocks.mean(), np.var(slot.noise)) == pytest.approx((0.5, 1), abs=0.02)
    sent = frame.grid(OFDM_CONSTELLATIONS[code.modulations[0]].modulate(slot.bits))
    seen = resource_grid(frame, slot.signal)
    assert distance(seen, np.einsum("mnkf,kmf->nmf", slot.h, sent)) < 0.05
    for near in cell.others:
        power = np.mean(abs(resource_grid(near.pusch.frame(), slot.signal)) ** 2)
        assert power / np.mean(abs(seen) ** 2) == pytest.approx(10, rel=0.1)


def test_standard_paths_keep_the_stated_powers_offsets_and_lateness():
    pusch = read_pusch(carrier_prbs=8, fft_size=128, dmrs_length=2, dmrs_ports=range(8))
    bounds = {"speed_kmh": 0, "spread_db": 6, "offset_hz": 400, "late_us": 2}
    paths = standard_paths(np.random.default_rng(0), pusch, 8, **bounds)
    power = np.mean(abs(paths.response(pusch.frame(), 7)) ** 2, axis=(0, 2))
    assert power.mean() == pytest.approx(1, abs=1e-3)
    assert 6 < np.ptp(10 * np.log10(power)) < 12
    offsets_hz = paths.shifts * pusch.sample_rate
    assert -400 < offsets_hz.min() < -100 < 100 < offsets_hz.max() < 400
    first_us = 1e6 * paths.delays.min(axis=1) / pusch.sample_rate
    assert 0 < first_us.min() < 1 < first_us.max() < 2.5
    assert paths.gains.shape[::3] == (14, 8)
    assert np.allclose(paths.gains[0], paths.gains[-1])


def test_each_user_gets_the_scale_that_calibrates_its_llrs():
    rng = np.random.default_rng(0)
    bits = rng.integers(2, size=(2, 8000, 2))
    llr = 2 * (1 - 2 * bits) + 2 * rng.standard_normal(bits.shape)
    assert np.allclose(link._at_best_scale(llr / [[[0.4]], [[1.3]]], bits), llr)


@pytest.mark.parametrize("users", [4, 8])
def test_the_fast_estimator_is_sionnas(users):
    from sionna.phy import nr

    cell = replace(SMALL, antennas=4, counted=Group(users, 14, prbs=3), covariance_users=24)
    slot, pusch, known = cell.draw(0, 0), cell.counted.pusch, cell.covariances()
    y = resource_grid(pusch.frame(), slot.signal + 0.7 * slot.noise).astype("c8")
    grid = nr.PUSCHTransmitter(sionna_configs(replace(pusch, carrier_prbs=3), 14)).resource_grid
    matrices = (torch.from_numpy(m.astype("c8")) for m in vars(known).values())
    sionna = nr.PUSCHLMMSEChannelEstimator(grid, pusch.dmrs_length, 1, 2, *matrices, order="f-t-s")
    theirs, their_error = sionna(torch.from_numpy(y)[None, None], torch.tensor(0.49))
    h, error = estimate_channel(y, 0.49, pusch, known)
    assert distance(h, theirs[0, 0, :, :, 0].permute(2, 3, 0, 1).numpy()) < 1e-3
    assert distance(error, their_error[0, 0, :, :, 0].mean(0).permute(1, 2, 0).numpy()) < 1e-3
    assert np.mean(abs(h - slot.h.transpose(0, 3, 1, 2)) ** 2) < 0.1


def test_the_baselines_gain_with_each_bit_and_the_true_channel_needs_no_other_scale():
    slot, carried = SMALL.draw(0, 0), {}
    analog = (slot.signal + slot.noise).astype("c8")
    for bits in (1, 2, 3, 0):
        llrs = dict(link._linear_llrs(SMALL.counted, slot, analog, bits, covariances(SMALL)))
        carried[bits] = [information(llrs[name], slot.bits) for name in (link.SIONNA, link.BOUND)]
        assert llr_scale(llrs[link.BOUND], slot.bits) == pytest.approx(1, abs=0.15)
    assert np.all(np.diff([*carried.values()], axis=0) > 0)
    assert all(bound - 0.2 < estimated < bound for estimated, bound in carried.values())


def test_every_receiver_loses_all_blocks_in_noise_and_none_at_a_good_snr():
    rows = link.lost_blocks(SMALL, 0, 0, SMALL.snrs_db, covariances(SMALL), None)
    assert len(rows) == 5 * 5 * 2
    assert {(snr_db, lost) for _, bits, snr_db, lost in rows if bits != 1} == {(-12, 2), (10, 0)}


def test_a_users_own_tuning_is_the_one_measured(tmp_path):
    shipped = read_tunings(tuning_file(None))
    useless = shipped.by_adc_bits[1].model_copy(update={"llr_scale": 0.06})
    own = shipped.model_copy(update={"by_adc_bits": {**shipped.by_adc_bits, 1: useless}})
    (tmp_path / "ofdm.json").write_text(own.model_dump_json())
    for models, is_whole in ((None, True), (tmp_path, False)):
        rows = link.lost_blocks(SMALL, 0, 0, (6,), covariances(SMALL), models)
        assert ((link.WITHOUT_DECODER, 1, 6, 0) in rows) == is_whole


def test_costs_are_the_distances_between_the_curves_and_a_rerun_measures_only_what_is_missing(
    tmp_path, monkeypatch
):
    last_bad_db = {(link.OURS, 0): -6, (link.OURS, 1): -2, (link.BOUND, 1): 0, (link.SIONNA, 1): 4}
    cell, asked = replace(CELLS[0], slots=25, snrs_db=tuple(range(-10, 5, 2))), []

    def lost_blocks(cell, seed, index, snrs_db, covariances, models):
        """Every block up to an SNR, and then one in a hundred: 10% lies half-way."""
        asked.append((seed, index, models))
        return [
            (*curve, snr_db, 4 if snr_db <= bad else int(index == 0))
            for curve, bad in last_bad_db.items()
            for snr_db in snrs_db
        ]

    monkeypatch.setattr(link, "lost_blocks", lost_blocks)
    monkeypatch.setattr(Cell, "covariances", lambda cell: None)
    monkeypatch.setattr(evaluate, "CELLS", [cell])
    monkeypatch.setattr(evaluate, "_plot", lambda cell, curves: None)
    monkeypatch.setattr(evaluate, "save", lambda figure, path: None)
    with ThreadPoolExecutor(1) as pool:
        for _ in range(2):
            evaluate.evaluate_slots(Study(5), tmp_path, tmp_path, pool, Progress(disable=True))
            next(tmp_path.glob("slot-*-7.json")).unlink()
    assert asked == [(5, index, None) for index in [*range(25), 7]]
    columns = ("receiver", "adc_bits", "snr_db_at_10_percent", "cost_db", "behind_uplink_db")
    assert [[row[name] for name in columns] for row in rows_of(tmp_path / "nr_bler_cost.csv")] == [
        [link.OURS, "", "-5", "0", "0"],
        [link.OURS, "1", "-1", "4", "0"],
        [link.SIONNA, "1", "", "", ""],
        [link.BOUND, "1", "1", "6", "2"],
    ]
    points = rows_of(tmp_path / "nr_bler.csv")[2:4]
    assert [(row["snr_db"], row["value"]) for row in points] == [("-6", "1"), ("-4", "0.01")]


def test_a_costs_error_is_its_spread_over_fresh_slots():
    rng = np.random.default_rng(0)

    def cost():
        return {
            (link.OURS, bits): rng.binomial(4, chances, (60, 2))
            for bits, chances in ((0, (0.25, 0.02)), (1, (0.6, 0.04)))
        }

    def difference(counts):
        ideal, coarse = (np.log(lost.mean(axis=0) / 0.4 + 1e-9) for lost in counts.values())
        return 2 * (coarse[0] / -np.diff(coarse)[0] - ideal[0] / -np.diff(ideal)[0])

    cell = replace(CELLS[0], snrs_db=(0, 2))
    stated = np.median([evaluate._costs(cell, cost())[1]["cost_error_db"] for _ in range(5)])
    assert stated == pytest.approx(1.96 * np.std([difference(cost()) for _ in range(300)]), rel=0.2)


def test_each_resolution_has_a_panel_whose_curves_end_where_the_errors_do():
    def curve(receiver, bits):
        errors = enumerate((40, 3, 9))
        return [Point(receiver, bits + i, n / 100, 0.01, 0.5, n, 25) for i, n in errors]

    curves = {(name, bits): curve(name, bits) for name in evaluate.STYLES for bits in range(5)}
    figure = evaluate._plot(CELLS[0], curves)
    for bits, axes in enumerate(figure.axes, 1):
        drawn = {line.get_label(): line.get_xydata().tolist() for line in axes.lines[1:]}
        assert drawn.pop(f"{link.BOUND}, no ADC") == [[0, 0.4]]
        assert drawn == {name: [[bits, 0.4]] for name in evaluate.STYLES}
