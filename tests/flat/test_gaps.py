"""Runs of constant samples, as a recorder writes them after an overflow."""

import numpy as np
import pytest

from fewbit_rx import pack_codes
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.sim.flat import digitize
from support import distance, impaired, receiver_of, uplink

FILLERS = {
    "zero bytes": lambda y, start: 0,
    "zero volts": lambda y, start: y.max() // 2,
    "the last sample": lambda y, start: y[:, start : start + 1],
}


def with_gap(y, block, span, filler="zero volts"):
    y = y.copy()
    y[block, :, span] = FILLERS[filler](y[block], span.start)
    return y


@pytest.mark.parametrize("backend", ["native", "onnx"])
@pytest.mark.parametrize("filler", FILLERS)
@pytest.mark.parametrize(("model", "modulation"), [("k4-b1", "qpsk"), ("k4-b3", "16qam")])
def test_lost_times_are_erased_and_leave_the_rest_alone(backend, filler, model, modulation):
    rx, sent = receiver_of(model, backend=backend), uplink(model, 20, modulation, symbols=160)
    options = {"modulation": modulation, "outputs": "symbols,bits,packed_bits,llr,llr8,sinr_db"}
    y_data, kept = with_gap(sent.y_data, 1, slice(41, 110), filler), np.r_[:41, 110:160]
    found = rx.receive(sent.y_pilot, y_data, **options)
    whole = rx.receive(sent.y_pilot, sent.y_data, **options)
    shortened = rx.receive(sent.y_pilot[1], sent.y_data[1][:, kept], **options)
    (warning,) = found.warnings
    assert warning.startswith("gap: the samples stay constant for 69 symbol times of block 1")
    assert "time 41 of y_data" in warning
    for name in ("symbols", "bits", "llr", "llr8"):
        assert not getattr(found, name)[1, :, 41:110].any()
    assert np.array_equal(found.packed_bits, np.packbits(found.bits.reshape(3, 4, -1), axis=2))
    assert np.mean(found.bits[1][:, kept] != sent.bits[1][:, kept]) < 0.003
    most = 1.8 if rx.bits == 1 else 1.3  # the loop takes one bit's distortion for Gaussian
    assert distance(found.h[1], sent.h[1]) < most * distance(shortened.h, sent.h[1])
    other = rx.receive(sent.y_pilot, with_gap(sent.y_data, 1, slice(41, 110)), **options)
    assert distance(found.llr[1], other.llr[1]) < 0.02
    assert distance(found.llr[::2], whole.llr[::2]) < 1e-3


def test_detect_erases_them_too_in_packed_samples():
    rx, sent = receiver_of("k4-b2"), uplink("k4-b2", symbols=40)
    y = pack_codes(with_gap(sent.y_data, 2, slice(7, 13)), 2)
    found = rx.detect(y, sent.h, snr_db=10, encoding="packed", outputs="llr,packed_bits")
    expected = sent.bits.copy()
    expected[2, :, 7:13] = 0
    assert np.array_equal(np.unpackbits(found.packed_bits), expected.ravel())
    assert np.flatnonzero(~found.llr[2].any(axis=(0, 2))).tolist() == [*range(7, 13)]
    assert found.warnings[0].startswith("gap: ")


def test_they_stay_out_of_the_pilots_estimate():
    rx, sent = receiver_of("k4-b3"), uplink("k4-b3", 15, symbols=40)
    y_pilot = with_gap(sent.y_pilot, 0, slice(13, 20), "zero bytes")
    found = rx.estimate(y_pilot, snr_db=np.full(3, 15))
    errors = np.mean(abs(found.h - sent.h) ** 2, axis=(1, 2))
    assert 10 * np.log10(errors / found.h_error_var) == pytest.approx([0, 0, 0], abs=1.5)
    assert found.warnings[0].startswith("gap: ")
    # The run goes on into the data, for too few times to show there alone.
    joint = rx.receive(y_pilot, with_gap(sent.y_data, 0, slice(0, 2), "zero bytes"), outputs="llr")
    assert not joint.llr[0, :, :2].any()
    assert np.array_equal(joint.llr[:, :, 2:] < 0, sent.bits[:, :, 2:])


@pytest.mark.parametrize("lost", ["y_pilot", "y_data"])
def test_a_block_that_lost_a_whole_field_gives_zeros(lost):
    sent = uplink("k4-b2", symbols=20)
    fields = {"y_pilot": sent.y_pilot, "y_data": sent.y_data}
    fields[lost] = with_gap(fields[lost], 1, slice(0, 20))
    found = receiver_of("k4-b2").receive(**fields, outputs="llr,sinr_db")
    assert found.llr.all(axis=(1, 2, 3)).tolist() == [True, False, True]
    assert not found.llr[1].any()
    assert found.h[1].any() == (lost == "y_data")
    assert [warning[:4] for warning in found.warnings][-1:] == ["gap:"]


def test_a_carrier_offset_is_followed_across_a_gap():
    cfo = np.array([1e-3, -8e-4, 4e-4, -2e-4])
    sent = impaired("k4-b3", 15, "16qam", blocks=1, symbols=400, cfo=cfo)
    y_data, kept = with_gap(sent.y_data, 0, slice(100, 280)), np.r_[:100, 280:400]
    found = receiver_of("k4-b3").receive(
        sent.y_pilot, y_data, modulation="16qam", outputs="bits,cfo"
    )
    assert np.array_equal(found.bits[:, :, kept], sent.bits[:, :, kept])
    assert found.cfo[0] == pytest.approx(cfo, abs=3e-5)


@pytest.mark.parametrize(("model", "snr_db"), [("k4-b1", 30), ("k4-b1", 22), ("k4-b2", 30)])
def test_users_that_repeat_one_symbol_are_no_gap(model, snr_db):
    rx, sent = receiver_of(model), uplink(model, snr_db, blocks=40)
    zeros = CONSTELLATIONS["qpsk"].modulate(np.zeros((40, 4, 60, 2)))
    y_data = digitize(np.random.default_rng(0), sent.h @ zeros, 4, rx.bits, snr_db)
    assert rx.detect(y_data, sent.h, snr_db=snr_db, outputs="llr", impairments="none").llr.all()


def test_a_lone_user_at_one_bit_repeats_itself_by_chance():
    sent = uplink(snr_db=30, blocks=100, antennas=4, symbols=400, pilot=np.ones((1, 8), "c8"))
    found = receiver_of("k4-b1").receive(sent.y_pilot, sent.y_data, pilot=np.ones((1, 8), "c8"))
    assert not any(warning.startswith("gap") for warning in found.warnings)
