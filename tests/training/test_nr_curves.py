"""The NR figure: its slots, the shortcut around the decoder, and what is made of the counts."""

import csv
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest
from rich.progress import Progress

from fewbit_rx.nr.rules import read_pusch
from fewbit_rx.ofdm.tuning import read_tunings, tuning_file
from fewbit_training.evaluation.figures import Study
from fewbit_training.evaluation.points import Point
from fewbit_training.wideband import block_errors as link
from fewbit_training.wideband import evaluate
from fewbit_training.wideband.standard_paths import standard_paths
from support import distance, information, llr_scale

drawn = cache(link._draw)


def table(path):
    with path.open(encoding="utf-8") as file:
        return [list(row.values()) for row in csv.DictReader(file)]


def test_a_slot_is_its_blocks_through_its_channel():
    slot, frame, (code, _) = link._draw(0, 0), link.PUSCH.frame(), link._parts()
    assert np.array_equal(code.encode(slot.blocks), slot.bits)
    assert (slot.blocks.mean(), np.var(slot.noise)) == pytest.approx((0.5, 1), abs=0.02)
    sent = frame.grid(link.OFDM_CONSTELLATIONS["16qam"].modulate(slot.bits))
    seen = np.fft.fft(frame.windows(slot.signal), norm="ortho")[..., frame.subcarriers]
    assert distance(seen, np.einsum("mnkf,kmf,m->nmf", slot.h, sent, frame.phases)) < 0.02
    assert np.array_equal(drawn(0, 0).signal, slot.signal)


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


def test_receivers_gain_with_each_bit_and_ours_is_level_with_the_true_channel():
    slot = drawn(0, 0)
    llrs = {(name, bits): llr for name, bits, llr in link._llrs(slot, -2, None)}
    carried = {curve: information(llr, slot.bits) for curve, llr in llrs.items()}
    for name in (link.OURS, link.SIONNA, link.BOUND):
        assert (np.diff([carried[name, bits] for bits in (1, 2, 3, 4, 0)]) > 0).all()
        assert carried[name, 0] - carried[name, 4] < 0.015
    for bits in range(5):
        assert carried[link.SIONNA, bits] + 0.2 < carried[link.BOUND, bits]
        # That receiver is linear, so at one bit the rounds lead it.
        lead = carried[link.OURS, bits] - carried[link.BOUND, bits]
        assert -0.02 < lead < (0.04 if bits == 1 else 0.02)
    assert all(0.7 < llr_scale(llr[:, ::4], slot.bits[:, ::4]) < 1.3 for llr in llrs.values())


def test_sionna_is_given_the_stated_snr_and_told_its_true_noise(monkeypatch):
    slot, given = drawn(0, 0), []

    def reduced(samples, noise_var, h):
        given.append((np.mean(abs(samples - slot.signal) ** 2), noise_var))
        return np.ones(slot.bits.shape)

    monkeypatch.setattr(link._parts()[1], "reduced", reduced)
    list(link._llrs(slot, 7, None))
    true, told = np.transpose(given)
    assert told == pytest.approx(true, rel=0.1)
    assert (true[-1], told[-1]) == pytest.approx((10**-0.7, 10**-0.7), rel=0.02)


def test_a_users_own_tuning_is_the_one_measured(tmp_path, monkeypatch):
    shipped = read_tunings(tuning_file(None))
    useless = shipped.by_adc_bits[1].model_copy(update={"llr_scale": 0.06})
    own = shipped.model_copy(update={"by_adc_bits": {**shipped.by_adc_bits, 1: useless}})
    (tmp_path / "ofdm.json").write_text(own.model_dump_json())
    llrs = link._llrs
    monkeypatch.setattr(link, "_draw", lambda seed, index: drawn(0, 0))
    monkeypatch.setattr(link, "_llrs", lambda *arguments: [next(llrs(*arguments))])
    monkeypatch.setattr(evaluate, "save", lambda figure, path: None)
    monkeypatch.setattr(evaluate, "_costs", lambda counts, snrs_db: [{"none": 0}])
    rates = []
    with ThreadPoolExecutor(1) as pool:
        for models in (None, tmp_path):
            study = Study(0, quick=True, models=models)
            evaluate.evaluate_slots(study, tmp_path, tmp_path, pool, Progress(disable=True))
            rates.append(table(tmp_path / "nr_bler.csv")[-1][2:4])
    assert rates == [["4", ""], ["4", "1"]]


