import gzip
import io
import json
import re
import zlib

import numpy as np
import pytest

from fewbit_rx import Client
from fewbit_rx.phy.arrays import from_pairs
from support import (
    NPZ,
    SHIPPED,
    SOME_THEN_ALL,
    as_json,
    assert_problem,
    ber,
    fields_of,
    nmse_db,
    npz,
    receiver_of,
    uplink,
)

SENT = uplink(snr_db=0)
FIELDS = {"y": SENT.y_data, "h": SENT.h, "snr_db": 0}
TEXT, ARCHIVE = as_json(**FIELDS), npz(**FIELDS)
JSON_TYPE = {"Content-Type": "application/json"}


def changed(write, **change):
    return write(**{**FIELDS, **change})


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


FORMS = {
    "json": (TEXT, {"Content-Type": "application/json; charset=utf-8"}),
    "indented": (json.dumps(json.loads(TEXT), indent=2).replace("\n", "\r\n").encode(), {}),
    "bom": (b"\xef\xbb\xbf" + TEXT, JSON_TYPE),
    "utf-16": (TEXT.decode().encode("utf-16"), JSON_TYPE),
    "utf-16 without bom": (TEXT.decode().encode("utf-16-be"), {}),
    "curl json": (TEXT, {"Content-Type": "application/x-www-form-urlencoded"}),
    "curl npz": (ARCHIVE, {"Content-Type": "application/x-www-form-urlencoded"}),
    "floats": (changed(as_json, y=SENT.y_data * 1.0, llr_positive=0.0), {}),
    "booleans": (changed(as_json, y=SENT.y_data > 0), {}),
    "nulls": (changed(as_json, step=None, model=None, outputs=["bits"]), {}),
    "complex codes": (changed(npz, y=from_pairs(SENT.y_data)), {"Content-Type": NPZ}),
    "fortran": (changed(npz, y=np.asfortranarray(SENT.y_data), h=np.asfortranarray(SENT.h)), {}),
    "big-endian": (changed(npz, y=SENT.y_data.astype(">i2"), h=SENT.h.astype(">c16")), {}),
    "other strings": (changed(npz, model=b"k4-b1", modulation=np.array("QPSK", ">U9")), {}),
    "compressed": (npz(np.savez_compressed, **FIELDS), {}),
    "gzip": (gzip.compress(TEXT), {"Content-Encoding": "gzip"}),
    "deflate": (zlib.compress(ARCHIVE), {"Content-Encoding": "deflate"}),
}


@pytest.mark.parametrize(("body", "headers"), FORMS.values(), ids=FORMS)
def test_ordinary_forms_give_the_same_bits(http, body, headers):
    found = fields_of(http.post("/detect", content=body, headers=headers))
    assert np.array_equal(found["bits"], receiver_of("k4-b1").detect(**FIELDS).bits)
    assert (found["model"], found["version"]) == ("k4-b1", receiver_of("k4-b1").version)


REFUSALS = {
    "empty": (b"", 400, "empty"),
    "truncated json": (TEXT[:-900], 400, "truncated"),
    "truncated npz": (ARCHIVE[:-100], 400, "truncated"),
    "flipped bit": (ARCHIVE[:500] + bytes([ARCHIVE[500] ^ 1]) + ARCHIVE[501:], 400, "CRC"),
    "bare npy": (npy(SENT.y_data), 400, "numpy.savez"),
    "nesting": (b'{"y":' + b"[" * 100_000 + b"]" * 100_000 + b"}", 400, "nesting"),
    "object nesting": (b'{"y":' * 100_000, 400, "nesting"),
    "misplaced bracket": (TEXT.replace(b"], [0", b"], 0[", 1), 400, "brackets"),
    "split number": (TEXT.replace(b"[0, ", b"[0 1, ", 1), 400, "bad number"),
    "not an object": (b"[1]", 422, "object of fields"),
    "nan": (changed(as_json, h=SENT.h * np.nan), 422, "h holds NaN"),
    "overflow": (TEXT.replace(b"[0, ", b"[1e999, ", 1), 422, "y holds NaN or infinity"),
    "null": (TEXT.replace(b"[0, ", b"[null, ", 1), 422, "y holds NaN"),
    "ragged": (TEXT.replace(b"[0, ", b"[0, 0, ", 1), 422, "'y' is ragged"),
    "text": (changed(as_json, y=SENT.y_data.astype(str)), 422, "y holds text"),
    "objects": (changed(npz, y=np.array([{}], object)), 422, "object"),
    "misspelt": (changed(as_json, modulaton="16qam"), 422, "did you mean modulation?"),
    "long name": (changed(as_json, **{"\ud800é" * 9000: 1}), 422, "not a field"),
    "twice": (TEXT[:-1] + b', "snr_db": 3}', 422, "twice"),
    "missing": (as_json(y=SENT.y_data, snr_db=10), 422, "h is missing"),
    "not a number": (changed(as_json, snr_db="ten"), 422, "expected a number"),
    "array as option": (changed(npz, method=SENT.h), 422, "method is an array"),
    "path": (changed(as_json, model="../models/k4-b1"), 404, "no model"),
    "version": (changed(npz, version="old"), 409, "fetch it again"),
}


