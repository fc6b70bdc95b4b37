"""Gain control, centring and the count of errors, where a slip would show in h or the BER."""

import re

import numpy as np
import pytest

from commands import receive, run, sigmf
from fewbit_rx.phy.adc import default_step, quantize
from fewbit_rx.phy.arrays import complex_normal, to_pairs
from fewbit_rx.recordings.codes import Requantizer
from fewbit_rx.recordings.flat.options import stray_step
from support import ber, nmse_db, receiver_of, uplink

SENT = uplink("k4-b3", 10, "16qam", blocks=6, antennas=64, symbols=100)
PILOTS = np.broadcast_to(receiver_of("k4-b3").pilot().pilot, (6, 4, 20))
ANALOG = SENT.h @ np.concatenate([PILOTS, SENT.symbols], axis=2)
ANALOG += complex_normal(np.random.default_rng(1), *ANALOG.shape) * 0.1**0.5
FLAGS = "--model k4-b3 --modulation 16qam --data-symbols 100 --requantize"


@pytest.mark.parametrize(
    ("datatype", "gain", "zero"),
    [("cf32_le", 1e-4, 0), ("ci16_le", 500, 0), ("cu16_le", 60, 2048), ("cu8", 8, 127.5)],
)
def test_each_block_gets_its_own_gain_about_the_true_zero(datatype, gain, zero):
    gains = gain * np.array([1, 3, 1, 2, 1, 2])[:, None, None]
    values = to_pairs((ANALOG * gains).mT).reshape(-1, 64, 2) + zero
    name = sigmf(
        "a", values if "f" in datatype else values.round().clip(-1e9 * (not zero)), datatype
    )
    found, _ = receive(f"{name} {FLAGS}")
    assert nmse_db(found["h"], SENT) < -21
    assert ber(found["bits"], SENT) < 1e-4


@pytest.mark.parametrize(("bits", "outer"), [(2, 0.319), (3, 0.0787), (4, 0.019)])
def test_gain_control_saturates_as_often_as_the_least_distortion_step_does(bits, outer):
    noise = np.random.default_rng(0).normal(0, [[[[1]]], [[[40]]]], (2, 50, 400, 2))
    for block in Requantizer(bits, 0)(noise):
        assert np.mean(block % (2**bits - 1) == 0) == pytest.approx(outer, rel=0.08)


def test_the_printed_count_of_errors_is_the_true_one(monkeypatch):
    monkeypatch.setattr("fewbit_rx.recordings.flat.batches.BATCH_VALUES", 3000)
    sent = uplink("k4-b2", -3, blocks=5, antennas=8, symbols=60)
    np.savez("a.npz", y_pilot=sent.y_pilot, y_data=sent.y_data, bits=sent.bits)
    printed = run("receive a.npz --model k4-b2 --modulation qpsk --out b.npz").stdout
    with np.load("b.npz") as found:
        errors, snr_db = np.count_nonzero(found["bits"] != sent.bits), found["snr_db"].mean()
    assert errors > 50
    assert f"BER {errors / 2400:.2e} ({errors} of 2400 bits)" in printed
    assert float(re.findall(r"mean SNR (\S+)", printed)[0]) == pytest.approx(snr_db, abs=0.06)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--rounds 0", {"rounds": 0}),
        ("--snr-db 7", {"snr_db": 7}),
        ("--step 2.1", {"step": 2.1}),
        ("--llr-positive 1", {"llr_positive": 1}),
        ("--pilot dft", {"pilot": "dft"}),
        ("--modulation 16qam", {"modulation": "16qam"}),
    ],
)
def test_each_flag_reaches_the_receiver(flags, options):
    sent, rx = uplink("k4-b2", 0, antennas=8, symbols=60), receiver_of("k4-b2")
    np.savez("a.npz", y_pilot=sent.y_pilot, y_data=sent.y_data, model="k4-b2", modulation="qpsk")
    wanted = rx.receive(sent.y_pilot, sent.y_data, outputs="llr", **options).llr
    assert np.array_equal(receive(f"a.npz {flags}")[0]["llr"], wanted)
    assert not np.array_equal(receive("a.npz")[0]["llr"], wanted)


@pytest.mark.parametrize(
    ("bits", "snr_db", "true_ratio"), [(3, 10, 1.6), (2, -5, 0.7), (3, None, 1)]
)
def test_a_files_step_is_stray_far_from_what_the_codes_show(bits, snr_db, true_ratio):
    true = true_ratio * default_step(bits, 4, snr_db or 30)
    deviation = ((4 + 10 ** (-(snr_db or 30) / 10)) / 2) ** 0.5
    codes = quantize(np.random.default_rng(0).normal(0, deviation, 9000), bits, true)
    for factor, stray in ((0.35, True), (0.45, False), (2.3, False), (2.7, True)):
        why = stray_step({"step": factor * true, "snr_db": snr_db}, codes, bits, 4, 1)
        assert bool(why) == stray