def test_the_counts_are_those_of_decoding_every_block(monkeypatch):
    slot, (code, _), rng = drawn(0, 0), link._parts(), np.random.default_rng(0)
    # From far below the decoder's threshold to far above it, with one on either side nearby.
    means = np.reshape([1.0, 2.6, 3.6, 9.0], (4, 1, 1))
    llr = means * (1.0 - 2 * slot.bits) + np.sqrt(2 * means) * rng.standard_normal(slot.bits.shape)
    llr = llr.astype(np.float32)
    assert information(llr[1], slot.bits[1]) > code.sizes[0] / slot.bits[0].size
    assert code.decode(llr[None])[1].tolist() == [[False, False, True, True]]
    monkeypatch.setattr(link, "_draw", drawn)
    monkeypatch.setattr(link, "_llrs", lambda slot, snr_db, models: [("any", snr_db + 1, llr)])
    assert link.lost_blocks(0, 0, (2,), None) == [("any", 3, 2, 2)]


def test_costs_are_the_distances_between_the_curves_and_a_rerun_measures_only_what_is_missing(
    tmp_path, monkeypatch
):
    last_bad_db, asked = {(link.OURS, 0): -6, (link.OURS, 1): -2, (link.SIONNA, 1): 10}, []

    def lost_blocks(seed, index, snrs_db, models):
        """Every block up to an SNR, and then one in a hundred: 10% lies half-way."""
        asked.append((seed, index, models))
        return [
            (*curve, snr_db, 4 if snr_db <= bad else int(index == 0))
            for curve, bad in last_bad_db.items()
            for snr_db in snrs_db
        ]

    monkeypatch.setattr(link, "lost_blocks", lost_blocks)
    monkeypatch.setattr(evaluate, "SLOTS", 25)
    monkeypatch.setattr(evaluate, "save", lambda figure, path: None)
    with ThreadPoolExecutor(1) as pool:
        for _ in range(2):
            evaluate.evaluate_slots(Study(5), tmp_path, tmp_path, pool, Progress(disable=True))
            next(tmp_path.glob("slot-*-7.json")).unlink()
    assert asked == [(5, index, None) for index in [*range(25), 7]]
    ideal, one_bit, never = table(tmp_path / "nr_bler_cost.csv")
    assert (ideal[:4], one_bit[:4]) == (["/pusch", "", "-5", "0"], ["/pusch", "1", "-1", "4"])
    assert never == ["Sionna", "1", "", "", ""]
    assert [row[:4] for row in table(tmp_path / "nr_bler.csv")[2:4]] == [
        ["", "/pusch", "-6", "1"],
        ["", "/pusch", "-4", "0.01"],
    ]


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

    stated = np.median([evaluate._costs(cost(), (0, 2))[1]["cost_error_db"] for _ in range(5)])
    assert stated == pytest.approx(1.96 * np.std([difference(cost()) for _ in range(300)]), rel=0.2)


def test_the_key_leads_to_the_curve_of_each_receiver_and_adc():
    names = {(link.OURS, 1): "1 bit", (link.SIONNA, 2): "2 bits", (link.BOUND, 0): "unquantized"}
    curves = {
        (receiver, bits): [Point(receiver, bits, 0.2, 0.1, 0.3, 4, 20)] for receiver, bits in names
    }
    figure = evaluate._plot(curves)
    (axes,), (legend,) = figure.axes, figure.legends
    key = {handle.get_label(): handle for handle in legend.legend_handles}
    assert axes.get_yscale() == "log"
    for index, ((receiver, bits), adc) in enumerate(names.items()):
        line, interval = axes.lines[index], axes.collections[index]
        assert line.get_xydata().tolist() == [[bits, 0.2]]
        assert interval.get_segments()[0].tolist() == [[bits, 0.1], [bits, 0.3]]
        assert line.get_color() == key[adc].get_color()
        assert line.get_linestyle() == key[receiver].get_linestyle()
