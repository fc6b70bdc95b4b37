"""A result that is probably wrong names its cause, and only that. Clean input gets no warning."""

import numpy as np
import pytest
import tritonclient.http as triton

from fewbit_rx import Client, pack_codes
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.phy.uplink import complex_normal, digitize
from fewbit_training.channels import training_mix
from support import SHIPPED, as_json, fields_of, metric, npz, receiver_of, uplink

LINKS = [("k4-b1", 5, "qpsk", 32), ("k4-b3", 15, "64qam", 24), ("k8-b2", 10, "16qam", 64)]
each_link = pytest.mark.parametrize(("model", "snr_db", "modulation", "antennas"), LINKS)


def assert_warns(result, kind, *words):
    (warning,) = result.warnings
    assert warning.startswith(f"{kind}: ")
    assert warning.isascii()
    for word in words:
        assert word in warning


@each_link
@pytest.mark.parametrize("blocks", [1, 6])
@pytest.mark.parametrize("backend", ["native", "onnx"])
def test_i_and_q_swapped(model, snr_db, modulation, antennas, blocks, backend):
    rx = receiver_of(model, backend=backend)
    sent = uplink(model, snr_db, modulation, blocks, antennas, 100)
    y_pilot, y_data = sent.y_pilot[..., ::-1], sent.y_data[..., ::-1]
    assert_warns(rx.estimate(y_pilot, snr_db=snr_db), "iq-swap")
    assert_warns(rx.detect(y_data, sent.h, snr_db=snr_db, modulation=modulation), "iq-swap")
    for told in (None, snr_db):
        assert_warns(rx.receive(y_pilot, y_data, modulation=modulation, snr_db=told), "iq-swap")


@pytest.mark.parametrize(
    ("model", "other", "kind", "words"),
    [
        ("k4-b1", "k4-b2", "learned", "learned one of model 'k4-b2'"),
        ("k4-b3", "k4-b3", "dft", "dft one for 4 users"),
        ("k8-b4", "k8-b2", "learned", "learned one of model 'k8-b2'"),
    ],
)
@pytest.mark.parametrize("snr_db", [0, 20])
def test_another_pilot(model, other, kind, words, snr_db):
    rx, sent = (
        receiver_of(model),
        uplink(model, snr_db, symbols=100, pilot=receiver_of(other).pilot(kind).pilot),
    )
    assert_warns(rx.estimate(sent.y_pilot, snr_db=snr_db), "pilot", words)
    for told in (None, snr_db):
        assert_warns(rx.receive(sent.y_pilot, sent.y_data, snr_db=told), "pilot", words)


def test_an_unknown_pilot_or_none():
    rx, rng = receiver_of("k4-b2"), np.random.default_rng(0)
    silence = digitize(rng, np.zeros((8, 32, 120), np.complex64), 4, 2, -6)
    sent = uplink("k4-b2", 15, blocks=8, symbols=100, pilot=complex_normal(rng, 4, 20))
    for y_pilot, y_data in ((sent.y_pilot, sent.y_data), (silence[:, :, :20], silence[:, :, 20:])):
        for told in (None, 15):
            assert_warns(rx.receive(y_pilot, y_data, snr_db=told), "pilot", "does not show")


@pytest.mark.parametrize(("shift", "words"), [(1, "1 symbol times after"), (-9, "9 times before")])
def test_blocks_cut_at_the_wrong_place(shift, words):
    sent = uplink("k4-b2", 10, blocks=8, symbols=80)
    stream = np.concatenate(np.concatenate([sent.y_pilot, sent.y_data], axis=2), axis=1)
    codes = np.stack(np.split(np.roll(stream, shift, axis=1), 8, axis=1))
    assert_warns(receiver_of("k4-b2").receive(codes[:, :, :20], codes[:, :, 20:]), "start", words)


@pytest.mark.parametrize(
    ("model", "sent_as", "taken_as"),
    [
        ("k4-b1", "qpsk", "16qam"),
        ("k4-b2", "16qam", "qpsk"),
        ("k8-b2", "qpsk", "64qam"),
        ("k8-b4", "64qam", "16qam"),
        ("k8-b4", "16qam", "64qam"),
    ],
)
def test_another_modulation(model, sent_as, taken_as):
    rx, sent = receiver_of(model), uplink(model, 18, sent_as, antennas=64, symbols=168)
    words = f"modulation={sent_as}"
    assert_warns(rx.receive(sent.y_pilot, sent.y_data, modulation=taken_as), "modulation", words)
    found = rx.detect(sent.y_data, sent.h, snr_db=18, modulation=taken_as)
    assert_warns(found, "modulation", words)


@each_link
@pytest.mark.parametrize("gain", [0.05, 0.4, 2.5, 20])
def test_h_at_the_wrong_scale(model, snr_db, modulation, antennas, gain):
    sent = uplink(model, snr_db, modulation, antennas=antennas, symbols=100)
    options = {"snr_db": snr_db, "modulation": modulation}
    found = receiver_of(model).detect(sent.y_data, gain * sent.h, **options)
    assert_warns(found, "scale")
    factor = float(found.warnings[0].partition("by about ")[2].partition(":")[0])
    assert factor * gain == pytest.approx(1, abs=0.15)


@each_link
def test_h_of_other_blocks(model, snr_db, modulation, antennas):
    sent = uplink(model, snr_db, modulation, 4, antennas, 100)
    options = {"snr_db": snr_db, "modulation": modulation}
    assert_warns(receiver_of(model).detect(sent.y_data, sent.h[::-1], **options), "channel")


