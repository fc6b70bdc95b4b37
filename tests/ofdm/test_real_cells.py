"""Troubles of real cells and radios: each is either received well, or named truly."""

from dataclasses import replace

import numpy as np
import pytest

from fewbit_rx.nr.rules import read_pusch
from fewbit_rx.ofdm.inputs import read_frame
from fewbit_rx.phy.arrays import complex_normal, to_pairs
from fewbit_rx.sim.multipath import digitize
from support import information
from wideband import lan, lan_layout, send, slot, wideband

WIDE = {"carrier_prbs": 24, "fft_size": 512, "carrier_hz": 3.5e9, "dmrs_additional_position": 1}


def true_sinr_db(found, sent):
    return -10 * np.log10(np.mean(abs(found.equalized - sent.symbols) ** 2, axis=1))


def with_stranger(seed, adc_bits, stronger_db, cell):
    """Our user on port 0 at -3 dB on 32 antennas, and one that the call does not name."""
    ours, fields = slot(WIDE | {"dmrs_ports": [0]}, antennas=32, snr_db=-3, seed=seed)
    other, _ = slot(WIDE | cell, antennas=32, snr_db=100, seed=100 + seed)
    y = digitize(ours.analog + 10 ** (stronger_db / 20) * other.analog, adc_bits)
    return replace(ours, y=y), fields | {"adc_bits": adc_bits}


@pytest.mark.parametrize(
    ("adc_bits", "stronger_db", "cell", "least"),
    [
        (4, 20, {"dmrs_ports": [2]}, 0.6),
        (2, 15, {"dmrs_ports": [2]}, 0.4),
        (4, 20, {"dmrs_ports": [1]}, 0.6),
        (4, 18, {"dmrs_ports": [0], "n_scid": 1, "first_prb": 4, "prbs": 9}, 0.6),
    ],
    ids=str,
)
def test_a_strong_stranger_is_nulled_and_the_sinr_is_true(adc_bits, stronger_db, cell, least):
    for seed in range(3):
        sent, fields = with_stranger(seed, adc_bits, stronger_db, cell)
        linear, full = (
            wideband().pusch(sent.y, rounds=rounds, outputs="llr,sinr_db,equalized", **fields)
            for rounds in (0, None)
        )
        assert information(full.llr, sent.bits) > information(linear.llr, sent.bits) > least
        for found in (linear, full):
            assert found.warnings == []
            assert found.sinr_db == pytest.approx(true_sinr_db(found, sent), abs=1.5)


def test_a_weak_users_phase_does_not_slip_beside_a_strong_one_on_the_same_pilot_tones():
    """Both jump in phase after the preamble, and their channels are much alike."""
    layout = lan_layout(symbols=40)
    frame, errors = read_frame(**layout), []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        sent, paths = send(frame, antennas=8, seed=seed)
        gains = np.stack([0.3 * (paths.gains[0] + paths.gains[1]), paths.gains[1]])
        paths = replace(paths, gains=gains, delays=paths.delays[[1, 1]])
        grid = frame.grid(sent.symbols)
        grid[:, 4:] *= np.exp([[[0.3j]], [[-0.9j]]])
        analog = paths.propagate(frame, frame.modulate(grid))
        y = digitize(analog + complex_normal(rng, *analog.shape) / 10, 4)
        found = wideband().ofdm(y, adc_bits=4, modulation="16qam", **layout)
        errors.append(np.mean(found.bits != sent.bits))
    assert max(errors) < 0.02


def test_rounds_go_on_while_they_gain():
    cell = WIDE | {"dmrs_ports": [0], "carrier_prbs": 3}
    sent, fields = slot(cell, antennas=1, snr_db=40, modulation="64qam")
    default, two, eight = (
        wideband().pusch(sent.y, rounds=rounds, outputs="sinr_db", **fields).sinr_db[0]
        for rounds in (None, 2, 8)
    )
    assert default > eight - 1 > two + 2


@pytest.mark.parametrize("late", [-12.3, -25, 40])
def test_the_fft_window_follows_early_and_late_users(late):
    """The prefix has 36 samples, and 12.3 are 0.8 µs."""
    cell, link = WIDE | {"dmrs_ports": [0, 1]}, {"adc_bits": 4, "snr_db": 25, "modulation": "64qam"}
    punctual, moved = (
        wideband().pusch(sent.y, outputs="sinr_db,delay", **fields)
        for sent, fields in (slot(cell, late=each, **link) for each in (0, late))
    )
    assert moved.warnings == []
    assert moved.sinr_db == pytest.approx(punctual.sinr_db, abs=4 if late > 0 else 1.5)
    assert moved.delay == pytest.approx(punctual.delay + late, abs=0.3)


