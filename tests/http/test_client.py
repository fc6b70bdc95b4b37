"""The Client against servers that restart, redirect, fail and reload."""

import socket
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import httpx
import numpy as np
import pytest

from fewbit_rx import Client, FewbitError
from fewbit_rx.client import connection
from fewbit_rx.errors import SetupError, UnreachableError
from fewbit_rx.formats import npz_format
from fewbit_rx.serving.local import free_port, local_server
from support import cli, npz, system_tool, uplink
from wideband import lan, wideband

Y = uplink().y_pilot
REPLY = npz(model="k4-b1", version="first", h=np.ones((1, 32, 4), "c8"), h_error_var=0.1)


@contextmanager
def scripted(*statuses, port=0, **headers):
    """A server that answers with these in turn, then with 200s. Yields its URL and the requests."""
    script, requests = list(statuses), []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            requests.append(
                npz_format.decode(self.rfile.read(int(self.headers["Content-Length"])), 1e9)
            )
            self.send_response(status := script.pop(0) if script else 200)
            for name, value in headers.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(REPLY * (status == 200))

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", port), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", requests
        finally:
            server.shutdown()


@pytest.fixture
def waits(monkeypatch):
    monkeypatch.setattr(connection, "time", type("Clock", (), {"sleep": (slept := []).append}))
    return slept


@pytest.mark.parametrize("status", [502, 503, 504])
def test_a_proxys_failure_is_retried_after_the_stated_wait(waits, status):
    with scripted(status, status, **{"Retry-After": "3"}) as (url, requests), Client(url) as client:
        assert client.estimate(Y[:1], snr_db=10).h.shape == (1, 32, 4)
    assert len(requests) == 3
    assert all(3 <= wait <= 4.5 for wait in waits)


@pytest.mark.parametrize(
    ("status", "retries", "tries"), [(500, None, 1), (503, None, 7), (503, 1, 2)]
)
def test_retries_end(waits, status, retries, tries):
    with (
        scripted(*[status] * 9) as (url, requests),
        Client(url, retries=retries) as client,
        pytest.raises(FewbitError, match=f"HTTP {status}"),
    ):
        client.estimate(Y[:1], snr_db=10)
    assert len(requests) == tries


@pytest.mark.parametrize(("retries", "expected"), [(None, 3), (0, 0), (20, 20)])
def test_a_stated_count_holds_where_nothing_answers(waits, retries, expected):
    with (
        Client(f"127.0.0.1:{free_port()}", retries=retries) as client,
        pytest.raises(UnreachableError),
    ):
        client.pilot()
    assert len(waits) == expected
    assert sum(waits) < 2 if retries is None else sum(waits) >= 1.5 * retries


def test_it_waits_out_a_restart():
    port = free_port()
    with Client(f"127.0.0.1:{port}", retries=200) as client, ThreadPoolExecutor(1) as pool:
        answer = pool.submit(client.pilot)
        with local_server(port=port):
            assert answer.result().pilot.shape == (4, 20)


def test_connecting_has_a_short_timeout_of_its_own(monkeypatch):
    """A listener whose backlog is full lets further connections hang, as a dead host does."""
    monkeypatch.setattr(connection, "CONNECT_SECONDS", 0.2)
    with (
        socket.create_server(("127.0.0.1", 0), backlog=0) as listener,
        socket.create_connection(listener.getsockname()),
        Client(f"127.0.0.1:{listener.getsockname()[1]}", timeout=20) as client,
        pytest.raises(UnreachableError) as caught,
    ):
        client.pilot()
    assert isinstance(caught.value.__cause__, httpx.ConnectTimeout)
    assert caught.value.__cause__.request.extensions["timeout"]["connect"] == 0.2


def test_later_parts_are_pinned_to_the_version_of_the_first():
    with scripted() as (url, requests), Client(url, max_request_bytes=Y[0].nbytes) as client:
        assert len(client.estimate(Y, snr_db=[1, 2, 3]).h) == 3
    assert [r.get("version") for r in requests] == [None, "first", "first"]
    assert [r.get("model") for r in requests] == [None, "k4-b1", "k4-b1"]
    assert [r["snr_db"].tolist() for r in requests] == [[1], [2], [3]]


def test_a_redirect_names_its_target_and_is_not_followed():
    with (
        scripted(308, Location="https://127.0.0.1:1/rx/estimate") as (url, requests),
        Client(url) as client,
        pytest.raises(SetupError, match=r"redirects to https://127.0.0.1:1/rx/estimate \(HTTP 308"),
    ):
        client.estimate(Y, snr_db=10)
    assert len(requests) == 1


@pytest.mark.parametrize(
    ("scheme", "words"), [("socks5", r"httpx\[socks\]"), ("ftp", "not usable")]
)
def test_a_proxy_that_cannot_be_used_is_named(monkeypatch, scheme, words):
    monkeypatch.setenv("ALL_PROXY", f"{scheme}://user:secret@127.0.0.1:1")
    with pytest.raises(SetupError, match=words) as caught:
        Client("http://receiver.invalid")  # nothing is sent
    assert "secret" not in str(caught.value)
    Client("http://127.0.0.1:1").close()


def test_an_own_authority_comes_from_the_variable_or_the_flag(models, tmp_path, monkeypatch):
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
    command = [system_tool("openssl"), *request.split(), "-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run([*command, "-out", cert, "-keyout", key], check=True, capture_output=True)
    with local_server(models=models, tls_cert=cert, tls_key=key) as server:
        assert "CERTIFICATE" in cli("pilot", "--url", server.url, status=1).stderr
        assert "user0_i" in cli("pilot", "--url", server.url, "--ca-file", cert).stdout
        monkeypatch.setenv("SSL_CERT_FILE", str(cert))
        with Client(server.url) as client:
            assert client.pilot().model == "k4-b1"
    with pytest.raises(SetupError, match="cannot read the certificates in"):
        Client(server.url, ca_file=str(key))


@pytest.mark.parametrize("blocks_at_a_time", [1, 2])
def test_after_a_split_a_warning_names_the_block_of_the_whole_batch(server, blocks_at_a_time):
    sent, fields = lan()
    y = np.concatenate([sent.y[None]] * 3 + [sent.y[None, ..., ::-1]])
    wanted = wideband().ofdm(y, **fields).warnings
    assert any("block 3" in text for text in wanted)
    with Client(server.url, max_request_bytes=blocks_at_a_time * y.nbytes // 4 + 1) as client:
        assert client.ofdm(y, **fields).warnings == wanted