@pytest.mark.parametrize(
    ("model", "made_by", "rewrite", "encoding"),
    [
        ("k4-b2", "k4-b1", lambda y: y.astype(int) - 1, "twos_complement"),
        ("k4-b3", "k4-b2", lambda y: 2 * y.astype(int) - 3, "odd"),
        ("k4-b3", "k4-b1", lambda y: 7 * y, "offset"),
        ("k4-b3", "k4-b2", lambda y: pack_codes(2 * y, 3), "packed"),
    ],
)
def test_codes_of_fewer_bits(model, made_by, rewrite, encoding):
    rx, sent = (
        receiver_of(model),
        uplink(made_by, symbols=40, pilot=receiver_of(model).pilot().pilot),
    )
    y_pilot, y_data, words = rewrite(sent.y_pilot), rewrite(sent.y_data), f"{made_by[-1]}-bit codes"
    assert_warns(rx.estimate(y_pilot, snr_db=10, encoding=encoding), "depth", words)
    assert_warns(rx.detect(y_data, sent.h, snr_db=10, encoding=encoding), "depth", words)
    assert_warns(rx.receive(y_pilot, y_data, encoding=encoding), "depth", words)


def test_a_weak_signal_and_constant_data_are_no_fault():
    rx, rng = receiver_of("k4-b3"), np.random.default_rng(0)
    weak = uplink("k4-b3", 30, symbols=100, h=0.2 * complex_normal(rng, 3, 32, 4))
    assert rx.detect(weak.y_data, weak.h, snr_db=30).warnings == []
    zeros = CONSTELLATIONS["16qam"].modulate(np.zeros((3, 4, 100, 4)))
    sent = uplink("k4-b3", 20)
    found = rx.receive(sent.y_pilot, digitize(rng, sent.h @ zeros, 4, 3, 20), modulation="16qam")
    assert (found.warnings, found.bits.sum()) == ([], 0)


def test_clean_requests_get_no_warning():
    rng, warnings = np.random.default_rng(0), []
    for seed in range(400):
        model, modulation = rng.choice(SHIPPED), rng.choice(list(CONSTELLATIONS))
        rx, snr_db = receiver_of(str(model)), rng.uniform(-10, 30)
        antennas = int(rx.users * 2 ** rng.uniform(0, 3))
        h = training_mix(rng, int(rng.choice([1, 3])), antennas, rx.users)
        sent = uplink(
            rx.name, snr_db, modulation, symbols=int(rng.choice([6, 168])), seed=seed, h=h
        )
        estimate = rx.estimate(sent.y_pilot, snr_db=snr_db)
        found = rx.detect(sent.y_data, estimate.h, snr_db=snr_db, modulation=modulation)
        told = snr_db if seed % 2 else None
        joint = rx.receive(sent.y_pilot, sent.y_data, snr_db=told, modulation=modulation)
        warnings += estimate.warnings + found.warnings + joint.warnings
    assert warnings == []


def test_a_warning_reaches_every_kind_of_caller(http, server):
    sent = uplink(blocks=4, symbols=40)
    fields = {"y_pilot": sent.y_pilot[..., ::-1].copy(), "y_data": sent.y_data[..., ::-1].copy()}
    (wanted,), before = (
        receiver_of("k4-b1").receive(**fields).warnings,
        metric(http, "fewbit_warnings_total", kind="iq-swap"),
    )
    replies = [http.post("/receive", content=encode(**fields)) for encode in (npz, as_json)]
    assert [reply.headers.get_list("Fewbit-Warning") for reply in replies] == [[wanted]] * 2
    assert set(fields_of(replies[0])) == {"model", "version", "symbols", "bits", "h", "snr_db"}
    assert replies[1].json()["warnings"] == [wanted]
    assert metric(http, "fewbit_warnings_total", kind="iq-swap") == before + 2
    with Client(server.url, max_request_bytes=8000) as client:
        assert client.receive(**fields).warnings == [wanted]
        assert client.receive(sent.y_pilot, sent.y_data).warnings == []
    inputs = [
        triton.InferInput(name, list(y.shape), "UINT8").set_data_from_numpy(y)
        for name, y in fields.items()
    ]
    with triton.InferenceServerClient(f"127.0.0.1:{server.port}") as client:
        reply = client.infer("k4-b1-receive", inputs).get_response()
    assert reply["parameters"] == {"warnings": wanted}


def test_a_mishap_in_one_later_block_is_placed(monkeypatch):
    monkeypatch.setattr("fewbit_rx.runtime.slicing.SLICE_SAMPLES", 4000)
    sent = uplink("k4-b2", blocks=12, symbols=100)
    for y in (sent.y_pilot, sent.y_data):
        y[9] = y[9, ..., ::-1].copy()
    found = receiver_of("k4-b2").receive(sent.y_pilot, sent.y_data)
    assert_warns(found, "iq-swap", "(seen in block 9, but not in most)")


def test_samples_without_a_signal_do_not_blame_the_channel():
    sent, rng = uplink("k4-b3", symbols=100), np.random.default_rng(1)
    noise = digitize(rng, 2 * complex_normal(rng, 3, 32, 100), 4, 3, 10)
    warnings = receiver_of("k4-b3").detect(noise, sent.h, snr_db=10).warnings
    assert not any(warning.startswith("channel") for warning in warnings)
