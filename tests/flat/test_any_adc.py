"""ADCs that are not ideal: a gain that is off, and thresholds of any kind."""

import json
import shutil
from functools import cache

import numpy as np
import pytest

from fewbit_rx import Client, Receiver, pack_codes
from fewbit_rx.errors import InvalidInputError, ModelError, UnknownModelError
from fewbit_rx.phy.adc import default_step
from fewbit_rx.phy.arrays import complex_normal
from fewbit_rx.phy.thresholds import uniform_thresholds
from fewbit_training import baselines
from support import (
    RELEASED,
    ROOT,
    as_json,
    assert_problem,
    ber,
    distance,
    fields_of,
    llr_scale,
    nmse_db,
    npz,
    receiver_of,
    uplink,
)

SCRAMBLED_CALLS = 40


def step_at(model, snr_db, gain_db):
    rx = receiver_of(model)
    return float(default_step(rx.bits, rx.users, snr_db)) * 10 ** (-gain_db / 20)


def flawed(model, snr_db, antennas, offsets=0.0, one_bit_antennas=0):
    """Thresholds [N, 2, M] with errors of `offsets` times the input's deviation."""
    rx, rng = receiver_of(model), np.random.default_rng(5)
    errors = rng.standard_normal((antennas, 2, 2**rx.bits - 1)) * offsets * (rx.users / 2) ** 0.5
    thresholds = np.sort(uniform_thresholds(rx.bits, step_at(model, snr_db, 0))[0] + errors)
    absent = [np.inf] * (2 ** (rx.bits - 1) - 1)
    thresholds[:one_bit_antennas] = [*np.negative(absent), 0, *absent]
    return thresholds


# The model, SNR, modulation and antennas; and the gain in dB, or what `flawed` takes.
LINKS = {
    "high gain": ("k8-b4", 14, "16qam", 14, 10),
    "high gain, dense": ("k4-b3", 18, "64qam", 24, 8),
    "low gain": ("k4-b2", 5, "qpsk", 16, -12),
    "dithered comparator": ("k4-b1", 12, "qpsk", 20, {"offsets": 0.6}),
    "offsets": ("k4-b2", 12, "16qam", 20, {"offsets": 0.3}),
    "mixed resolution": ("k4-b3", 8, "16qam", 28, {"one_bit_antennas": 20}),
}
each_link = pytest.mark.parametrize("link", LINKS)


