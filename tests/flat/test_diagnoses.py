"""A result that is probably wrong names its cause, and only that. Clean input gets no warning."""

import numpy as np
import pytest
import tritonclient.http as triton

from fewbit_rx import Client, pack_codes
from fewbit_rx.flat.diagnoses import channels, pilots
from fewbit_rx.phy.arrays import complex_normal
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.runtime.diagnoses.modulation import better_modulation, diagnose_modulation
from fewbit_rx.runtime.inputs.conditions import Conditions
from fewbit_rx.sim.flat import digitize
from fewbit_training.channels import training_mix
from support import SHIPPED, as_json, fields_of, impaired, metric, npz, receiver_of, uplink

LINKS = [("k4-b1", 5, "qpsk", 32), ("k4-b3", 15, "64qam", 24), ("k8-b2", 10, "16qam", 64)]
each_link = pytest.mark.parametrize(("model", "snr_db", "modulation", "antennas"), LINKS)


def assert_warns(result, kind, *words):
    (warning,) = (w for w in result.warnings if not w.startswith("lost: "))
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
    assert_warns(rx.estimate(y_pilot, snr_db=snr_db), "iq-swap", " the pilot")
    assert_warns(rx.detect(y_data, sent.h, snr_db=snr_db, modulation=modulation), "iq-swap", " h,")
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
        assert_warns(rx.receive(y_pilot, y_data, snr_db=15), "pilot", "does not show")
        assert rx.receive(y_pilot, y_data).warnings[-1].startswith("lost: ")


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
def test_h_at_the_wrong_scale_is_scaled_back(model, snr_db, modulation, antennas, gain):
    sent = uplink(model, snr_db, modulation, antennas=antennas, symbols=100)
    options = {"snr_db": snr_db, "modulation": modulation}
    right, found = (
        receiver_of(model).detect(sent.y_data, g * sent.h, **options) for g in (1, gain)
    )
    assert np.sum(found.bits != sent.bits) < 2 * np.sum(right.bits != sent.bits) + 10
    assert found.warnings == []


def test_the_scale_is_judged_on_each_blocks_own_power_and_a_slight_error_passes():
    h = complex_normal(np.random.default_rng(0), 3, 32, 4) * [[[0.4]], [[0.6]], [[1.3]]]
    rx, sent = receiver_of("k4-b3"), uplink("k4-b3", 25, "16qam", symbols=100, h=h)
    weak, near, strong = (
        rx.detect(sent.y_data, gain * sent.h, snr_db=25, modulation="16qam", method="fbm-detnet")
        for gain in (1 / 1.5, 1.2, 1.5)
    )
    assert_warns(weak, "scale", "by about 1.5:")
    assert [warning[:4] for warning in near.warnings] == ["fit:"]
    assert_warns(strong, "scale", "1.5 times")


def test_the_share_of_a_signal_is_found_without_its_channel():
    rng = np.random.default_rng(0)
    signal = complex_normal(rng, 8, 12, 4) @ complex_normal(rng, 8, 4, 600)
    noise = complex_normal(rng, 8, 12, 600)
    assert channels._structure(signal + 2 * noise, 4) == pytest.approx(0.5, abs=0.04)
    assert channels._structure(noise, 4) < 0
    assert channels._structure(signal[:, :, :8], 4) < 0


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


@pytest.mark.parametrize(("model", "snr_db"), [("k4-b2", -5), ("k4-b3", 10), ("k8-b4", 0)])
def test_the_share_missed_in_unused_levels_is_what_a_whole_adc_puts_there(model, snr_db):
    rx, sent = receiver_of(model), uplink(model, snr_db, blocks=8, symbols=100)
    half = 2**rx.bits // 2
    results = {
        "y_pilot": rx.estimate(sent.y_pilot.clip(half - 1, half), snr_db=snr_db),
        "y_data": rx.detect(sent.y_data.clip(half - 1, half), sent.h, snr_db=snr_db),
    }
    for name, found in results.items():
        stated = float(found.warnings[0].partition("though ")[2].partition("%")[0])
        outside = ~np.isin(getattr(sent, name), (half - 1, half))
        assert stated == pytest.approx(100 * outside.mean(), abs=2.5)


def test_too_few_samples_prove_no_missing_bit_and_one_missing_bit_of_four_is_seen():
    rx, sent = receiver_of("k8-b4"), uplink("k8-b4", blocks=1, antennas=8, symbols=40)
    even = sent.y_data // 2 * 2
    assert rx.detect(even[:, :, :3], sent.h, snr_db=10).warnings == []
    assert_warns(rx.detect(even, sent.h, snr_db=10), "depth", "3-bit codes")


