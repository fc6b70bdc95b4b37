"""/ofdm and /pusch over a socket: plain HTTP, the Client, and the inference protocol."""

import numpy as np
import pytest

from fewbit_rx import Client
from fewbit_rx.errors import InvalidInputError, VersionConflictError
from fewbit_rx.serving.local import local_server
from support import ROOT, as_json, assert_problem, connect, eventually, fields_of, metric, npz
from wideband import lan, slot, wideband

CASES = {"ofdm": lan(), "pusch": slot({"slot_number": 19})}


@pytest.mark.parametrize("route", CASES)
@pytest.mark.parametrize("encode", [npz, as_json])
def test_a_reply_is_the_receivers_and_has_only_what_was_asked(http, route, encode):
    sent, fields = CASES[route]
    before = metric(http, "fewbit_vectors_total", model="ofdm", operation=route)
    found = fields_of(http.post(f"/{route}", content=encode(y=sent.y, outputs="llr,cfo", **fields)))
    wanted = getattr(wideband(), route)(sent.y, outputs="llr,cfo", **fields)
    assert found.keys() == {"model", "version", "llr", "cfo"}
    assert np.array_equal(found["llr"].astype("f4"), wanted.llr)
    assert found["version"] == http.get("/models").json()["ofdm"]["version"]
    counted = metric(http, "fewbit_vectors_total", model="ofdm", operation=route) - before
    assert counted == sent.y.shape[1]


def test_a_cell_may_go_in_the_query_and_a_warning_is_a_counted_header(http):
    sent, fields = slot({"transform_precoding": True})
    query = {**fields, "dmrs_ports": "0,1,2", "transform_precoding": "true"}
    reply = http.post("/pusch", params=query, content=npz(y=sent.y))
    assert np.mean(fields_of(reply)["bits"] != sent.bits) < 0.02
    assert "Fewbit-Warning" not in reply.headers
    before = metric(http, "fewbit_warnings_total", kind="pilot")
    reply = http.post("/pusch", params={**query, "cell_id": 9}, content=npz(y=sent.y))
    assert "DMRS of ports 0, 1, 2 was not found" in reply.headers["Fewbit-Warning"]
    assert metric(http, "fewbit_warnings_total", kind="pilot") == before + 1


@pytest.mark.parametrize(
    ("change", "field"),
    [
        ({"dmrs_ports": [1, 1]}, "dmrs_ports"),
        ({"fft_size": 512}, "y"),
        ({"model": "k4-b1"}, "model"),
    ],
)
def test_refusals_name_the_field(http, change, field):
    sent, fields = CASES["pusch"]
    reply = http.post("/pusch", content=npz(y=sent.y, **fields | change))
    assert_problem(reply, 422, field)
    assert reply.json()["field"] == field


def test_the_client_splits_slots_and_counts_their_numbers_on(server):
    slots = [slot({"slot_number": 18}, later, seed=later) for later in range(3)]
    y, fields = np.stack([sent.y for sent, _ in slots]), slots[0][1]
    fields |= {"modulation": ["16qam"] * 3, "outputs": ["llr", "snr_db"], "snr_db": [8, 8, 2]}
    with Client(server.url, "k8-b2", max_request_bytes=y[0].nbytes) as client:
        found, wanted = client.pusch(y, **fields), wideband().pusch(y, **fields)
        assert np.array_equal(found.llr, wanted.llr)
        assert np.array_equal(found.snr_db, wanted.snr_db)
        sent, fields = CASES["ofdm"]
        assert np.array_equal(
            client.ofdm(sent.y, **fields).bits, wideband().ofdm(sent.y, **fields).bits
        )
        with pytest.raises(VersionConflictError):
            client.ofdm(sent.y, version="0", **fields)
        with pytest.raises(InvalidInputError, match="fft_size is missing"):
            client.pusch(y, adc_bits=2, carrier_prbs=12)


def test_the_work_limit_holds_and_a_retrained_file_is_taken_up(models):
    sent, fields = CASES["pusch"]
    with (
        local_server(models=models, max_work=1e5, reload_seconds=0.05) as own,
        connect(own) as http,
    ):
        assert_problem(http.post("/pusch", content=npz(y=sent.y, **fields)), 413, "units of work")
        text = (ROOT / "models/ofdm.json").read_text().replace('"smoothing": ', '"smoothing": 1')
        (models / "ofdm.json").write_text(text)
        eventually(lambda: http.get("/models").json()["ofdm"]["version"] != wideband().version)
