"""Packed codes in, packed bits and 8-bit LLRs out, by every way in."""

import numpy as np
import pytest
import tritonclient.http as triton

from fewbit_rx import Client, pack_codes
from fewbit_rx.errors import InvalidInputError
from fewbit_rx.phy.packing import CODE_WIDTH, unpack_codes
from fewbit_rx.runtime import slicing
from fewbit_rx.runtime.inputs.codes import Codes
from support import as_json, fields_of, npz, receiver_of, uplink

MODELS = {1: "k4-b1", 2: "k4-b2", 3: "k4-b3", 4: "k8-b4"}


def by_numpy(codes, bits):
    digits = np.unpackbits(codes[..., None], axis=-1)[..., -CODE_WIDTH[bits] :]
    return np.packbits(digits.reshape(*codes.shape[:-2], -1), axis=-1)


def assert_compact(packed_bits, llr8, plain):
    flat = plain.bits.reshape(*plain.bits.shape[:-2], -1)
    assert (packed_bits.dtype, llr8.dtype) == (np.uint8, np.int8)
    assert np.array_equal(packed_bits, np.packbits(flat, axis=-1))
    assert abs(llr8 - (4 * plain.llr).clip(-127, 127)).max() < 0.5001


@pytest.fixture(params=["native", "onnx", "Client in parts"])
def open_rx(request):
    if request.param != "Client in parts":
        yield lambda model: receiver_of(model, backend=request.param)
        return
    url = request.getfixturevalue("server").url
    clients = {name: Client(url, name, max_request_bytes=3000) for name in MODELS.values()}
    yield clients.get
    for client in clients.values():
        client.close()


@pytest.mark.parametrize("bits", MODELS)
@pytest.mark.parametrize("times", [1, 2, 7, 40])
def test_packing_is_numpys(monkeypatch, bits, times):
    monkeypatch.setattr("fewbit_rx.runtime.inputs.codes.PIECE_BYTES", 64)
    codes = np.random.default_rng(times).integers(2**bits, size=(3, 5, times, 2), dtype=np.uint8)
    packed = pack_codes(codes, bits)
    assert np.array_equal(packed, by_numpy(codes, bits))
    assert np.array_equal(unpack_codes(packed, bits, times), codes)
    for held in (Codes.of(codes, bits), Codes(packed, times, bits, CODE_WIDTH[bits])):
        assert held.saturated() == np.isin(codes, (0, 2**bits - 1)).sum()


@pytest.mark.parametrize("codes", [[[0, 2]], [[-1, 0]], [[0.0, 1.0]], [[0, 1, 0]]])
def test_only_codes_can_be_packed(codes):
    with pytest.raises(ValueError, match="from 0 to 1"):
        pack_codes(np.array(codes), 1)


@pytest.mark.parametrize("bits", MODELS)
@pytest.mark.parametrize(("modulation", "times"), [("qpsk", 40), ("16qam", 5), ("64qam", 519)])
def test_compact_calls_equal_plain_ones(open_rx, bits, modulation, times):
    rx, sent = open_rx(MODELS[bits]), uplink(MODELS[bits], 8, modulation, symbols=times)
    y_pilot, y_data = by_numpy(sent.y_pilot, bits), by_numpy(sent.y_data, bits)
    h = rx.estimate(sent.y_pilot, snr_db=8).h
    assert np.array_equal(rx.estimate(y_pilot, snr_db=8, encoding="packed").h, h)
    plain = {"snr_db": 8, "modulation": modulation, "outputs": "bits,llr"}
    compact = {**plain, "encoding": "packed", "outputs": "packed_bits,llr8"}
    compact |= {"times": times} if times % 4 else {}
    for found, wanted in (
        (rx.detect(y_data, h, **compact), rx.detect(sent.y_data, h, **plain)),
        (rx.detect(y_data[1], h[1], **compact), rx.detect(sent.y_data[1], h[1], **plain)),
        (rx.receive(y_pilot, y_data, **compact), rx.receive(sent.y_pilot, sent.y_data, **plain)),
    ):
        assert_compact(found.packed_bits, found.llr8, wanted)
        assert (found.bits, found.llr) == (None, None)


@pytest.mark.parametrize("backend", ["native", "onnx"])
@pytest.mark.parametrize("method", ["p-detnet", "fbm-detnet", "b-detnet"])
def test_spans_of_a_long_block_meet_on_bytes(monkeypatch, backend, method):
    rx, sent = receiver_of("k4-b1", backend=backend), uplink(snr_db=0, symbols=2101)
    options = {"snr_db": 0, "method": method, "times": 2101, "encoding": "packed"}
    monkeypatch.setattr(slicing, "SLICE_SAMPLES", 3000)
    found = rx.detect(pack_codes(sent.y_data, 1), sent.h, outputs="packed_bits", **options)
    bits = np.unpackbits(found.packed_bits, axis=2, count=2 * 2101).reshape(sent.bits.shape)
    assert np.mean(bits != sent.bits) < 0.004