@pytest.mark.parametrize("backend", ["native", "onnx"])
def test_a_mishap_is_seen_in_a_long_request(backend):
    rx, sent = receiver_of("k4-b2", backend=backend), uplink("k4-b2", blocks=70, symbols=300)
    assert rx.detect(sent.y_data, sent.h, snr_db=10).warnings == []
    assert_warns(rx.detect(sent.y_data, sent.h.conj(), snr_db=10), "iq-swap")


def test_the_pilots_of_a_users_own_model_are_suspects_too(monkeypatch):
    monkeypatch.setattr(pilots, "_shipped_pilots", dict)
    rx = receiver_of("k4-b2")
    sent = uplink("k4-b2", pilot=rx.pilot("dft").pilot)
    assert_warns(rx.estimate(sent.y_pilot, snr_db=10), "pilot", "dft one for 4 users")


def test_a_pilot_under_a_strong_interferer_is_not_called_absent():
    sent = impaired("k4-b3", 20, "qpsk", interference_db=42)
    assert receiver_of("k4-b3").estimate(sent.y_pilot, snr_db=20).warnings == []


def test_the_modulation_is_judged_on_each_users_own_gain_noise_and_data():
    rng, qam = np.random.default_rng(0), CONSTELLATIONS["16qam"]
    symbols = qam.modulate(rng.integers(2, size=(3, 400, 4)))
    noisy = symbols + complex_normal(rng, 3, 400) * [[0.05], [0.1], [0.2]]
    values = np.vstack([noisy * [[0.1], [1], [7]], np.full((8, 400), 1 + 1j)])
    for stated, better in (("qpsk", "16qam"), ("16qam", None), ("64qam", "16qam")):
        assert better_modulation(values, stated, CONSTELLATIONS) == better


@pytest.mark.parametrize(("model", "snr_db"), [("k4-b1", 10), ("k4-b2", 30)])
def test_an_adc_that_bends_one_strong_users_constellation_is_no_fault(model, snr_db):
    h = np.exp(0.5j * np.pi * np.arange(32))[:, None] * np.ones((3, 1, 1))
    rx = receiver_of(model)
    at = Conditions(1, rx.bits, np.full(3, 10 ** (-snr_db / 10)), np.full(3, 2.0))
    qpsk = CONSTELLATIONS["qpsk"].modulate(np.random.default_rng(0).integers(2, size=(3, 1, 99, 2)))
    assert better_modulation(qpsk, "16qam", CONSTELLATIONS) == "qpsk"
    assert diagnose_modulation(qpsk, "16qam", h, at) == []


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
    # Where a weak user's constellation does not show, nothing can prove that it was followed.
    assert {warning[:5] for warning in warnings} <= {"lost:"}
    assert len(warnings) < 0.02 * 3 * 400


def test_a_warning_reaches_every_kind_of_caller(http, server):
    sent = uplink(blocks=4, symbols=40)
    fields = {"y_pilot": sent.y_pilot[..., ::-1].copy(), "y_data": sent.y_data[..., ::-1].copy()}
    fields["impairments"] = "none"
    (wanted,), before = (
        receiver_of("k4-b1").receive(**fields).warnings,
        metric(http, "fewbit_warnings_total", kind="iq-swap"),
    )
    replies = [http.post("/receive", content=encode(**fields)) for encode in (npz, as_json)]
    assert [reply.headers.get_list("Fewbit-Warning") for reply in replies] == [[wanted]] * 2
    assert [*fields_of(replies[0])["warnings"]] == replies[0].headers.get_list("Fewbit-Warning")
    assert replies[1].json()["warnings"] == [wanted]
    assert metric(http, "fewbit_warnings_total", kind="iq-swap") == before + 2
    with Client(server.url, max_request_bytes=8000) as client:
        assert client.receive(**fields).warnings == [wanted]
        assert client.receive(sent.y_pilot, sent.y_data).warnings == []
    inputs = [
        triton.InferInput(name, list(y.shape), "UINT8").set_data_from_numpy(y)
        for name, y in fields.items()
        if name != "impairments"
    ]
    with triton.InferenceServerClient(f"127.0.0.1:{server.port}") as client:
        reply = client.infer(
            "k4-b1-receive", inputs, parameters={"impairments": "none"}
        ).get_response()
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
