"""`pusch` finds and keeps the grid of slots, whatever the radios have done."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import resample_poly

from cells import (
    LEAD,
    LENGTH,
    RATE,
    good_blocks,
    pusch,
    record,
    write_allocation,
    write_cell,
    write_schedule,
)
from commands import sigmf
from fewbit_rx import FewbitError
from fewbit_rx.phy.arrays import complex_normal, to_pairs
from fewbit_rx.recordings.nr.finding.match import Patterns, Products, pilot_products
from fewbit_rx.sim.multipath import digitize
from wideband import grant

PAIR = [grant(1, [0], 14), grant(2, [2], 14)]
MATES = [grant(1, [0], 6), grant(2, [1], 14)]


def steady(grants=PAIR, slots=4, **link):
    write_allocation(grants)
    return record(dict.fromkeys(range(3, 3 + slots), grants), **link)


def decoded(recorded, flags="", **tuning):
    return good_blocks(pusch(f"{recorded.write(**tuning)} --requantize {flags}")[0])


@pytest.mark.parametrize("directions", [1, 3, 16])
@pytest.mark.parametrize("prbs", [2, 12])
def test_without_the_dmrs_a_score_is_no_likelier_to_be_high_than_a_normal_is(directions, prbs):
    rng = np.random.default_rng(0)
    pilots = np.exp(0.5j * np.pi * rng.integers(4, size=(40, 12 * prbs))) * np.tile(
        [1, 0], 6 * prbs
    )
    spectra = complex_normal(rng, 500, 12 * prbs, directions) @ complex_normal(rng, directions, 16)
    patterns = Patterns.of(pilot_products(pilots))
    products = Products.of(spectra, patterns.lags)
    scores = products.scores(patterns, products.matches(patterns))
    assert 0.9 < scores.std() < 1.4
    assert 1e-4 < np.mean(scores > 3.09) < 2e-3


@pytest.mark.parametrize("grants", [PAIR, MATES, PAIR[:1], PAIR[1:]])
@pytest.mark.parametrize("hertz", [1800, -15000, 22000, -34000])
def test_a_common_offset_of_up_to_10_ppm_is_found_and_reported(grants, hertz):
    sent = steady(grants, 3).turned(hertz)
    found, _ = pusch(sigmf("a", digitize(sent.analog, 3).swapaxes(0, 1)))
    assert good_blocks(found) == sent.blocks
    assert np.allclose(found["cfo"] * RATE, hertz, atol=100)


def test_an_offset_that_drifts_is_followed():
    sent = steady(PAIR[:1], 90, antennas=2, snr_db=22)
    seconds = np.arange(sent.analog.shape[1]) / RATE
    drifting = replace(sent, analog=sent.analog * np.exp(1j * np.pi * 3e4 * seconds**2))
    found, _ = pusch(f"{drifting.write()} --requantize")
    assert found["crc_ok"].all()
    assert found["cfo"][-1, 0] * RATE == pytest.approx(1350, abs=100)


def test_a_stronger_user_on_another_cdm_group_is_not_taken_for_an_offset():
    sent = steady(power_db=[0, 8])
    write_allocation(PAIR[:1])
    assert decoded(sent) == sent.blocks[::2]


@pytest.mark.parametrize(
    ("up", "down", "hertz"), [(125, 96, 0), (3, 2, 1.5e6), (3, 4, -2e5), (1, 1, 9e5)]
)
def test_another_rate_and_centre_are_taken_from_sigmf_or_flags(up, down, hertz):
    sent, rate = steady(slots=3), RATE * up / down
    sent = replace(sent, analog=resample_poly(sent.analog, up, down, axis=1)).turned(-hertz, rate)
    sent = replace(sent, analog=sent.analog + 2)  # the radio's DC offset
    found, _ = pusch(f"{sent.write(rate, 3.5e9 + hertz)} --requantize")
    assert good_blocks(found) == sent.blocks
    assert np.allclose(found["positions"], (LEAD + LENGTH * np.arange(3)) * up / down, atol=4)
    assert decoded(sent, f"--sample-rate {rate} --frequency {3.5e9 + hertz}") == sent.blocks


def test_the_files_frequency_is_the_default_carrier_and_placeholders_are_ignored():
    sent = steady(slots=2)
    found, done = pusch(f"{sent.write(1, 915e6)} --requantize")
    assert good_blocks(found) == sent.blocks
    assert "core:sample_rate was ignored" in done.stderr
    assert "core:frequency was ignored" in done.stderr
    with pytest.raises(FewbitError, match="--sample-rate is 20; expected samples a second"):
        pusch("a.sigmf-meta --requantize --sample-rate 20")
    write_allocation(PAIR, carrier_hz=None)
    assert decoded(sent) == sent.blocks


def test_few_bit_codes_are_retuned_after_the_adc_and_never_resampled():
    sent = steady(slots=2).turned(-1e6)
    name = sigmf("a", digitize(sent.analog, 3).swapaxes(0, 1))
    assert good_blocks(pusch(f"{name} --frequency 3.501e9")[0]) == sent.blocks
    with pytest.raises(FewbitError, match="3-bit codes cannot be resampled: set fft_size = 384"):
        pusch(f"{name} --sample-rate 11.52e6")
    with pytest.raises(FewbitError, match=r"record at 11\.52 MHz for fft_size = 384"):
        pusch(f"{name} --sample-rate 10e6")


def test_the_gain_suits_the_symbols_of_a_short_grant():
    short = [grant(1, [0], 24, mapping_type="B", first_symbol=10, symbol_count=3)]
    found, _ = pusch(f"{steady(short, 2, antennas=4, snr_db=35).write()} --requantize")
    assert found["sinr_db"].min() > 18
    assert found["crc_ok"].all()


@pytest.mark.parametrize(
    ("faint", "link"),
    [
        (grant(1, [0], 0, first_prb=5, prbs=3), {"antennas": 32, "snr_db": -12}),
        (grant(1, [0], 2, first_prb=7, prbs=1), {"snr_db": 3}),
        (grant(1, [0], 0), {"antennas": 1, "snr_db": 5}),
    ],
)
def test_the_search_finds_every_block_that_a_stated_offset_does(faint, link):
    sent = steady([faint], 10, **link)
    write_allocation([faint], slot_number=3)
    stated = decoded(sent, f"--offset {LEAD}")
    assert len(stated) >= 8
    assert {*stated} <= {*decoded(sent)}


def test_faint_slots_before_the_lock_and_among_idle_ones_are_kept_without_a_warning():
    faint, loud = [grant(1, [0], 0, prbs=1)], [grant(1, [0], 14)]
    quiet = dict.fromkeys((4, 33, 60), {"power_db": -14})  # noqa: RUF024
    sent = record({4: faint, 30: loud, 33: faint, 60: faint}, links=quiet)
    write_allocation(loud)
    found, done = pusch(f"{sent.write()} --requantize {write_schedule(sent.rows)}")
    assert good_blocks(found) == sent.blocks
    assert "warning" not in done.stderr


@pytest.mark.parametrize("grants", [[grant(1, [0], 6), PAIR[1]], MATES])
@pytest.mark.parametrize("late_us", [3, 4.5, 6])
def test_a_late_user_does_not_cost_a_punctual_one_its_blocks(grants, late_us):
    sent = steady(grants, late_us=[0, late_us], power_db=[0, 3])
    assert {*sent.blocks[::2]} <= {*decoded(sent)}


def test_a_late_user_that_is_alone_in_a_slot_leaves_the_grid_and_is_reported_late():
    links = {5: {"late_us": 1.5}, 6: {"late_us": 1.5}}
    sent = record({4: PAIR[:1], 5: PAIR[1:], 6: PAIR[1:], 7: PAIR[:1]}, links=links)
    write_allocation(PAIR)
    found, _ = pusch(f"{sent.write()} --requantize {write_schedule(sent.rows)}")
    assert np.diff(found["position"][:3]).tolist() == [LENGTH, LENGTH]
    assert np.allclose(found["timing_us"][1:3] - found["timing_us"][0], 1.5, atol=0.25)


@pytest.mark.parametrize("grants", [PAIR, MATES])
@pytest.mark.parametrize("dropped", [9, 64, 128, 700, LENGTH, 5 * LENGTH + 1000])
def test_dropped_samples_cost_only_the_slots_that_they_were_in(grants, dropped):
    sent, at = steady(grants, 10), LEAD + 2 * LENGTH + 200
    cut = replace(sent, analog=np.delete(sent.analog, np.s_[at : at + dropped], axis=1))
    after = 3 + (200 + dropped) // LENGTH
    assert {*sent.blocks[:4], *sent.blocks[2 * after :]} <= {*decoded(cut)}


def test_a_file_of_one_slots_length_is_searched():
    early = [grant(1, [0], 14, symbol_count=10)]
    sent = steady(early, 1, lead=500)
    assert decoded(replace(sent, analog=sent.analog[:, :LENGTH])) == sent.blocks


def test_downlink_slots_are_neither_received_nor_lost():
    sent = steady(slots=8, lead=0)
    write_allocation(PAIR, uplink_slots=[4, 9, 14, 19])
    found, done = pusch(f"{sent.write()} --requantize")
    assert found["slot_numbers"].tolist() == [4, 9]
    assert "lost" not in found
    assert "2 of 2 CRCs hold" in done.stdout


@pytest.mark.parametrize(("busy", "hertz"), [((4, 9, 14, 19), 0), ((4, 24, 44), -9000)])
def test_a_few_grants_of_one_prb_are_found_and_only_a_crc_vouches_for_them(busy, hertz):
    narrow = grant(1, [0], 4, first_prb=9, prbs=1, dmrs_additional_position=0)
    sent = record(dict.fromkeys(busy, (narrow,)), snr_db=25, antennas=4).turned(hertz)
    write_cell()
    assert decoded(sent, write_schedule(sent.rows)) == sent.blocks
    with pytest.raises(FewbitError, match="no whole slot has the DMRS"):
        decoded(sent, write_schedule([row | {"rnti": 2} for row in sent.rows]))


@pytest.mark.parametrize("bits", [None, 3, 4])
def test_quiet_integers_with_few_grants_are_not_taken_for_codes(bits):
    sent = record({7: PAIR, 57: PAIR}, last=99, antennas=4, snr_db=25)
    write_cell(adc_bits=bits)
    name = sigmf("a", np.rint(20 * to_pairs(sent.analog.T)), "ci16_le")
    assert good_blocks(pusch(f"{name} --requantize {write_schedule(sent.rows)}")[0]) == sent.blocks


def test_a_waveform_without_noise_has_exact_zeros_between_its_grants():
    short = {"mapping_type": "B", "symbol_count": 4}
    grants = [grant(1, [0], **short), grant(2, [0], **short, first_symbol=8)]
    sent = record({4: grants, 9: grants}, antennas=4, snr_db=100)
    sent.analog[:, abs(sent.analog).max(axis=0) < 1e-3] = 0
    write_cell()
    assert decoded(sent, write_schedule(sent.rows)) == sent.blocks
