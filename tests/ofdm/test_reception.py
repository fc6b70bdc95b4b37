"""What the loop gains and estimates, at points where a fault would show."""

from dataclasses import replace

import numpy as np
import pytest

from fewbit_rx import pack_codes
from fewbit_rx.nr.rules import read_pusch
from fewbit_rx.ofdm import engine
from fewbit_rx.ofdm.inputs import read_frame, read_modulations
from fewbit_rx.ofdm.native import grid_steps
from fewbit_rx.ofdm.plan import plan_frame
from fewbit_rx.ofdm.tuning import Tuning
from fewbit_rx.phy.adc import UNIT_STEP, levels, quantize
from fewbit_rx.phy.arrays import complex_normal, to_pairs
from fewbit_rx.sim.multipath import digitize
from support import distance, information, llr_scale, receiver_of
from wideband import CELL, lan, lan_layout, send, slot, wideband

FRAME = read_pusch(**CELL).frame()


def gained(sent, fields, **changes):
    call = wideband().pusch if "dmrs_ports" in fields else wideband().ofdm
    found = call(changes.pop("y", sent.y), outputs="llr", **fields | changes)
    assert found.warnings == []
    return information(found.llr, sent.bits)


@pytest.mark.parametrize(
    ("bits", "snr_db", "modulation", "linear", "full"),
    [
        (1, -6, "qpsk", 0.61, 0.655),
        (1, 12, "16qam", 0.77, 0.945),
        (2, 12, "64qam", 0.76, 0.883),
        (3, 18, "256qam", 0.8, 0.886),
        (4, 16, "256qam", 0.905, 0.937),
    ],
)
def test_rounds_gain_and_llrs_are_calibrated(bits, snr_db, modulation, linear, full):
    sent, fields = slot(adc_bits=bits, snr_db=snr_db, modulation=modulation)
    first, second, last = (gained(sent, fields, rounds=rounds) for rounds in (0, 1, 3))
    assert linear < first < second < last + 0.002
    assert last > full
    found = wideband().pusch(sent.y, outputs="llr", **fields)
    assert 0.8 < llr_scale(found.llr, sent.bits) < 1.35


def test_the_channel_offsets_delays_and_noise_are_estimated():
    offsets, late = np.array([0.03, -0.01, 0.002]), np.array([0, 4, 9])
    sent, paths = send(FRAME, 3, 10, offsets=offsets, late=late)
    names = "h,cfo,delay,snr_db,sinr_db,equalized,symbols"
    found = wideband().pusch(sent.y, adc_bits=3, modulation="16qam", outputs=names, **CELL)
    true = (paths.response(FRAME, 6) + paths.response(FRAME, 7)) / 2
    assert distance(found.h, true / np.sqrt(np.mean(abs(true) ** 2))) < 0.04
    assert np.allclose(found.cfo * 256, offsets, atol=3e-4)
    powers = np.mean(abs(paths.gains) ** 2, axis=2)
    assert np.allclose(found.delay, np.average(paths.delays, 1, powers), atol=0.5)
    assert found.snr_db == pytest.approx(10, abs=1)
    noise = np.mean(abs(found.equalized - sent.symbols) ** 2, axis=1)
    assert np.allclose(found.sinr_db, -10 * np.log10(noise), atol=0.7)
    assert distance(found.symbols, sent.symbols) < 0.05


@pytest.mark.parametrize("rounds", [0, 2])
@pytest.mark.parametrize("snr_db", [-12, 4])
def test_the_snr_and_a_low_sinr_are_reported_with_or_without_rounds(snr_db, rounds):
    sent, fields = slot(adc_bits=3, snr_db=snr_db, modulation="qpsk")
    found = wideband().pusch(sent.y, outputs="snr_db,sinr_db,equalized", rounds=rounds, **fields)
    assert -2.7 < found.snr_db - snr_db < 0.3
    noise = np.mean(abs(found.equalized - sent.symbols) ** 2, axis=1)
    assert np.allclose(found.sinr_db, -10 * np.log10(noise), atol=1.3)


