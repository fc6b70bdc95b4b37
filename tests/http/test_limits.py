import gzip
import io
import resource
import socket
import urllib.error
import urllib.request
import zipfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import psutil
import pytest

from fewbit_rx import Client
from fewbit_rx.errors import OverloadedError
from fewbit_rx.serving.local import local_server
from support import (
    ROOT,
    assert_problem,
    ber,
    connect,
    eventually,
    impaired,
    log_entries,
    metric,
    npz,
    raw_post,
    uplink,
)

MIB = 1 << 20
MODEL = ROOT / "models/k4-b1"
SENT = uplink(snr_db=15, blocks=12)
SMALL = npz(y=SENT.y_pilot[0], snr_db=15)


@pytest.fixture(scope="module")
def capped():
    """Default limits, in a process that can map only 500 MiB more than it does at rest."""
    with local_server(models=MODEL) as server, connect(server) as http:
        http.post("/estimate", content=SMALL).raise_for_status()
        process = psutil.Process(server.process.pid)
        if hasattr(process, "rlimit"):
            process.rlimit(resource.RLIMIT_AS, (process.memory_info().vms + 500 * MIB,) * 2)
        yield http
        http.post("/estimate", content=SMALL).raise_for_status()


def zipped(members):
    with zipfile.ZipFile(
        buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1
    ) as file:
        for name, pieces in members.items():
            with file.open(name, "w") as member:
                member.writelines(pieces)
    return buffer.getvalue()


