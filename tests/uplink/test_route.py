"""/uplink over a socket: plain HTTP, the Client, and the inference protocol."""

import json

import numpy as np
import pytest
import tritonclient.http as triton
from tritonclient.utils import InferenceServerException, np_to_triton_dtype

from fewbit_rx import Client, HarqBuffers
from fewbit_rx.errors import InvalidInputError, TooLargeError
from fewbit_rx.nr.rules import read_carrier
from fewbit_rx.nr.schedule import read_schedule
from fewbit_rx.runtime.slicing import Supervision, supervision
from fewbit_rx.serving.local import local_server
from fewbit_rx.serving.settings import Settings
from fewbit_rx.uplink.admission import admit_schedule
from support import as_json, assert_problem, connect, distance, fields_of, metric, npz
from wideband import blocks_of, grant, scheduled, wideband

GRANTS = [grant(1, [0, 1], harq_ack_bits=2), grant(2, [2], 4, prbs=3)]
SENT, FIELDS = scheduled(GRANTS, antennas=8)
AS_TEXT = FIELDS | {"grants": json.dumps(GRANTS)}
USUAL = {"crc_ok", "tb_size", "transport_blocks", "present", "sinr_db", "power_db", "cfo_hz"}
USUAL |= {"timing_us", "harq_ack", "csi1", "csi2", "uci_ok"}


def batch(count):
    """Slots of which the second has no grant and only the first has control, in a mixed order."""
    schedules = [GRANTS, [], *([[grant(3, [0], 4 + n)] for n in range(count - 2)])]
    slots = [
        scheduled(own, {"slot_number": (18 + n) % 20}, n, antennas=8)[0]
        for n, own in enumerate(schedules)
    ]
    grants = [each | {"slot": n} for n, own in enumerate(schedules) for each in own][::-1]
    blocks = [each.block for slot in slots for each in slot.grants][::-1]
    return (
        np.stack([slot.y for slot in slots]),
        FIELDS | {"slot_number": 18, "grants": grants},
        blocks,
    )


@pytest.mark.parametrize(
    "request_of",
    [
        lambda: {"content": as_json(y=SENT.y, **FIELDS)},
        lambda: {"content": npz(y=SENT.y, **AS_TEXT)},
        lambda: {"content": npz(y=SENT.y), "params": AS_TEXT},
    ],
)
def test_a_reply_is_the_receivers(http, request_of):
    before = metric(http, "fewbit_vectors_total", model="ofdm", operation="uplink")
    found, wanted = (
        fields_of(http.post("/uplink", **request_of())),
        wideband().uplink(SENT.y, **FIELDS),
    )
    assert found.keys() == {"model", "version", *USUAL}
    assert blocks_of(wanted) == [each.block for each in SENT.grants]
    for name in USUAL:
        assert np.allclose(found[name], getattr(wanted, name))
    after = metric(http, "fewbit_vectors_total", model="ofdm", operation="uplink")
    assert after - before == SENT.y.shape[1]


def test_soft_buffers_go_round_in_json_and_a_wrong_grant_is_a_422(http):
    first = http.post(
        "/uplink", content=as_json(y=SENT.y, outputs=["soft_buffers"], **FIELDS)
    ).json()
    again = http.post(
        "/uplink", content=as_json(y=SENT.y, soft_buffers=first["soft_buffers"], **FIELDS)
    )
    assert again.json()["crc_ok"] == [True, True]
    wrong = http.post("/uplink", content=as_json(y=SENT.y, **FIELDS | {"grants": [GRANTS[0], {}]}))
    assert_problem(wrong, 422, "in grants[1], dmrs_ports is missing")
    assert wrong.json()["field"] == "grants[1].dmrs_ports"