@pytest.mark.parametrize(
    "cell",
    [
        {"subcarrier_spacing_khz": 15, "slot_number": 9, "cell_id": 1007},
        {"subcarrier_spacing_khz": 60, "slot_number": 2, "carrier_hz": 28e9},
        {"subcarrier_spacing_khz": 120, "slot_number": 79, "carrier_hz": 0},
        {"dmrs_type": 2, "dmrs_ports": [0, 3, 4], "cdm_groups_without_data": 3},
        {"dmrs_length": 2, "dmrs_ports": [0, 4, 7], "dmrs_type_a_position": 3},
        {"dmrs_ports": [0, 1], "cdm_groups_without_data": 1, "dmrs_additional_position": 3},
        {"dmrs_additional_position": 0, "dmrs_scrambling_id": 40000, "n_scid": 1},
        {"mapping_type": "B", "first_symbol": 5, "symbol_count": 4},
        {"mapping_type": "B", "symbol_count": 1, "dmrs_ports": [0], "cdm_groups_without_data": 1},
        {"first_prb": 7, "prbs": 1},
        {"transform_precoding": True},
        {"transform_precoding": True, "first_prb": 2, "prbs": 2},
        {"carrier_prbs": 79, "fft_size": 1024},
    ],
    ids=str,
)
def test_every_kind_of_slot_decodes(cell):
    sent, fields = slot(cell, adc_bits=3, snr_db=6, offsets=0.005)
    assert gained(sent, fields) > 0.975


@pytest.mark.parametrize(
    ("fault", "loss"),
    [
        ({"offsets": [0.05, -0.04, 0.03]}, 0.025),
        ({"doppler": 0.015}, 0.045),
        ({"late": [-2, 5, 12]}, 0.02),
    ],
    ids=str,
)
def test_offsets_movement_and_lateness_cost_little(fault, loss):
    link = {"adc_bits": 4, "snr_db": 17, "modulation": "256qam"}
    assert gained(*slot(**link, **fault)) > gained(*slot(**link)) - loss


def test_an_offset_is_found_from_the_data_where_there_is_one_dmrs():
    sent, fields = slot({"dmrs_additional_position": 0}, snr_db=10, offsets=[0.04, -0.06, 0])
    assert gained(sent, fields) > 0.97


def interferer(rng, antennas, samples):
    return complex_normal(rng, antennas, 1) * complex_normal(rng, 1, samples) * 1.5


def dc_offset(rng, antennas, samples):
    return np.exp(2j * np.pi * rng.random((antennas, 1))) * 0.6


def spur(rng, antennas, samples):
    return complex_normal(rng, antennas, 1) * np.exp(2j * np.pi * 20 / 256 * np.arange(samples)) / 3


def neighbours(rng, antennas, samples):
    """Other users' PRBs, just outside ours."""
    outside = abs(np.fft.fftfreq(samples, 1 / 256) - 100) < 20
    return np.fft.ifft(complex_normal(rng, antennas, samples) * outside * 2, norm="ortho")


@pytest.mark.parametrize(
    ("added", "loss"), [(interferer, 0.14), (dc_offset, 0.008), (spur, 0.03), (neighbours, 0.02)]
)
def test_other_signals_cost_little(added, loss):
    sent, fields = slot(adc_bits=3, snr_db=8, modulation="64qam")
    y = digitize(sent.analog + added(np.random.default_rng(1), *sent.analog.shape), 3)
    assert gained(sent, fields, y=y) > gained(sent, fields) - loss


def test_gain_control_may_be_common_or_each_antennas_own():
    sent, fields = slot(adc_bits=3, snr_db=8, modulation="64qam")
    gains = 10 ** np.linspace(-0.2, 0.2, 16)[:, None]
    common = digitize(sent.analog * gains, 3)
    assert gained(sent, fields, y=common) > gained(sent, fields) - 0.02
    h = wideband().pusch(common, outputs="h", **fields).h
    plain = wideband().pusch(sent.y, outputs="h", **fields).h * gains[..., None]
    assert distance(h, plain / np.sqrt(np.mean(abs(plain) ** 2))) < 0.06


