import numpy as np
import pytest
import tritonclient.http as triton
from tritonclient.utils import InferenceServerException, np_to_triton_dtype, triton_to_np_dtype

from fewbit_rx.phy.arrays import to_pairs
from support import metric, receiver_of, uplink
from wideband import lan, slot

SENT = uplink("k4-b2", 5, "16qam")
OPTIONS = {"snr_db": 5.0, "modulation": "16qam"}
RX = receiver_of("k4-b2")


@pytest.fixture(scope="module")
def client(server):
    with triton.InferenceServerClient(f"127.0.0.1:{server.port}") as connected:
        yield connected


def inputs(binary=True, **arrays):
    return [
        triton.InferInput(name, list(a.shape), np_to_triton_dtype(a.dtype)).set_data_from_numpy(
            a, binary
        )
        for name, a in arrays.items()
    ]


def test_health_and_metadata(client):
    assert client.is_server_live()
    assert client.is_server_ready()
    assert "binary_tensor_data" in client.get_server_metadata()["extensions"]
    assert client.is_model_ready("k4-b2-detect", RX.version)
    assert not client.is_model_ready("k4-b2-detect", "1")
    assert not client.is_model_ready("k4-b2")
    metadata = client.get_model_metadata("k4-b2-detect")
    assert metadata["versions"] == [RX.version]
    assert [tensor["name"] for tensor in metadata["inputs"]] == ["y", "h"]


@pytest.mark.parametrize("binary", [True, False])
@pytest.mark.parametrize("compression", [None, "gzip", "deflate"])
def test_detect_equals_the_receiver(client, binary, compression):
    reply = client.infer(
        "k4-b2-detect",
        inputs(binary, y=SENT.y_data, h=to_pairs(SENT.h)),
        outputs=[
            triton.InferRequestedOutput("llr", binary),
            triton.InferRequestedOutput("symbols"),
        ],
        request_id="abc",
        parameters=OPTIONS,
        request_compression_algorithm=compression,
        response_compression_algorithm=compression,
    )
    expected = RX.detect(SENT.y_data, SENT.h, outputs="llr,symbols", **OPTIONS)
    assert np.array_equal(reply.as_numpy("llr"), expected.llr)
    assert np.array_equal(reply.as_numpy("symbols"), to_pairs(expected.symbols))
    assert reply.as_numpy("bits") is None
    assert (reply.get_response()["id"], reply.get_response()["model_version"]) == (
        "abc",
        RX.version,
    )


def test_pilot_estimate_and_receive(client, http):
    before = metric(http, "fewbit_vectors_total", model="k4-b2", operation="estimate")
    pilot = client.infer("k4-b2-pilot", []).as_numpy("pilot")
    assert np.array_equal(pilot, to_pairs(RX.pilot().pilot))
    tensors = inputs(y=SENT.y_pilot.astype(np.int16), pilot=pilot)
    reply = client.infer("k4-b2-estimate", tensors, parameters={"snr_db": 5})
    expected = RX.estimate(SENT.y_pilot, snr_db=5, pilot=pilot)
    assert np.array_equal(reply.as_numpy("h"), to_pairs(expected.h))
    assert reply.as_numpy("h_error_var") == pytest.approx([expected.h_error_var])
    assert metric(http, "fewbit_vectors_total", model="k4-b2", operation="estimate") == before + 60

    tensors = inputs(y_pilot=SENT.y_pilot, y_data=SENT.y_data)
    reply = client.infer("k4-b2-receive", tensors, parameters={"modulation": "16qam"})
    joint = RX.receive(SENT.y_pilot, SENT.y_data, modulation="16qam")
    assert np.array_equal(reply.as_numpy("bits"), joint.bits)
    assert np.allclose(reply.as_numpy("snr_db"), joint.snr_db)