@cache
def scene(link):
    model, snr_db, modulation, antennas, flaw = LINKS[link]
    rx = receiver_of(model)
    if isinstance(flaw, dict):
        adc = {"thresholds": (thresholds := flawed(model, snr_db, antennas, **flaw))}
    else:
        adc = {"step": step_at(model, snr_db, flaw)}
        thresholds = uniform_thresholds(rx.bits, adc["step"])
    sizes = (320 // rx.users, antennas, 32)
    sent = uplink(model, snr_db, modulation, *sizes, thresholds=thresholds)
    return rx, sent, {"snr_db": snr_db, **adc}, modulation


@each_link
def test_the_estimate_is_as_good_as_the_reference_and_its_error_is_true(link):
    rx, sent, adc, _ = scene(link)
    found = rx.estimate(sent.y_pilot, **adc)
    reference = baselines.estimate("ep", sent.y_pilot[:8], rx.pilot(), adc_bits=rx.bits, **adc)
    assert distance(found.h[:8], reference) < 0.01
    assert nmse_db(found.h, sent) == pytest.approx(10 * np.log10(found.h_error_var), abs=0.8)
    assert (found.method, found.warnings) == ("ep", [])


@each_link
def test_the_detector_is_near_ep_with_calibrated_llrs(link):
    rx, sent, adc, modulation = scene(link)
    estimate = rx.estimate(sent.y_pilot, **adc)
    options = {"modulation": modulation, "h_error_var": estimate.h_error_var, **adc}
    found = rx.detect(sent.y_data, estimate.h, outputs="bits,llr", **options)
    _, reference = baselines.detect("ep", sent.y_data, estimate.h, adc_bits=rx.bits, **options)
    assert 0 < ber(found.bits, sent) < 1.5 * ber(reference, sent)
    assert 0.7 < llr_scale(found.llr, sent.bits) < 1.45
    assert (found.method, found.warnings) == ("p-detnet", [])


@each_link
def test_joint_reception_gains_and_needs_no_snr(link):
    rx, sent, adc, modulation = scene(link)
    unstated = {name: value for name, value in adc.items() if name != "snr_db"}
    first = rx.receive(sent.y_pilot, sent.y_data, modulation=modulation, rounds=0, **adc)
    found = rx.receive(sent.y_pilot, sent.y_data, modulation=modulation, **unstated)
    assert nmse_db(found.h, sent) < nmse_db(first.h, sent) - 0.5
    assert ber(found.bits, sent) < 1.1 * ber(first.bits, sent)
    assert np.median(found.snr_db) == pytest.approx(adc["snr_db"], abs=3)
    assert found.warnings == []


@pytest.mark.parametrize("link", ["dithered comparator", "offsets"])
@pytest.mark.parametrize("method", ["fbm-detnet", "b-detnet"])
def test_the_papers_detectors_honour_the_thresholds(link, method):
    rx, sent, adc, modulation = scene(link)
    options = {"modulation": modulation, "method": method, "h_error_var": 0}
    told = rx.detect(sent.y_data, sent.h, **options, **adc)
    untold = rx.detect(sent.y_data, sent.h, snr_db=adc["snr_db"], **options)
    assert ber(told.bits, sent) < 0.6 * ber(untold.bits, sent)


@pytest.mark.parametrize("link", ["dithered comparator", "high gain"])
def test_fbm_cenet_runs_on_request_and_reports_its_true_error(link):
    rx, sent, adc, _ = scene(link)
    found = rx.estimate(sent.y_pilot, method="fbm-cenet", **adc)
    untold = rx.estimate(sent.y_pilot, snr_db=adc["snr_db"], method="fbm-cenet")
    assert nmse_db(found.h, sent) < nmse_db(untold.h, sent) - 1
    assert nmse_db(found.h, sent) == pytest.approx(10 * np.log10(found.h_error_var), abs=0.8)
    assert found.method == untold.method == "fbm-cenet"
    with pytest.raises(InvalidInputError, match="own pilots only"):
        rx.estimate(sent.y_pilot, pilot=rx.pilot().pilot, method="fbm-cenet", **adc)


def test_a_radio_fault_is_removed_behind_thresholds():
    thresholds, rx = flawed("k4-b3", 10, 32, offsets=0.3), receiver_of("k4-b3")
    sent = uplink("k4-b3", 10, "16qam", 4, 32, 168, thresholds=thresholds)
    dc = 0.6 * np.random.default_rng(1).standard_normal((32, 2, 1))
    options = {"modulation": "16qam", "thresholds": thresholds + dc}  # as if the input had moved
    found = rx.receive(sent.y_pilot, sent.y_data, **options)
    blind = rx.receive(sent.y_pilot, sent.y_data, impairments="none", **options)
    assert ber(found.bits, sent) < 0.001 < ber(blind.bits, sent)


def test_each_block_gets_the_networks_for_its_own_step():
    rx, steps = receiver_of("k4-b3"), np.array([step_at("k4-b3", 10, g) for g in (0, 9, 9, 0, -8)])
    sent = uplink("k4-b3", blocks=5, symbols=24, thresholds=uniform_thresholds(3, steps))
    assert rx.estimate(sent.y_pilot, snr_db=10, step=steps).method == "fbm-cenet,ep"
    together = rx.receive(sent.y_pilot, sent.y_data, step=steps, outputs="llr")
    detected = rx.detect(sent.y_data, sent.h, snr_db=10, step=steps, outputs="llr")
    for block, step in enumerate(steps):
        alone = rx.receive(sent.y_pilot[block], sent.y_data[block], step=step, outputs="llr")
        assert distance(together.llr[block], alone.llr) < 1e-3
        alone = rx.detect(sent.y_data[block], sent.h[block], snr_db=10, step=step, outputs="llr")
        assert distance(detected.llr[block], alone.llr) < 1e-4


@pytest.mark.parametrize("model", ["k4-b1", "k4-b3"])
def test_the_thresholds_of_gain_control_change_nothing(model):
    rx, sent = receiver_of(model), uplink(model)
    thresholds = uniform_thresholds(rx.bits, step_at(model, 10, 0))[0, 0, 0]
    found, wanted = (
        rx.receive(sent.y_pilot, sent.y_data, snr_db=10, outputs="llr", thresholds=given).llr
        for given in (thresholds, None)
    )
    assert distance(found, wanted) < 1e-3


@pytest.mark.parametrize("gain_db", [-10, -5, 5, 12])
@pytest.mark.parametrize("snr_db", [10, None])
def test_a_gain_that_is_off_is_measured_and_used(gain_db, snr_db):
    rx, step = receiver_of("k4-b3"), step_at("k4-b3", 10, gain_db)
    sent = uplink("k4-b3", 10, "16qam", 40, 12, 100, thresholds=uniform_thresholds(3, step))

    def errors(**adc):
        h, data = rx.estimate(sent.y_pilot, **adc).h, {"modulation": "16qam", **adc}
        found = rx.detect(sent.y_data, h, **data), rx.receive(sent.y_pilot, sent.y_data, **data)
        return np.array([ber(each.bits, sent) for each in found])

    assert max(errors(snr_db=snr_db) / errors(snr_db=10, step=step)) < 1.4


def test_thresholds_in_other_units_are_named():
    rx, sent, adc, _ = scene("offsets")
    (warning,) = rx.estimate(sent.y_pilot, snr_db=12, thresholds=3 * adc["thresholds"]).warnings
    assert float(warning.split("about ")[1].split(",")[0]) == pytest.approx(3, rel=0.12)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"thresholds": [-1, 1]}, r"has 3, so expected \[3\] .* or \[32, 2, 3\]"),
        ({"thresholds": np.zeros((2, 32, 3))}, r"has shape \[2, 32, 3\]"),
        ({"thresholds": [1, 0, -1]}, "not ascending"),
        ({"thresholds": [-1, np.nan, 1]}, "NaN"),
        ({"thresholds": [-np.inf, 1e30, np.inf]}, "no finite value"),
        ({"thresholds": [-2e4, 0, 3e4]}, "not volts or counts"),
        ({"thresholds": [-1, 0, 2], "step": 1}, "replaces step"),
        ({"thresholds": [-1, 0, 2], "encoding": "levels"}, "only a uniform ADC"),
        ({"thresholds": [-1e30, 0, 1e30]}, "whose thresholds give only 1, 2"),
    ],
)
def test_thresholds_that_cannot_be_are_refused(options, words):
    with pytest.raises(InvalidInputError, match=words):
        receiver_of("k4-b2").estimate(uplink("k4-b2").y_pilot, snr_db=10, **options)