def test_a_lan_frame_with_phase_noise_and_a_louder_preamble():
    layout, rng = lan_layout(symbols=40), np.random.default_rng(2)
    frame = read_frame(**layout)
    sent, paths = send(frame, 3, 12, antennas=8)
    grid = frame.grid(sent.symbols) * np.exp(1j * np.cumsum(rng.normal(0, 0.12, (2, 44, 1)), 1))
    grid[:, :4] = frame.pilot[:, :4] * 1.4
    analog = paths.propagate(frame, frame.modulate(grid))
    y = digitize(analog + complex_normal(rng, *analog.shape) / 4, 3)
    fields = {**layout, "adc_bits": 3, "modulation": "16qam"}
    assert gained(sent, fields, y=y) > gained(sent, fields) - 0.01 > 0.97


def test_sparse_staggered_pilots_do_not_alias():
    bins, symbols = np.arange(-48, 48), np.arange(12)[:, None]
    own = [(bins % 8 == 4 * user) & (symbols % 4 == 0) for user in range(2)]
    pilot = np.stack(own) * 1j ** np.random.default_rng(0).integers(4, size=(12, 96))
    layout = {"fft_size": 128, "cyclic_prefix": 24, "subcarriers": bins, "pilot": pilot}
    sent, fields = lan({**layout, "data_mask": ~(own[0] | own[1])}, adc_bits=3, snr_db=12)
    assert gained(sent, fields) > 0.95


def test_subcarriers_may_come_in_any_order():
    order = np.random.default_rng(0).permutation(52)
    sent, fields = lan(lan_layout(order=order), snr_db=10)
    found = wideband().ofdm(sent.y, outputs="bits,h", **fields)
    assert 0 < np.mean(found.bits != sent.bits) < 0.03
    ascending = wideband().ofdm(sent.y, outputs="h", **fields | lan_layout())
    assert np.array_equal(found.h, ascending.h[..., order])


def test_each_user_has_its_own_modulation_and_every_output_agrees():
    names = ["qpsk", "256qam", "16qam"]
    sent, fields = slot(adc_bits=4, snr_db=16, modulation=names)
    outputs = "bits,llr,packed_bits,llr8"
    found = wideband().pusch(sent.y, outputs=outputs, **fields | {"modulation": ",".join(names)})
    assert found.llr.shape == (3, 12 * 144, 8)
    assert not found.llr[0, :, 2:].any()
    assert not found.llr[2, :, 4:].any()
    assert 0 < np.mean(found.bits != sent.bits) < 0.01
    assert np.array_equal(found.bits, found.llr < 0)
    assert np.array_equal(found.packed_bits, np.packbits(found.bits.reshape(3, -1), axis=1))
    assert np.array_equal(found.llr8, np.rint(4 * found.llr).clip(-127, 127))
    flipped = wideband().pusch(sent.y, outputs=outputs, llr_positive=1, **fields)
    assert np.array_equal(flipped.llr, -found.llr)
    assert np.array_equal(flipped.llr8, -found.llr8)
    assert np.array_equal(flipped.bits, found.bits)
    assert found.symbols is found.h is None


@pytest.mark.parametrize("bits", [1, 2, 3])
def test_every_encoding_gives_the_same(bits):
    sent, fields = slot(adc_bits=bits)
    wanted, half = wideband().pusch(sent.y, outputs="llr", **fields).llr, 2 ** (bits - 1)
    forms = {"packed": pack_codes(sent.y, bits), "levels": levels(sent.y, bits, 0.37) @ [1, 1j]}
    forms |= {"twos_complement": sent.y - np.int16(half), "odd": 2.0 * sent.y - 2 * half + 1}
    for encoding, y in forms.items():
        found = wideband().pusch(y, outputs="llr", encoding=encoding, **fields)
        assert np.array_equal(found.llr, wanted)


