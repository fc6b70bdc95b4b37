"""Seeded fuzzing. FUZZ_EXAMPLES lengthens the runs on the parsers."""

import dataclasses
import io
import json
import os
import subprocess
import sys
import warnings
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from fewbit_rx.errors import FewbitError
from fewbit_rx.formats import json_arrays, json_format, npz_format, tensors
from fewbit_rx.http import bodies
from fewbit_rx.http.schemas import REQUESTS
from fewbit_rx.nr.grant import Grant
from fewbit_rx.runtime.outputs import OFDM_OUTPUTS, UPLINK_OUTPUTS
from fewbit_rx.serving.settings import Settings
from support import as_json, fields_of, npz, uplink
from wideband import grant, lan, scheduled, slot

LONG = settings(max_examples=int(os.environ.get("FUZZ_EXAMPLES", 300)))
SENT = uplink(blocks=1, antennas=4, symbols=10)
FIELDS = {"y": SENT.y_data, "h": SENT.h, "snr_db": 10, "modulation": "qpsk"}
FRAMES = {"ofdm": lan(antennas=2), "pusch": slot({"carrier_prbs": 2, "fft_size": 128}, antennas=3)}
GRANTS = [grant(1, [0], prbs=1), grant(2, [2], harq_ack_bits=1, csi1_bits=12)]
SCHEDULED, SCHEDULE_FIELDS = scheduled(GRANTS, {"carrier_prbs": 2, "fft_size": 128}, antennas=3)
SETTINGS = Settings(max_body_bytes=1 << 20)
TOKENS = [*(bytes([c]) for c in b'[]{},:"-.e01 \\\0\xff()'), b"NaN", b"null", b"9" * 30, b""]
EDITS = st.lists(
    st.tuples(
        st.integers(0, 9999), st.integers(0, 3), st.sampled_from(TOKENS) | st.binary(max_size=3)
    ),
    min_size=1,
    max_size=4,
)


def mutate(body, edits):
    for place, length, insert in edits:
        start = place % (len(body) + 1)
        body = body[:start] + insert + body[start + length :]
    return body


@LONG
@given(
    st.sampled_from([as_json(**FIELDS), npz(**FIELDS), npz(np.savez_compressed, **FIELDS)]), EDITS
)
def test_parser_never_misreads_a_damaged_body(body, edits):
    damaged = mutate(body, edits)
    with suppress(FewbitError):
        fields, media_type = bodies.read_fields(damaged, {}, SETTINGS)
        reference = json.loads(damaged) if media_type == bodies.JSON else FIELDS
        for name, value in fields.items():
            if isinstance(value, np.ndarray):
                np.testing.assert_array_equal(value, np.array(reference[name], complex))


@LONG
@given(EDITS, st.sampled_from([np.arange(6).reshape(2, 3), np.array("qpsk"), np.array(1.5)]))
def test_parser_agrees_with_numpy_on_damaged_npy_members(edits, array):
    np.save(member := io.BytesIO(), array)
    damaged = mutate(member.getvalue(), edits)
    with zipfile.ZipFile(body := io.BytesIO(), "w") as archive:
        archive.writestr("y.npy", damaged)
    with suppress(FewbitError):
        value = npz_format.decode(body.getvalue(), 1 << 20)["y"]
        with warnings.catch_warnings(action="ignore"):
            wanted = np.load(io.BytesIO(damaged))
        if wanted.dtype.kind in "US":
            assert value == ",".join(
                w.decode() if isinstance(w, bytes) else w for w in wanted.ravel().tolist()
            )
        else:
            np.testing.assert_array_equal(value, wanted, strict=bool(wanted.ndim))


@LONG
@given(EDITS, st.integers(-3, 3))
def test_parser_of_tensors_gives_the_declared_shapes(edits, slip):
    binary = {
        "name": "y",
        "shape": [2, 3],
        "datatype": "INT16",
        "parameters": {"binary_data_size": 12},
    }
    listed = {"name": "h", "shape": [100], "datatype": "FP32", "data": [0.5] * 100}
    header = mutate(json.dumps({"inputs": [binary, listed]}).encode(), edits)
    with suppress(FewbitError):
        request, found = tensors.read_request(header + bytes(12), str(len(header) + slip), 16)
        assert [list(a.shape) for a in found.values()] == [t.shape for t in request.inputs]


@LONG
@given(
    arrays.arrays(
        float, arrays.array_shapes(max_dims=5), elements=st.integers(-1, 11) | st.floats()
    ),
    st.sampled_from([None, 1]),
)
def test_parser_of_arrays_reads_what_json_writes(array, indent):
    text = json.dumps(array.tolist(), indent=indent).replace(".0,", ",").replace(".0]", "]")
    np.testing.assert_array_equal(json_arrays.parse_array("y", text.encode()), array)