def npy_header(shape):
    header = {"descr": "|u1", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(buffer := io.BytesIO(), header)
    return buffer.getvalue()


def understated():
    """600 MiB of zeros, whose zip directory claims a kilobyte."""
    body = bytearray(zipped({"y.npy": [npy_header((896,))] + [bytes(MIB)] * 600}))
    entry = body.rindex(b"PK\1\2")
    body[entry + 24 : entry + 28] = (1024).to_bytes(4, "little")
    return bytes(body)


OVERSIZED = {
    "plain": (lambda: bytes(65 * MIB), 413),
    "chunked": (lambda: (bytes(MIB) for _ in range(70)), 413),
    "declared shape": (lambda: zipped({"y.npy": [npy_header((10**6,) * 3)]}), 413),
    "zip bomb": (lambda: zipped({"y.npy": [bytes(MIB)] * 600}), 413),
    "understated zip bomb": (understated, 400),
    "many members": (lambda: zipped({str(n): [] for n in range(5000)}), 413),
    "brackets": (lambda: b"[" * (60 * MIB), 400),
    "empty lists": (lambda: b'{"y":[' + b"[]," * (20 * MIB) + b"[]]}", 422),
    "strings": (lambda: b'{"y":[' + b'"",' * (20 * MIB) + b'""]}', 422),
    "long list": (lambda: b'{"snr_db":1,"y":[' + b"0," * (30 * MIB) + b"0]}", 422),
}


@pytest.mark.parametrize(("make", "status"), OVERSIZED.values(), ids=OVERSIZED)
def test_oversized_bodies_are_refused_in_bounded_memory(capped, make, status):
    assert_problem(capped.post("/estimate", content=make()), status)


def test_decompressed_size_counts(capped):
    body, headers = gzip.compress(bytes(600 * MIB), 1), {"Content-Encoding": "gzip"}
    assert_problem(capped.post("/estimate", content=body, headers=headers), 413, "decompresses")


@pytest.fixture(scope="module")
def strict():
    limits = {"max_body_bytes": 20_000, "max_work": 30_000, "max_reply_bytes": 9000}
    with local_server(models=MODEL, max_json_depth=4, **limits) as server:
        yield server


def test_configured_limits(strict):
    def receive(blocks, **options):
        body = npz(y_pilot=SENT.y_pilot[:blocks], y_data=SENT.y_data[:blocks], **options)
        return http.post("/receive", content=body)

    with connect(strict) as http:
        assert receive(2).status_code == 200
        assert_problem(receive(3), 413, "units of work")
        assert_problem(receive(8, rounds=0), 413, "reply")
        assert_problem(receive(12), 413, "20000 bytes")
        assert_problem(http.post("/detect", content=b'{"y":[[[[1]]]]}'), 400, "limit of 4")


def test_the_work_limit_counts_the_blocks_that_are_tracked():
    clean, faulty = (impaired("k4-b1", 5, "qpsk", **fault) for fault in ({}, {"dc_dbc": -6}))
    with local_server(models=MODEL, max_work=2e6) as server, Client(server.url) as client:
        with connect(server) as http:
            clean_reply, faulty_reply = (
                http.post("/receive", content=npz(y_pilot=sent.y_pilot, y_data=sent.y_data))
                for sent in (clean, faulty)
            )
        assert clean_reply.status_code == 200
        assert_problem(faulty_reply, 413, "do not hold still")
        assert ber(client.receive(faulty.y_pilot, faulty.y_data).bits, faulty) < 0.002


def test_the_client_finds_a_size_that_fits(strict):
    with Client(strict.url) as client:
        assert ber(client.receive(SENT.y_pilot, SENT.y_data).bits, SENT) == 0


def test_a_refusal_reaches_a_caller_that_is_still_sending(strict):
    with pytest.raises(urllib.error.HTTPError) as caught:
        urllib.request.urlopen(f"{strict.url}/detect", bytes(30 * MIB))
    with caught.value as reply:
        assert reply.code == 413


def test_slow_requests_time_out():
    with local_server(models=MODEL, upload_timeout=0.2) as server:
        with raw_post(server, "/estimate", b"{", length=100) as slow_body:
            assert slow_body.recv(4096).startswith(b"HTTP/1.1 408")
        with socket.create_connection(("127.0.0.1", server.port), timeout=60) as slow_head:
            slow_head.sendall(b"POST /estimate HTTP/1.1\r\n")
            assert slow_head.recv(1) == b""


def endless_request():
    """Ten minutes of work or more, which only its caller's leaving ends. Each block is a slice."""
    y, h = np.zeros((4000, 1024, 1, 2), np.uint8), np.ones((4000, 1024, 1), np.complex64)
    return npz(np.savez_compressed, y=y, h=h, snr_db=0, method="b-detnet")


def test_a_full_queue_refuses_at_once_and_abandoned_work_is_dropped():
    with local_server(models=MODEL, max_queue=1, max_work=1e13) as server, connect(server) as http:
        with ExitStack() as callers:
            for _ in range(2):
                callers.enter_context(raw_post(server, "/detect", endless_request()))
            eventually(lambda: metric(http, "fewbit_queue_depth") == 2)
            reply = http.post("/estimate", content=SMALL)
            assert_problem(reply, 503, "queue is full")
            assert reply.headers["Retry-After"] == "1"
            named = {"X-Request-ID": "abc"}
            reply = http.post("/v2/models/k4-b1-estimate/infer", content=bytes(MIB), headers=named)
            assert (reply.status_code, reply.headers["X-Request-ID"]) == (503, "abc")
            assert "queue is full" in reply.json()["error"]
            with pytest.raises(urllib.error.HTTPError) as caught:  # it closes its connection
                urllib.request.urlopen(f"{server.url}/detect", bytes(30 * MIB))
            with caught.value as closed:
                assert (closed.code, closed.headers["Connection"]) == (503, "close")
            assert metric(http, "fewbit_requests_total", route="/detect", status="503") == 1
            assert http.get("/healthz").status_code == 200
            with Client(server.url, retries=0) as hasty, pytest.raises(OverloadedError):
                hasty.estimate(SENT.y_pilot, snr_db=15)

            with Client(server.url) as patient, ThreadPoolExecutor(1) as pool:
                answer = pool.submit(patient.estimate, SENT.y_pilot, snr_db=15)
                eventually(lambda: metric(http, "fewbit_requests_total", status="503") >= 5)
                callers.close()
                assert answer.result().h.shape == SENT.h.shape
        eventually(lambda: metric(http, "fewbit_requests_total", status="499") == 2)
        assert [e["status"] for e in log_entries(server) if e.get("path") == "/detect"].count(
            499
        ) == 2
        assert metric(http, "fewbit_vectors_total", operation="detect") == 0


def test_stalled_uploads_fill_the_buffers_but_not_the_queue():
    limits = {"max_queue": 0, "upload_timeout": 600, "max_buffered_bytes": 100_000}
    with local_server(models=MODEL, **limits) as server, connect(server) as http:
        with raw_post(server, "/estimate", bytes(90_000), length=10**6):
            assert http.post("/estimate", content=SMALL).status_code == 200
            large = npz(y=SENT.y_pilot, snr_db=15)
            assert_problem(http.post("/estimate", content=large), 503, "buffers are full")
        eventually(lambda: http.post("/estimate", content=large).status_code == 200)


@pytest.mark.parametrize("piece_bytes", [3, 70_000, MIB])
def test_a_body_gives_one_reply_however_it_is_cut(capped, piece_bytes):
    """More pieces than are read ahead, which must resume, and keep their order."""
    body = npz(y=np.tile(SENT.y_pilot, (1 if piece_bytes < 100 else 400, 1, 1, 1)), snr_db=15)
    pieces = (body[start : start + piece_bytes] for start in range(0, len(body), piece_bytes))
    cut, whole = (capped.post("/estimate", content=each) for each in (pieces, body))
    assert cut.status_code == 200
    assert cut.content == whole.content
