"""What ordinary clients and launchers send, which is not always what a server expects."""

import socket
import subprocess
import sys
from http.client import HTTPResponse

import numpy as np
import pytest

from fewbit_rx.errors import SetupError
from fewbit_rx.serving.local import local_server
from fewbit_rx.serving.settings import Settings
from support import npz, receiver_of, system_tool, uplink

SENT = uplink(blocks=2)
BODY = npz(y=SENT.y_pilot, snr_db=10)
WANTED = receiver_of("k4-b1").estimate(SENT.y_pilot, snr_db=10).h


@pytest.mark.parametrize("upgrade", ["h2c", "websocket"])
@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("piece", [1, 10**6])
def test_an_offered_upgrade_is_ignored(server, upgrade, chunked, piece):
    framing = "Transfer-Encoding: chunked" if chunked else f"Content-Length: {len(BODY)}"
    head = f"POST /estimate HTTP/1.1\r\nHost: a\r\nUpgrade: {upgrade}\r\n{framing}\r\n"
    head += "Connection: Upgrade, HTTP2-Settings\r\nHTTP2-Settings: AAMAAABk\r\n\r\n"
    request = head.encode() + (b"%x\r\n%s\r\n0\r\n\r\n" % (len(BODY), BODY) if chunked else BODY)
    with socket.create_connection(("127.0.0.1", server.port), timeout=30) as connection:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for _ in range(2):
            for start in range(0, len(request), piece):
                connection.sendall(request[start : start + piece])
            with HTTPResponse(connection) as reply:
                reply.begin()
                assert reply.status == 200
                assert WANTED.tobytes() in reply.read()


def test_curl_with_http2(server, tmp_path):
    command = [
        system_tool("curl"),
        "-sf",
        "--http2",
        "--data-binary",
        "@-",
        "-o",
        tmp_path / "h.npz",
    ]
    subprocess.run([*command, f"{server.url}/estimate"], input=BODY, check=True)
    with np.load(tmp_path / "h.npz") as reply:
        assert np.array_equal(reply["h"], WANTED)


def test_the_root_leads_to_the_docs(http):
    assert http.get("/", follow_redirects=True).url.path == "/docs"


@pytest.mark.parametrize("blank", ["", " "])
def test_an_empty_variable_is_unset_but_for_the_key(monkeypatch, blank):
    defaults = Settings.read()
    for name in Settings.model_fields.keys() - {"api_key"}:
        monkeypatch.setenv(f"FEWBIT_{name.upper()}", blank)
    assert Settings.read() == defaults
    monkeypatch.setenv("FEWBIT_API_KEY", blank)
    with pytest.raises(SetupError, match="it is empty"):
        Settings.read()


def test_the_command_starts_with_empty_variables():
    empty = dict.fromkeys(Settings.model_fields.keys() - {"api_key", "port", "drain_seconds"}, "")
    with local_server(**empty) as running:
        assert running.process.poll() is None


@pytest.mark.parametrize("line", ["serve --workers 2 --port 0", "evaluate --out ../out"])
def test_a_working_folder_that_workers_cannot_enter_is_named(tmp_path, line):
    (folder := tmp_path / "gone").mkdir()
    first = "torch" if "evaluate" in line else "os"  # which cannot be imported from there
    script = f"import os, {first}, fewbit_rx.cli; os.rmdir(os.getcwd()); fewbit_rx.cli.main()"
    command = [sys.executable, "-c", script, *line.split()]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120)
    assert "cannot enter the working folder" in done.stderr
