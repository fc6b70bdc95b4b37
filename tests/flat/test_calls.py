"""One suite for the Receiver and the Client."""

import numpy as np
import pytest

from fewbit_rx import Client
from fewbit_rx.errors import InvalidInputError, UnknownModelError, VersionConflictError
from fewbit_rx.phy.adc import default_step, levels
from fewbit_rx.phy.arrays import from_pairs, to_pairs
from support import ber, nmse_db, receiver_of, uplink

MODEL = "k4-b2"
SENT = uplink(MODEL, blocks=5)
Y, H = SENT.y_data, SENT.h
STEP = float(default_step(2, 4, 10))


@pytest.fixture(params=["Receiver", "Client", "Client in parts"])
def rx(request):
    if request.param == "Receiver":
        yield receiver_of(MODEL)
        return
    size = 4000 if "parts" in request.param else 1 << 20
    url = request.getfixturevalue("server").url
    with Client(url, MODEL, max_request_bytes=size) as client:
        yield client


def test_pilot(rx):
    found = rx.pilot()
    assert (found.model, found.version) == (MODEL, receiver_of(MODEL).version)
    assert (found.pilot.shape, found.pilot.dtype) == ((4, 20), np.complex64)
    assert np.allclose(np.mean(abs(found.pilot) ** 2, axis=1), 1, atol=1e-5)
    assert np.array_equal(H @ found, H @ found.pilot)
    assert np.allclose(abs(rx.pilot("DFT").pilot), 1)


@pytest.mark.parametrize("method", ["p-detnet", "FBM-DetNet", "b_detnet"])
def test_estimate_then_detect(rx, method):
    estimate = rx.estimate(SENT.y_pilot, snr_db=10)
    assert nmse_db(estimate.h, SENT) == pytest.approx(10 * np.log10(estimate.h_error_var), abs=1)
    found = rx.detect(Y, estimate.h, snr_db=10, modulation="QPSK", method=method)
    assert ber(found.bits, SENT) == 0
    assert np.allclose(found.symbols, SENT.symbols, atol=0.3)
    assert (found.bits.dtype, found.symbols.dtype, found.llr) == (np.uint8, np.complex64, None)


def test_one_block_is_answered_without_its_axis(rx):
    assert rx.estimate(SENT.y_pilot[0], snr_db=10).h.shape == (32, 4)
    assert np.array_equal(rx.detect(Y[1], H[1], snr_db=10).bits, SENT.bits[1])
    found = rx.receive(SENT.y_pilot[2], Y[2])
    assert np.array_equal(found.bits, SENT.bits[2])
    assert isinstance(found.snr_db, float)


def test_llrs_follow_the_bits_and_flip_on_request(rx):
    sent = uplink(MODEL, 3, "16qam")
    options = {"snr_db": 3, "modulation": "16-QAM"}
    plain = rx.receive(sent.y_pilot, sent.y_data, outputs=["llr", "bits"], **options)
    flipped = rx.receive(sent.y_pilot, sent.y_data, outputs="llr", llr_positive=1, **options)
    assert np.array_equal(plain.llr < 0, plain.bits)
    assert np.array_equal(flipped.llr, -plain.llr)
    assert (plain.llr.dtype, plain.symbols, plain.snr_db) == (np.float32, None, 3)


@pytest.mark.parametrize(
    ("y", "encoding"),
    [
        (Y.astype(int) - 2, "twos_complement"),
        (2 * Y.astype(np.int8) - 3, "odd"),
        (levels(Y, 2, STEP).round(3), "levels"),
        (Y.astype(np.float16), "offset"),
        (from_pairs(Y), "offset"),
        (np.asfortranarray(from_pairs(Y).astype(">c16")), "offset"),
        (Y.astype(">u8"), "offset"),
        (Y.tolist(), "offset"),
    ],
)
def test_every_form_of_the_samples_gives_the_same_llrs(rx, y, encoding):
    found = rx.detect(y, to_pairs(H), snr_db=10, encoding=encoding, outputs="llr")
    assert np.allclose(found.llr, rx.detect(Y, H, snr_db=10, outputs="llr").llr, rtol=1e-4)