@pytest.mark.parametrize(
    ("change", "status", "words"),
    [
        ({"parameters": {"snr": 5}}, "422", "did you mean snr_db"),
        ({"parameters": {"snr_db": 5, "model": "k4-b1"}}, "422", "model is given twice"),
        ({"inputs": inputs(y=SENT.y_pilot.astype(np.int8) - 2)}, "422", "twos_complement"),
        ({"outputs": [triton.InferRequestedOutput("bits")]}, "422", "estimate has h"),
        ({"model_name": "k9-b9-estimate"}, "404", "no model"),
        ({"model_version": "1"}, "409", "fetch it again"),
    ],
)
def test_errors_are_those_of_the_native_routes(client, change, status, words):
    call = {"model_name": "k4-b2-estimate", "inputs": inputs(y=SENT.y_pilot)}
    with pytest.raises(InferenceServerException, match=words) as caught:
        client.infer(**{**call, "parameters": {"snr_db": 5}, **change})
    assert caught.value.status() == status


@pytest.mark.parametrize(
    ("tensor", "words"),
    [
        ({"shape": [10**9] * 4, "parameters": {"binary_data_size": 4}}, "bytes for its shape"),
        ({"data": [0, 1, 0]}, "its data have [3]"),
        ({"datatype": "BYTES"}, "datatype"),
        ({"shape": [-1]}, "inputs.0.shape.0"),
    ],
)
def test_malformed_tensors(http, tensor, words):
    message = {"inputs": [{"name": "y", "shape": [2, 2], "datatype": "UINT8", **tensor}]}
    reply = http.post("/v2/models/k4-b1-estimate/infer", json=message)
    assert reply.status_code in (400, 422)
    assert words in reply.json()["error"]


FLAT = {"y_pilot": SENT.y_pilot, "y_data": SENT.y_data, "h": SENT.h, "snr_db": 5}
(LAN, LAN_FIELDS), (SLOT, SLOT_FIELDS) = lan(modulation="qpsk"), slot({"carrier_hz": 0})
VALUES = {
    "k4-b2-pilot": {},
    "k4-b2-estimate": {**FLAT, "y": SENT.y_pilot},
    "k4-b2-detect": {**FLAT, "y": SENT.y_data},
    "k4-b2-receive": FLAT,
    "ofdm": {**LAN_FIELDS, "y": LAN.y[None]},
    "pusch": {**SLOT_FIELDS, "y": SLOT.y[None]},
    "k4-b2-pusch": {**SLOT_FIELDS, "y": SLOT.y[None]},
}


@pytest.mark.parametrize("binary", [True, False])
@pytest.mark.parametrize("name", VALUES)
def test_a_request_built_from_the_metadata_gets_all_that_it_lists(client, name, binary):
    metadata, arrays = client.get_model_metadata(name), {}
    for tensor in metadata["inputs"]:
        value = np.atleast_1d(VALUES[name][tensor["name"]])
        value = to_pairs(value) if np.iscomplexobj(value) else value
        arrays[tensor["name"]] = value.astype(triton_to_np_dtype(tensor["datatype"]))
    reply = client.infer(name, inputs(binary, **arrays))
    arrays_out = {t["name"]: reply.as_numpy(t["name"]) for t in metadata["outputs"]}
    config = client.get_model_config(name)
    for side, found in (("input", arrays), ("output", arrays_out)):
        required = [t for t in config[side] if not t.get("optional")]
        for tensor, configured in zip(metadata[f"{side}s"], required, strict=True):
            array = found[tensor["name"]]
            assert np_to_triton_dtype(array.dtype) == tensor["datatype"]
            assert all(d in (-1, n) for d, n in zip(tensor["shape"], array.shape, strict=True))
            assert configured["data_type"] == f"TYPE_{tensor['datatype']}"
            assert (configured["name"], configured["dims"]) == (tensor["name"], tensor["shape"])
    if name == "ofdm":
        assert np.mean(arrays_out["bits"][0] != LAN.bits) < 0.01


def test_without_outputs_a_method_gives_all_that_it_has(client):
    def given(**parameters):
        tensors = inputs(y=SENT.y_data, h=to_pairs(SENT.h))
        reply = client.infer("k4-b2-detect", tensors, parameters={**OPTIONS, **parameters})
        return [output["name"] for output in reply.get_response()["outputs"]]

    figures = ["sinr_db", "cfo", "present"]
    assert given() == ["symbols", "bits", "llr", "packed_bits", "llr8", *figures]
    assert given(method="fbm-detnet") == given()
    assert given(outputs="llr") == ["llr"]