def test_a_stated_snr_is_the_least_noise_of_each_slot():
    layout = {"cyclic_prefix": FRAME.prefixes, "subcarriers": FRAME.subcarriers, "fft_size": 256}
    grid = {"pilot": FRAME.pilot, "data_mask": FRAME.data_mask, **layout}
    sent, _ = send(replace(FRAME, phases=None), 4, 10)
    call = {"adc_bits": 4, "modulation": "16qam", "outputs": "sinr_db", **grid}
    free = wideband().ofdm(sent.y, **call).sinr_db
    stated = wideband().ofdm(np.stack([sent.y] * 3), snr_db=[30, 10, 0], **call).sinr_db
    assert np.array_equal(stated[0], free)
    assert np.allclose(stated[1], free, atol=0.5)
    assert np.allclose(stated[2], free - 9, atol=1.5)


def test_a_batch_is_consecutive_slots_across_the_frames_end_on_any_threads():
    cell = {"subcarrier_spacing_khz": 60, "slot_number": 39}
    slots = [slot(cell, later, seed=later, snr_db=5) for later in range(3)]
    longest = max(sent.y.shape[1] for sent, _ in slots)
    y = np.stack([np.pad(s.y, ((0, 0), (0, longest - s.y.shape[1]), (0, 0))) for s, _ in slots])
    found = wideband().pusch(y, outputs="bits,llr", **slots[0][1])
    assert 0 < np.mean(found.bits != [sent.bits for sent, _ in slots]) < 0.03
    threaded = receiver_of("k4-b1", threads=2).pusch(y, outputs="llr", **slots[0][1])
    assert np.array_equal(threaded.llr, found.llr)


def test_a_flat_receiver_takes_frames_too():
    sent, fields = lan()
    found, wanted = (rx.ofdm(sent.y, **fields) for rx in (receiver_of("k4-b1"), wideband()))
    assert np.array_equal(found.symbols, wanted.symbols)


def test_the_back_ends_agree():
    sent, fields = slot(snr_db=5, offsets=0.03, doppler=0.01)
    plain = receiver_of("k4-b1", backend="onnx")
    found, wanted = (rx.pusch(sent.y, outputs="llr", **fields).llr for rx in (wideband(), plain))
    assert 0 < distance(found, wanted) < 0.02


@pytest.mark.parametrize("rounds", [0, 1, 3])
def test_the_stated_rounds_are_run(monkeypatch, rounds):
    runs, run = [], engine.calibrate
    monkeypatch.setattr(engine, "calibrate", lambda *a: runs.append(1) or run(*a))
    gained(*slot(), rounds=rounds)
    assert len(runs) == rounds


@pytest.mark.parametrize("scale", [1e-20, 1, 2000])
def test_full_resolution_beats_four_bits_in_any_unit(scale):
    sent, fields = slot(adc_bits=4, snr_db=30, modulation="256qam")
    y = np.rint(to_pairs(sent.analog) * scale).astype("i2") if scale > 1 else sent.analog * scale
    coarse = wideband().pusch(sent.y, outputs="sinr_db", **fields)
    fields |= {"encoding": "linear", "adc_bits": None, "rounds": 2}
    found = wideband().pusch(y, outputs="sinr_db,snr_db,bits,equalized", **fields)
    errors = np.mean(abs(found.equalized - sent.symbols) ** 2, axis=1)
    assert np.allclose(found.sinr_db, -10 * np.log10(errors), atol=1)
    assert (found.sinr_db > coarse.sinr_db + 5).all()
    assert found.snr_db == pytest.approx(30, abs=1.5)
    assert found.warnings == []


@pytest.mark.parametrize("bits", [2, 4])
def test_each_antennas_step_is_found_in_units_of_its_input(bits):
    frame, steps = read_pusch(**CELL).frame(), np.array([0.7, 1, 1.5]) * UNIT_STEP[bits] / 2**0.5
    analog = complex_normal(np.random.default_rng(0), 3, 3840)
    codes = quantize(to_pairs(analog), bits, steps[:, None, None])
    plan = plan_frame(frame, read_modulations("qpsk", 3))
    assert np.allclose(
        engine.acquire(grid_steps(None), plan, codes, bits, Tuning()).step, steps, rtol=0.04
    )