@pytest.mark.parametrize("method", ["p-detnet", "fbm-detnet"])
def test_each_block_may_have_its_own_snr(rx, method):
    snr_db = np.linspace(-8, 20, 5)
    sent = uplink(MODEL, snr_db, blocks=5)
    estimate = rx.estimate(sent.y_pilot, snr_db=snr_db)
    assert (np.diff(estimate.h_error_var) < 0).all()
    together = rx.detect(sent.y_data, estimate.h, snr_db=snr_db, method=method).symbols
    for block, snr in enumerate(snr_db):
        alone = rx.detect(sent.y_data[block], estimate.h[block], snr_db=snr, method=method)
        assert np.allclose(alone.symbols, together[block], atol=1e-3)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"y": Y.astype(int) - 2}, "fit encoding=twos_complement"),
        ({"y": 2 * Y.astype(int) - 3}, "fit encoding=odd"),
        ({"y": levels(Y, 2, STEP)}, "fit encoding=levels"),
        ({"y": levels(Y, 2, 0.2), "encoding": "levels"}, "levels with step=0.2"),
        ({"y": Y + 0.25}, "fractional"),
        ({"y": 2 * Y}, "3-bit ADC"),
        ({"y": Y // 2}, "look like 1-bit codes"),
        ({"y": Y * np.nan}, "y holds NaN"),
        ({"y": Y.swapaxes(1, 2)}, "axes of y look swapped"),
        ({"y": np.moveaxis(Y, -1, 1)}, "I/Q axis goes last"),
        ({"y": Y[:0]}, "y is empty"),
        ({"y": [[[0, 1]], [[0]]]}, "y is ragged"),
        ({"y": None}, "y is missing"),
        ({"h": H.mT}, "axes of h look swapped"),
        ({"h": H * 1e-6}, "path loss"),
        ({"h": H * np.array([1, 1, 1e-6, 1, 1])[:, None, None]}, "path loss"),
        ({"h": H * 1e4}, "ADC counts"),
        ({"h": H[:2]}, "same blocks"),
        ({"h": H.real}, "expected complex"),
        ({"h": np.tile(H, 2)}, "at most 4"),
        ({"y": Y[:, :3], "h": H[:, :3]}, "3 antennas"),
        ({"snr_db": np.inf}, "snr_db holds NaN or infinity"),
        ({"snr_db": [1, 2]}, "one a block"),
        ({"snr_db": True}, "snr_db is bool"),
        ({"step": -1}, "step is -1"),
        ({"h_error_var": -15}, "not dB"),
        ({"modulation": "8psk"}, "one of qpsk, 16qam, 64qam"),
        ({"method": "b-detnet", "modulation": "64qam"}, "use method=p-detnet"),
        ({"outputs": "bits,soft"}, "outputs is 'soft'"),
        ({"llr_positive": 2}, "llr_positive is 2"),
    ],
)
def test_bad_input_is_refused_with_its_cause(rx, change, words):
    with pytest.raises(InvalidInputError, match=words) as caught:
        rx.detect(**{"y": Y, "h": H, "snr_db": 10, **change})
    assert caught.value.field in change


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"y_pilot": SENT.y_pilot.swapaxes(1, 2)}, "swapped"),
        ({"y_pilot": SENT.y_pilot[:, :, :19]}, "expected 20"),
        ({"y_data": Y.swapaxes(1, 2)}, "swapped"),
        ({"pilot": np.ones((20, 4), complex)}, "swapped"),
        ({"pilot": np.zeros((4, 20), complex)}, "mean power 0"),
        ({"rounds": 9}, "rounds is 9"),
        ({"encoding": "levels"}, "needs step or snr_db"),
    ],
)
def test_bad_input_to_receive(rx, change, words):
    with pytest.raises(InvalidInputError, match=words):
        rx.receive(**{"y_pilot": SENT.y_pilot, "y_data": Y, **change})


def test_other_models_and_versions_are_refused(rx):
    with pytest.raises(VersionConflictError, match="fetch it again"):
        rx.estimate(SENT.y_pilot, snr_db=10, version="0123")
    with pytest.raises(UnknownModelError, match="k4-b2"):
        rx.pilot(model="k9-b9")