@pytest.mark.parametrize(("body", "status", "words"), REFUSALS.values(), ids=REFUSALS)
def test_bad_bodies_get_a_short_problem(http, body, status, words):
    assert_problem(http.post("/detect", content=body), status, words)


def test_wrong_types_routes_and_queries(http):
    assert_problem(http.post("/detect", content=TEXT, headers={"Content-Type": "text/xml"}), 415)
    assert_problem(http.post("/detect", content=TEXT, headers={"Content-Encoding": "br"}), 415)
    assert_problem(http.post("/detect", content=ARCHIVE, headers=JSON_TYPE), 400, "npz archive")
    assert_problem(http.post("/detect?snr_db=5", content=TEXT), 422, "snr_db is given twice")
    assert_problem(http.get("/pilot?modle=k8-b2"), 422, "did you mean model?")
    assert_problem(http.get("/detect"), 405)
    assert_problem(http.get("/nowhere"), 404)


def test_scalars_in_the_query_and_accept(http):
    body = npz(y=SENT.y_data, h=SENT.h)
    query = {"snr_db": 120, "outputs": "llr,symbols", "llr_positive": 1}
    reply = http.post("/detect", content=body, params=query, headers={"Accept": "application/json"})
    found = fields_of(reply)
    assert reply.headers["content-type"] == "application/json"
    assert set(found) == {"model", "version", "method", "symbols", "llr"}
    assert found["symbols"].shape == (3, 4, 12, 2)
    assert np.isfinite(found["llr"]).all()
    assert ber(found["llr"] > 0, SENT) < 0.05
    as_npz = fields_of(http.post("/detect?snr_db=0", content=TEXT, headers={"Accept": NPZ}))
    assert as_npz["symbols"].dtype == np.complex64


def test_long_json_bodies_and_replies(http):
    sent = uplink("k4-b3", 15, "16qam", blocks=40, symbols=168)
    fields = {"model": "k4-b3", "snr_db": 15, "modulation": "16qam", "outputs": "llr"}
    body = as_json(y=sent.y_data.astype(int) - 4, h=sent.h, encoding="twos_complement", **fields)
    found = fields_of(http.post("/detect", content=body))["llr"]
    assert np.allclose(found, receiver_of("k4-b3").detect(sent.y_data, sent.h, **fields).llr)


def test_models_and_probes(http):
    listing = http.get("/models").json()
    assert {entry["name"] for entry in listing["models"]} == set(SHIPPED)
    for entry in listing["models"]:
        assert entry["name"] == f"k{entry['users']}-b{entry['bits']}"
    assert (listing["default"], listing["refused"]) == ("k4-b1", {})
    assert http.get("/healthz").status_code == http.get("/readyz").status_code == 200


@pytest.mark.parametrize("route", ["/estimate", "/detect", "/receive"])
def test_openapi_examples_work(http, route):
    content = http.get("/openapi.json").json()["paths"][route]["post"]["requestBody"]["content"]
    assert set(content) == {"application/json", NPZ}
    assert http.post(route, json=content["application/json"]["example"]).status_code == 200


def test_docs_need_no_internet(http):
    page = http.get("/docs").text
    assert "://" not in page
    assets = re.findall(r'(?:src|href)="([^"]+)"', page)
    assert [http.get(f"/{asset}").status_code for asset in assets] == [200] * 3


@pytest.mark.parametrize("model", SOME_THEN_ALL)
def test_shipped_models_meet_their_manifests(server, model):
    manifest = receiver_of(model).model.manifest
    assert not manifest.training["quick"]
    assert len(manifest.validation.ber) == 13
    with Client(server.url, model) as client:
        for kind, figures in manifest.validation.nmse_db.items():
            for snr_db, stated in zip(manifest.validation.snr_db, figures, strict=True):
                sent = uplink(model, snr_db, blocks=100, symbols=1, pilot=client.pilot(kind).pilot)
                h = client.estimate(sent.y_pilot, snr_db=snr_db, pilot=kind).h
                assert nmse_db(h, sent) == pytest.approx(stated, abs=0.3)
        for figure in manifest.validation.ber:
            sent = uplink(model, figure.snr_db, figure.modulation, 100, figure.antennas, 32)
            h = client.estimate(sent.y_pilot, snr_db=figure.snr_db).h
            options = figure.model_dump(include={"snr_db", "modulation", "method"})
            found = client.detect(sent.y_data, h, **options)
            # A quarter of the manifest's blocks: twice its standard error.
            allowed = 4 * 5**0.5 * figure.standard_error + 4 / sent.bits.size
            assert ber(found.bits, sent) == pytest.approx(figure.ber, abs=allowed)


def test_the_api_reference_names_the_networks_and_shows_real_replies(http):
    document = http.get("/openapi.json").json()
    for name in ("FBM-CENet", "FBM-DetNet", "B-DetNet", "P-DetNet"):
        assert name in document["info"]["description"]
    for route in ("/pilot", "/estimate", "/detect", "/receive", "/ofdm", "/pusch", "/uplink"):
        ((verb, described),) = document["paths"][route].items()
        body = described.get("requestBody", {}).get("content", {}).get("application/json", {})
        reply = http.request(verb, route, json=body.get("example")).json()
        assert described["responses"]["200"]["content"]["application/json"]["example"] == reply
        assert "warnings" not in reply