def test_missing_comparators_may_all_be_at_the_top():
    thresholds = [0, *[np.inf] * 6]
    sent = uplink("k4-b3", symbols=40, thresholds=thresholds)
    packed = [pack_codes(y, 3) for y in (sent.y_pilot, sent.y_data)]
    for samples, encoding in (((sent.y_pilot, sent.y_data), "offset"), (packed, "packed")):
        found = receiver_of("k4-b3").receive(*samples, thresholds=thresholds, encoding=encoding)
        assert (ber(found.bits, sent), found.warnings) == (0, [])


def test_thresholds_and_methods_over_http(http, server):
    rx, sent, adc, _ = scene("mixed resolution")
    wanted = rx.estimate(sent.y_pilot[:4], **adc)
    fields = {"y": sent.y_pilot[:4], "model": rx.name, **adc}
    finite = {**fields, "thresholds": adc["thresholds"].clip(-1e30, 1e30)}
    as_npz, in_json = (
        http.post("/estimate", content=b) for b in (npz(**fields), as_json(**finite))
    )
    assert set(fields_of(as_npz)) == {"model", "version", "h", "h_error_var", "method"}
    assert np.allclose(fields_of(in_json)["h"] @ [1, 1j], wanted.h, atol=1e-4)
    assert as_npz.headers["Fewbit-Method"] == in_json.json()["method"] == "ep"
    with Client(server.url, rx.name, max_request_bytes=3000) as client:
        found = client.estimate(sent.y_pilot[:4], **adc)
        detected = client.detect(sent.y_data[:4], found.h, method="b-detnet", **adc)
    assert np.allclose(found.h, wanted.h, atol=1e-5)
    assert (found.method, detected.method) == ("ep", "b-detnet")
    query = {"snr_db": 10, "model": "k4-b2", "thresholds": "-1,0.1,1.5"}
    reply = http.post("/estimate", params=query, content=npz(y=uplink("k4-b2").y_pilot))
    assert reply.headers["Fewbit-Method"] == "ep"