@pytest.mark.parametrize("positions", [0, 1])
@pytest.mark.parametrize(("subcarrier", "rounds"), [(0, 0), (0, None), (60, None)])
def test_a_users_carrier_leakage_makes_no_bold_errors(rounds, subcarrier, positions):
    cell = WIDE | {"dmrs_ports": [0, 1, 2], "dmrs_additional_position": positions}
    frame = read_pusch(**cell).frame()
    sent, paths = send(frame, 4, 20, "64qam", offsets=0.005)
    wave = frame.modulate(frame.grid(sent.symbols))
    tone = np.exp(2j * np.pi * subcarrier / 512 * np.arange(wave.shape[1]))
    wave[0] += 10 ** (-25 / 20) * np.sqrt(np.mean(abs(wave[0]) ** 2)) * tone
    analog = paths.propagate(frame, wave)
    y = digitize(analog + complex_normal(np.random.default_rng(0), *analog.shape) / 10, 4)
    llr = (
        wideband()
        .pusch(y, adc_bits=4, modulation="64qam", outputs="llr", rounds=rounds, **cell)
        .llr
    )
    assert abs(llr[(llr < 0) != sent.bits]).max(initial=0) < 8
    assert information(llr, sent.bits) > (0.98 if subcarrier == 0 else 0.96)


def only_warning(analog, fields, adc_bits):
    (warning,) = (
        wideband().pusch(digitize(analog, adc_bits), **fields | {"adc_bits": adc_bits}).warnings
    )
    return warning


@pytest.mark.parametrize("adc_bits", [1, 4])
@pytest.mark.parametrize("offset", [0.15, -0.234, 0.4])
def test_an_offset_past_the_range_is_named(offset, adc_bits):
    sent, fields = slot(snr_db=15, offsets=offset)
    warning = only_warning(sent.analog, fields, adc_bits)
    assert warning.startswith("cfo: ")
    assert float(warning.split(" of ")[1].split()[0]) == pytest.approx(offset, abs=0.025)


@pytest.mark.parametrize(("symbol", "step_db"), [(7, 6), (4, -3)])
def test_a_gain_step_with_a_jump_in_phase_is_followed(symbol, step_db):
    sent, fields = slot(snr_db=15, adc_bits=4, modulation="64qam")
    sent.analog[:, 274 * symbol :] *= 10 ** (step_db / 20) * np.exp(0.7j)
    found = wideband().pusch(digitize(sent.analog, 4), **fields)
    assert (np.mean(found.bits != sent.bits) < 0.005, found.warnings) == (True, [])


def test_a_stranger_that_starts_within_the_slot_is_no_gain_step():
    late = {"dmrs_ports": [2], "mapping_type": "B", "first_symbol": 7}
    sent, fields = with_stranger(0, 4, 10, late)
    assert wideband().pusch(sent.y, **fields).warnings == []


@pytest.mark.parametrize("adc_bits", [1, 2])
def test_a_dc_offset_that_takes_the_range_is_named(adc_bits):
    sent, fields = slot(snr_db=15)
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random((16, 1)))
    offset = np.sqrt(np.mean(abs(sent.analog) ** 2)) * 10 ** (15 / 20) * phases
    assert only_warning(sent.analog + offset, fields, adc_bits).startswith("dc: ")


@pytest.mark.parametrize("adc_bits", [2, 3, 4, None])
def test_a_clipped_recording_is_named(adc_bits):
    sent, fields = slot(snr_db=15, modulation="qpsk")
    pairs = to_pairs(sent.analog)
    clipped = pairs.clip(-0.3 * pairs.std(), 0.3 * pairs.std()) @ [1, 1j]
    y = clipped if adc_bits is None else digitize(clipped, adc_bits)
    fields |= {"adc_bits": adc_bits, "encoding": "offset" if adc_bits else "linear"}
    found = wideband().pusch(y, **fields)
    assert [warning[:9] for warning in found.warnings] == ["clipping:"]
    assert np.mean(found.bits != sent.bits) < 0.01


@pytest.mark.parametrize("antennas", [1, 2, 16])
@pytest.mark.parametrize("make", [slot, lan])
def test_an_idle_frame_says_that_nothing_was_sent(make, antennas):
    sent, fields = make({"dmrs_ports": [0]} if make is slot else lan_layout(users=1))
    call = wideband().pusch if make is slot else wideband().ofdm
    for seed in range(10):
        noise = complex_normal(np.random.default_rng(seed), antennas, sent.y.shape[1])
        (warning,) = call(digitize(noise, 2), **fields).warnings
        assert "nothing was sent" in warning


@pytest.mark.parametrize(("adc_bits", "snr_db"), [(1, 0), (1, 20), (2, 20), (4, 25)])
@pytest.mark.parametrize("ports", [[0], [0, 1, 2]])
def test_a_silent_user_is_said_to_have_sent_nothing(ports, adc_bits, snr_db):
    sent, fields = slot({"dmrs_ports": ports}, adc_bits=adc_bits, snr_db=snr_db)
    (warning,) = wideband().pusch(sent.y, **fields | {"dmrs_ports": [*ports, 3]}).warnings
    assert warning.startswith("pilot: the DMRS of port 3 was not found; nothing was sent")
