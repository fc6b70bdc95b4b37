"""`detect` with ep, and the LLRs of the detectors that give only symbols."""

import numpy as np
import pytest

from fewbit_rx import Client
from fewbit_rx.phy.calibration import llr_factors
from fewbit_training import baselines
from support import as_json, ber, information, llr_scale, receiver_of, uplink

SCENES = [
    ("k4-b1", -3, "qpsk", 16),
    ("k4-b1", 20, "16qam", 32),
    ("k8-b2", 4, "16qam", 32),
    ("k16-b4", 0, "qpsk", 20),
]


@pytest.mark.parametrize("method", ["fbm-detnet", "b-detnet", "ep"])
@pytest.mark.parametrize(("model", "snr_db", "modulation", "antennas"), SCENES)
def test_llrs_are_honest_and_change_no_decision(method, model, snr_db, modulation, antennas):
    rx, sent = receiver_of(model), uplink(model, snr_db, modulation, 24, antennas, 60)
    h = rx.estimate(sent.y_pilot, snr_db=snr_db).h
    options = {"snr_db": snr_db, "modulation": modulation, "method": method}
    found = rx.detect(sent.y_data, h, outputs="symbols,bits,llr", **options)
    plain = rx.detect(sent.y_data, h, **options)
    assert np.array_equal(found.bits, found.llr < 0)
    assert np.array_equal(found.bits, plain.bits)
    assert np.array_equal(found.symbols, plain.symbols)
    assert 0.8 < llr_scale(found.llr, sent.bits) < 1.3
    errors = ber(found.bits, sent)
    of_hard_bits = 1 + errors * np.log2(errors) + (1 - errors) * np.log2(1 - errors)
    assert information(found.llr, sent.bits) > of_hard_bits


@pytest.mark.parametrize("backend", ["auto", "onnx"])
def test_ep_makes_the_errors_of_the_independent_baseline(backend):
    sent = uplink("k8-b3", 12, "64qam", 20, 32, 50)
    link = {"snr_db": 12, "modulation": "64qam", "h_error_var": 0}
    found = receiver_of("k8-b3", backend=backend).detect(sent.y_data, sent.h, method="ep", **link)
    _, wanted = baselines.detect("ep", sent.y_data, sent.h, adc_bits=3, **link)
    assert ber(found.bits, sent) == pytest.approx(ber(wanted, sent), rel=0.05)
    assert np.mean(found.bits != wanted) < 0.3 * ber(wanted, sent)


def test_the_factor_is_that_of_gaussian_noise_and_nothing_for_a_detector_that_guesses():
    rng = np.random.default_rng(0)
    signs = rng.choice([-1.0, 1.0], 20000)
    noise = rng.standard_normal(len(signs))
    factors = llr_factors(np.stack([signs + noise, signs + noise / 2, -signs]), signs).ravel()
    assert factors[:2] == pytest.approx([2, 8], rel=0.05)
    assert 0 < factors[2] < 1e-3


def test_ep_is_the_detector_unless_it_comes_in_an_estimates_whole_reply(http, server):
    sent, url = uplink(), "/detect?snr_db=10"
    estimate = http.post("/estimate?method=ep&snr_db=10", content=as_json(y=sent.y_pilot)).json()
    whole = http.post(url, content=as_json(y=sent.y_data, **estimate))
    asked = http.post(url, content=as_json(y=sent.y_data, h=sent.h, h_error_var=0, method="ep"))
    assert (whole.json()["method"], asked.json()["method"]) == ("p-detnet", "ep")
    with Client(server.url) as client:
        client.pilot()
        assert client.detect(sent.y_data, sent.h, h_error_var=0, method="ep").method == "ep"