def test_llr8_saturates_and_follows_llr_positive():
    sent = uplink("k8-b4", 30, antennas=256)
    options = {"snr_db": 30, "h_error_var": 0, "outputs": "llr8", "llr_positive": 1}
    for backend in ("native", "onnx"):
        found = receiver_of("k8-b4", backend=backend).detect(sent.y_data, sent.h, **options)
        assert np.array_equal(found.llr8, 254 * sent.bits.astype(int) - 127)


ONE, THREE = uplink("k4-b1", symbols=14), uplink("k4-b3", symbols=14)
PACKED = pack_codes(ONE.y_data, 1)


@pytest.mark.parametrize(
    ("bits", "change", "words"),
    [
        (1, {"times": None}, "looks like padding. Send times=14"),
        (1, {"times": 17}, "hold 13 to 16 symbol times"),
        (1, {"times": 12}, "hold 13 to 16 symbol times"),
        (1, {"times": 13}, "bits set after its 13"),
        (1, {"times": 13.5}, "times is 13.5"),
        (1, {"y": np.packbits(ONE.y_data.reshape(3, 32, -1), 2, "little")}, "most significant"),
        (1, {"y": ONE.y_data}, "do not look packed"),
        (1, {"y": PACKED.view(np.int8)}, "from 0 to 255"),
        (1, {"y": PACKED + 0.5}, "whole numbers"),
        (1, {"y": PACKED // 2 + 0.5}, "whole numbers"),
        (1, {"y": PACKED + np.int16(256)}, "from 0 to 255"),
        (1, {"y": PACKED | 1}, "bits set after its 14"),
        (1, {"y": PACKED | 8}, "bits set after its 14"),
        (1, {"encoding": "offset"}, "need encoding=packed"),
        (1, {"y": ONE.y_data, "encoding": "offset", "times": 13}, "y has 14 symbol times"),
        (3, {"y": pack_codes(2 * THREE.y_data, 4)}, "codes above 7"),
        (3, {"y": pack_codes(THREE.y_data // 2, 3)}, "look like 2-bit codes"),
    ],
)
def test_bad_packed_input_is_refused_with_its_cause(open_rx, bits, change, words):
    fields = {"y": PACKED, "h": ONE.h, "snr_db": 10, "encoding": "packed", "times": 14, **change}
    with pytest.raises(InvalidInputError, match=words):
        open_rx(MODELS[bits]).detect(**fields)


def test_a_packed_pilot_must_have_the_pilots_length():
    with pytest.raises(InvalidInputError, match="4 bytes an antenna; expected 5"):
        receiver_of("k4-b1").estimate(PACKED, snr_db=10, encoding="packed")


def test_zeros_that_are_samples_need_no_times():
    """All antennas agree on a broadside user, so its last symbol may well be all zeros."""
    sent = uplink("k4-b1", 30, symbols=40, h=np.ones((1, 32, 1), complex), pilot=np.ones((1, 1)))
    sent.y_data[:, :, -1] = 0
    packed = pack_codes(sent.y_data, 1)
    found = receiver_of("k4-b1").detect(packed, sent.h, snr_db=30, encoding="packed")
    assert np.array_equal(found.bits[:, :, :-1], sent.bits[:, :, :-1])


def test_json_npz_and_the_inference_protocol(http, server):
    wanted = receiver_of("k4-b1").detect(ONE.y_data, ONE.h, snr_db=10, outputs="bits,llr")
    query = {"snr_db": 10, "encoding": "packed", "times": 14, "outputs": "packed_bits,llr8"}
    for encode in (npz, as_json):
        found = fields_of(http.post("/detect", params=query, content=encode(y=PACKED, h=ONE.h)))
        assert set(found) - {"method"} == {"model", "version", "packed_bits", "llr8"}
        assert_compact(found["packed_bits"].astype("u1"), found["llr8"].astype("i1"), wanted)
    arrays = {"y": (PACKED, "UINT8"), "h": (ONE.h[..., None].view(np.float32), "FP32")}
    with triton.InferenceServerClient(f"127.0.0.1:{server.port}") as client:
        for binary in (True, False):
            inputs = [
                triton.InferInput(name, list(a.shape), kind).set_data_from_numpy(a, binary)
                for name, (a, kind) in arrays.items()
            ]
            outputs = [triton.InferRequestedOutput(n, binary) for n in ("packed_bits", "llr8")]
            reply = client.infer("k4-b1-detect", inputs, outputs=outputs, parameters=dict(query))
            assert_compact(reply.as_numpy("packed_bits"), reply.as_numpy("llr8"), wanted)