def test_an_estimates_reply_can_be_passed_on_whole(http):
    sent = uplink()
    estimate = http.post("/estimate", content=as_json(y=sent.y_pilot, snr_db=10)).json()
    reply = http.post("/detect", content=as_json(y=sent.y_data, snr_db=10, **estimate))
    assert (estimate["method"], reply.json()["method"]) == ("fbm-cenet", "p-detnet")
    asked = as_json(y=sent.y_data, h=sent.h, snr_db=10, method="fbm-cenet")
    assert_problem(http.post("/detect", content=asked), 422, "p-detnet")


def test_a_released_one_bit_folder_never_ignores_thresholds():
    (_, sent, adc, _), old = scene("dithered comparator"), Receiver.load(RELEASED)
    assert ber(old.receive(sent.y_pilot, sent.y_data, **adc).bits, sent) < 0.02
    with pytest.raises(InvalidInputError, match="an earlier release exported"):
        old.detect(sent.y_data, sent.h, method="fbm-detnet", **adc)


def test_a_users_own_networks_for_any_adc_are_used_and_checked(models):
    shutil.copytree(ROOT / "models/any-adc", own := models / "any-adc")
    index = json.loads((own / "networks.json").read_text())
    index["checksums"]["refiner.onnx"] = "0"
    (own / "networks.json").write_text(json.dumps(index))
    with pytest.raises(ModelError, match=r"any-adc is refused: refiner\.onnx does not match"):
        Receiver.load("k4-b1", models)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("k6-b2", "nearest that would do is k8-b2.*first 6 rows.*train --users 6 --bits 2"),
        ("k24-b1", "Train it with `fewbit-rx train --users 24 --bits 1"),
        ("k4-b8", "1 to 4 bits"),
    ],
)
def test_an_unknown_model_gets_advice(name, words):
    with pytest.raises(UnknownModelError, match=words):
        Receiver.load(name)


@pytest.mark.parametrize("backend", ["native", "onnx"])
def test_any_thresholds_and_any_lost_times_give_finite_results(backend):
    rng = np.random.default_rng(0)
    for _ in range(SCRAMBLED_CALLS):
        rx = receiver_of(str(rng.choice(["k4-b1", "k4-b2", "k4-b4"])), backend=backend)
        users, times = int(rng.integers(1, 5)), int(rng.choice([1, 9, 70]))
        antennas, pilot = users + int(rng.integers(12)), complex_normal(rng, users, users + 7)
        size = 10 ** rng.uniform(-2, 2)
        thresholds = size * rng.normal(rng.choice([0, 2]), 1, (antennas, 2, 2**rx.bits - 1))
        thresholds[1:][rng.random(thresholds[1:].shape) < rng.choice([0, 0.5, 1])] *= np.inf
        thresholds.sort()
        snr_db = float(rng.uniform(-20, 40))
        sent = uplink(rx.name, snr_db, "qpsk", 2, antennas, times, 1, None, pilot, thresholds)
        y = np.concatenate([sent.y_pilot, sent.y_data], axis=2)
        start = rng.integers(y.shape[2])
        y[0, :, start : start + rng.integers(30)] = y[0, :, start : start + 1]
        y_pilot, y_data = np.split(y, [pilot.shape[1]], axis=2)
        adc = {"thresholds": thresholds, "snr_db": snr_db}
        method = str(rng.choice(["p-detnet", "fbm-detnet", "b-detnet"]))
        outputs = "symbols,llr,sinr_db,cfo"
        for result in (
            rx.estimate(y_pilot, pilot=pilot, **adc),
            rx.detect(y_data, sent.h, method=method, **adc),
            rx.receive(y_pilot, y_data, pilot=pilot, thresholds=thresholds, outputs=outputs),
        ):
            numbers = (v for v in result.fields().values() if isinstance(v, np.ndarray | float))
            assert all(np.isfinite(values).all() for values in numbers)