def test_a_long_schedule_fits_an_npz_body(server):
    grants = [grant(100 + n, [n % 4], 0, first_prb=n // 4, prbs=1) for n in range(48)]
    sent, fields = scheduled(grants)
    with Client(server.url) as client:
        assert blocks_of(client.uplink(sent.y, **fields)) == [each.block for each in sent.grants]


@pytest.mark.parametrize("slots_at_a_time", [1, 2, 9])
def test_the_client_splits_a_batch_by_slots_and_joins_the_rows(server, slots_at_a_time):
    y, fields, blocks = batch(4)
    fields["outputs"] = ["soft_buffers", "equalized"]
    fields["soft_buffers"] = wideband().uplink(y, **fields).soft_buffers
    most = slots_at_a_time * (y.nbytes + fields["soft_buffers"].nbytes) // 4 + 1
    with Client(server.url, max_request_bytes=most) as client:
        found, wanted = client.uplink(y, **fields), wideband().uplink(y, **fields)
        with pytest.raises(InvalidInputError, match=r"in grants\[3\], mcs"):
            client.uplink(
                y, **fields | {"grants": [*fields["grants"][:3], GRANTS[0] | {"mcs": 40}]}
            )
        assert blocks_of(HarqBuffers().uplink(client, SENT.y, **FIELDS)) == [
            g.block for g in SENT.grants
        ]
    assert blocks_of(found) == blocks
    assert found.fields().keys() == wanted.fields().keys()
    for name, value in wanted.fields().items():
        assert np.array_equal(getattr(found, name), value)
        assert np.asarray(getattr(found, name)).dtype == np.asarray(value).dtype


def test_the_work_limit_counts_the_decoders_and_the_client_follows_its_advice():
    y, fields, blocks = batch(5)
    huge = grant(1, [0], prbs=1, tb_size=1277992)
    with local_server(max_work=5e6) as own, connect(own) as http, Client(own.url) as client:
        refusal = http.post("/uplink", content=as_json(y=y, **fields))
        assert_problem(refusal, 413, "send at most")
        assert blocks_of(client.uplink(y, **fields)) == blocks
        with pytest.raises(TooLargeError, match="units of work"):
            client.uplink(SENT.y, **FIELDS | {"grants": [huge]})


@pytest.mark.parametrize("binary", [True, False])
@pytest.mark.parametrize("as_tensor", [True, False])
def test_the_inference_protocol_gives_what_its_metadata_lists(server, binary, as_tensor):
    arrays, parameters = {"y": SENT.y[None]}, dict(AS_TEXT)
    if as_tensor:
        arrays["grants"] = np.array([parameters.pop("grants")], object)
    tensors = [
        triton.InferInput(name, list(a.shape), np_to_triton_dtype(a.dtype)).set_data_from_numpy(
            a, binary
        )
        for name, a in arrays.items()
    ]
    with triton.InferenceServerClient(f"127.0.0.1:{server.port}") as client:
        listed = client.get_model_metadata("uplink")["outputs"]
        outputs = [triton.InferRequestedOutput(each["name"], binary) for each in listed]
        reply = client.infer("uplink", tensors, outputs=outputs, parameters=parameters)
        few = client.infer("uplink", tensors, outputs=outputs[:1], parameters=parameters)
        if not as_tensor:
            plain = parameters | {"grants": json.dumps(GRANTS[1:])}
            with pytest.raises(InferenceServerException, match="no grant has control"):
                client.infer("uplink", tensors, outputs=outputs, parameters=plain)
    assert few.as_numpy("crc_ok").tolist() == [True, True]
    assert reply.as_numpy("transport_blocks")[0].tobytes() == SENT.grants[0].block
    for each in listed:
        found = reply.as_numpy(each["name"])
        assert (np_to_triton_dtype(found.dtype), found.ndim) == (
            each["datatype"],
            len(each["shape"]),
        )


def test_the_fullest_100_mhz_slot_of_8_users_on_64_antennas_fits_the_default_limits():
    carrier, limits = read_carrier(carrier_prbs=273, fft_size=4096), Settings()
    grants = [grant(port, [port], 27, mcs_table=2, dmrs_length=2) for port in range(8)]
    watcher = Supervision(limits.max_work, max_frame_bytes=limits.max_frame_bytes)
    token = supervision.set(watcher)
    try:
        admit_schedule(carrier, read_schedule(grants, carrier, 1), 64, None, ())
    finally:
        supervision.reset(token)
    assert limits.max_work / 2 < watcher.work < limits.max_work


@pytest.mark.parametrize("slots_at_a_time", [1, 2])
def test_after_a_split_a_warning_names_the_slot_of_the_whole_batch(server, slots_at_a_time):
    y, fields, _ = batch(4)
    y[3] = y[3, :, :, ::-1].copy()
    wanted = wideband().uplink(y, **fields).warnings
    assert any("slot 3" in text for text in wanted)
    with Client(server.url, max_request_bytes=slots_at_a_time * y.nbytes // 4 + 1) as client:
        assert client.uplink(y, **fields).warnings == wanted


def test_a_grant_has_the_outputs_of_an_allocation():
    own = grant(1, [0], 4, first_prb=2, prbs=6)
    sent, fields = scheduled([own], snr_db=12, adc_bits=4)
    found = wideband().uplink(sent.y, **fields, outputs="h,symbols,snr_db", rounds=0)
    del fields["grants"], own["rnti"], own["mcs"]
    plain = wideband().pusch(sent.y, **fields, **own, outputs="h,symbols,snr_db", rounds=0)
    assert distance(found.h[0], plain.h) < 0.01
    assert np.array_equal(found.symbols, plain.symbols)
    assert found.snr_db[0] == pytest.approx(plain.snr_db, abs=0.01)


def test_without_the_early_stop_the_symbols_go_on_improving(server):
    grants = [grant(1 + port, [port], 10) for port in range(4)]
    sent, fields = scheduled(grants, antennas=32, adc_bits=1, snr_db=10)
    with Client(server.url) as client:
        early, late = (client.uplink(sent.y, **fields, early_stop=each) for each in (True, False))
    assert blocks_of(early) == blocks_of(late) == [each.block for each in sent.grants]
    assert (late.sinr_db - early.sinr_db).min() > 3