def test_text_that_looks_like_an_array_stays_text():
    trap = '\\":' + json.dumps([1] * 200) + '"'
    assert json_format.decode(json.dumps({"model": trap}).encode(), 4) == {"model": trap}


NUMBERS = st.floats() | st.floats(-40, 40) | st.floats(0, 3) | st.sampled_from([1e-3, 1e3, 1e29])
ODD = st.none() | st.booleans() | st.text(max_size=5) | st.lists(NUMBERS, max_size=2)


@settings(max_examples=400)
@given(
    route=st.sampled_from(["/estimate", "/detect", "/receive"]),
    numbers=st.dictionaries(st.sampled_from(["snr_db", "step"]), NUMBERS | ODD),
    extra=st.sampled_from(["p-detnet", "fbm-detnet", "b-detnet"]),
    scale=st.sampled_from([1, 1, 1, 0, 0.04, 30, 1e20]),
    error_var=st.sampled_from([None, 0, 99]),
)
def test_no_input_gives_a_500_or_a_nan(http, route, numbers, extra, scale, error_var):
    pilot = np.ones((4, 20), complex) * scale if error_var else "learned"
    fields = {
        "/estimate": {"y": SENT.y_pilot, "pilot": pilot},
        "/detect": {
            "y": SENT.y_data,
            "h": SENT.h * scale,
            "method": extra,
            "h_error_var": error_var,
        },
        "/receive": {
            "y_pilot": SENT.y_pilot,
            "y_data": SENT.y_data,
            "pilot": pilot,
            "outputs": "llr",
        },
    }[route]
    body = as_json(**{"snr_db": 30, **fields, **numbers})
    reply = http.post(route, content=body, headers={"Accept": bodies.NPZ})
    assert reply.status_code in (200, 422), reply.text
    if reply.is_success:
        found = fields_of(reply).values()
        assert all(np.isfinite(value).all() for value in found if value.dtype.kind in "fc")


@settings(max_examples=200)
@given(st.sampled_from(["ofdm", "pusch"]), st.data())
def test_no_frame_or_cell_gives_a_500_or_a_nan(http, route, data):
    sent, fields = FRAMES[route]
    names = st.sampled_from(sorted(REQUESTS[route].model_fields.keys() - {"version"}))
    values = NUMBERS | ODD | st.integers(-1, 14) | st.lists(st.integers(-1, 12), max_size=4)
    changes = data.draw(st.dictionaries(names, values, min_size=1, max_size=2))
    body = as_json(**{"y": sent.y, "outputs": ",".join(OFDM_OUTPUTS), **fields, **changes})
    reply = http.post(f"/{route}", content=body, headers={"Accept": bodies.NPZ})
    assert reply.status_code in (200, 422), reply.text
    if reply.is_success:
        found = fields_of(reply).values()
        assert all(np.isfinite(value).all() for value in found if value.dtype.kind in "fc")


@settings(max_examples=300)
@given(st.data())
def test_no_schedule_gives_a_500_or_a_nan(http, data):
    values = NUMBERS | ODD | st.integers(-1, 14) | st.lists(st.integers(-1, 12), max_size=4)
    keys = st.sampled_from(["slot", *(each.name for each in dataclasses.fields(Grant))])
    grants = [grant | data.draw(st.dictionaries(keys, values, max_size=1)) for grant in GRANTS]
    names = st.sampled_from(sorted(REQUESTS["uplink"].model_fields.keys() - {"version"}))
    changes = data.draw(st.dictionaries(names, values, max_size=1))
    fields = {**SCHEDULE_FIELDS, "grants": grants, "outputs": ",".join(UPLINK_OUTPUTS), **changes}
    reply = http.post(
        "/uplink", content=as_json(**{"y": SCHEDULED.y, **fields}), headers={"Accept": bodies.NPZ}
    )
    assert reply.status_code in (200, 422), reply.text
    if reply.is_success:
        found = fields_of(reply).values()
        assert all(np.isfinite(value).all() for value in found if value.dtype.kind in "fc")


@pytest.mark.slow
def test_schemathesis_finds_no_fault(server, tmp_path):
    checks = "not_a_server_error,response_schema_conformance,content_type_conformance"
    command = [Path(sys.executable).with_name("schemathesis"), "run", f"{server.url}/openapi.json"]
    command += ["--seed=1", "--max-examples=20", "--request-timeout=30", f"--checks={checks}"]
    command += ["--phases=examples,fuzzing", "--suppress-health-check=all"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stdout[-4000:]
