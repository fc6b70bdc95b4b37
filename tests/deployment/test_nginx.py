"""The compose file's own nginx configuration, before two real servers."""

import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import httpx
import numpy as np
import pytest

from fewbit_rx.serving.local import free_port, local_server
from support import (
    ROOT,
    assert_problem,
    connect,
    eventually,
    fields_of,
    metric,
    npz,
    receiver_of,
    system_tool,
    uplink,
)


@pytest.fixture
def cluster(models):
    with (
        local_server(models=models) as first,
        local_server(models=models) as second,
        tempfile.TemporaryDirectory() as folder,
    ):
        Path(folder).chmod(0o755)  # nginx's workers drop root
        port, config = free_port(), (ROOT / "deploy/nginx.conf").read_text()
        # Only addresses and paths change: Docker's DNS gives "receiver" one address a replica.
        (line,) = (line for line in config.splitlines() if "server receiver:8000" in line)
        lines = [line.replace("receiver:8000", f"127.0.0.1:{s.port}") for s in (first, second)]
        config = config.replace(line, "\n".join(lines)).replace("/tmp/", f"{folder}/")
        Path(folder, "nginx.conf").write_text(
            config.replace("listen 8080", f"listen 127.0.0.1:{port}")
        )
        command = [system_tool("nginx"), "-c", f"{folder}/nginx.conf", "-e", "stderr"]
        with subprocess.Popen([*command, "-g", "daemon off;"]) as nginx:
            try:
                with connect(SimpleNamespace(url=f"http://127.0.0.1:{port}")) as proxy:
                    eventually(lambda: _ready(proxy))
                    yield proxy, first, second
            finally:
                nginx.terminate()


def _ready(proxy):
    try:
        return proxy.get("/readyz").is_success
    except httpx.TransportError:
        return False


def test_killing_a_replica_under_load_loses_no_request(cluster):
    proxy, first, second = cluster
    sent = uplink(snr_db=0, blocks=16, symbols=168)
    body = npz(y_pilot=sent.y_pilot, y_data=sent.y_data, snr_db=0)
    expected = receiver_of("k4-b1").receive(sent.y_pilot, sent.y_data, snr_db=0).bits
    with ThreadPoolExecutor(8) as pool, connect(first) as victim:
        replies = [pool.submit(proxy.post, "/receive", content=body) for _ in range(200)]
        eventually(lambda: metric(victim, "fewbit_requests_total", route="/receive") >= 10)
        eventually(lambda: metric(victim, "fewbit_queue_depth") >= 2)
        first.process.kill()
        for reply in replies:
            assert np.array_equal(fields_of(reply.result())["bits"], expected)

    assert_problem(proxy.post("/detect", content=bytes(66 << 20)), 413)
    second.process.kill()
    second.process.wait()
    assert_problem(reply := proxy.post("/receive", content=body), 503)
    assert reply.headers["Retry-After"] == "1"
