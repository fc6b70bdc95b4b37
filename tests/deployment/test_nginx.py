"""The compose file's own nginx configuration, before two real servers."""

import grp
import json
import os
import re
import signal
import socket
import subprocess
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from http.client import HTTPResponse
from pathlib import Path
from types import SimpleNamespace

import httpx
import numpy as np
import pytest
import tritonclient.http as triton
from tritonclient.utils import InferenceServerException

from fewbit_rx.serving.local import free_port, local_server
from support import (
    ROOT,
    assert_problem,
    connect,
    eventually,
    fields_of,
    metric,
    npz,
    raw_post,
    receiver_of,
    system_tool,
    uplink,
)
from wideband import grant, scheduled

pytestmark = pytest.mark.slow

CONFIG = (ROOT / "deploy/nginx.conf").read_text()
(UPSTREAM,) = (line for line in CONFIG.splitlines() if "server receiver:8000" in line)
(RESOLVER,) = (line for line in CONFIG.splitlines() if "resolver 127" in line)


@contextmanager
def nginx_with(config, program=None):
    """Only addresses and paths differ from the file."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)  # nginx's workers drop root
        port, config = free_port(), config.replace("/tmp/", f"{folder}/")
        config = config.replace("listen 8080", f"listen 127.0.0.1:{port}")
        Path(folder, "nginx.conf").write_text(config)
        command = [program or system_tool("nginx"), "-c", f"{folder}/nginx.conf", "-e", "stderr"]
        user = f"user nobody {grp.getgrgid(65534).gr_name};" * (os.geteuid() == 0)
        with subprocess.Popen([*command, "-g", f"daemon off; {user}"]) as nginx:
            try:
                with connect(SimpleNamespace(url=f"http://127.0.0.1:{port}")) as proxy:
                    eventually(lambda: _ready(proxy))
                    yield proxy, nginx
            finally:
                nginx.terminate()


def with_replicas(*servers):
    """Docker's DNS gives one address a replica. Listed by hand, any nginx can have them."""
    lines = [UPSTREAM.replace("receiver:8000 resolve", f"127.0.0.1:{s.port}") for s in servers]
    return CONFIG.replace(UPSTREAM, "\n".join(lines)).replace(RESOLVER, "")


@pytest.fixture
def cluster(models):
    with (
        local_server(models=models) as first,
        local_server(models=models) as second,
        nginx_with(with_replicas(first, second)) as (proxy, _),
    ):
        yield proxy, first, second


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
    with triton.InferenceServerClient(proxy.base_url.netloc.decode()) as client:
        large = triton.InferInput("y", [66 << 20], "UINT8")
        large.set_data_from_numpy(np.zeros(66 << 20, np.uint8))
        for inputs, words in (
            ([], r"\[503\] no replica answered"),
            ([large], r"\[413\] the body is"),
        ):
            with pytest.raises(InferenceServerException, match=f"^{words}"):
                client.infer("k4-b1-estimate", inputs)


def test_the_stop_signal_lets_a_running_request_finish(models):
    y = np.random.default_rng(0).integers(2, size=(2000, 32, 20, 2), dtype=np.uint8)
    with (
        local_server(models=models, max_work=1e12) as server,
        nginx_with(with_replicas(server)) as (proxy, nginx),
        connect(server) as direct,
        ThreadPoolExecutor(1) as pool,
    ):
        reply = pool.submit(proxy.post, "/receive", content=npz(y_pilot=y, y_data=y, rounds=8))
        eventually(lambda: metric(direct, "fewbit_queue_depth") == 1)
        nginx.send_signal(signal.SIGQUIT)
        assert len(fields_of(reply.result())["bits"]) == 2000
        assert nginx.wait(30) == 0


@contextmanager
def name_server(answer):
    """Answers every question with the one address in `answer`, and yields its port."""
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind(("127.0.0.1", 0))

        def serve():
            while (message := udp.recvfrom(512))[0]:
                query, asker = message
                record = b"\xc0\x0c\0\1\0\1\0\0\0\1\0\4" + socket.inet_aton(answer[0])
                udp.sendto(query[:2] + b"\x81\x80\0\1\0\1\0\0\0\0" + query[12:] + record, asker)

        (thread := threading.Thread(target=serve)).start()
        try:
            yield udp.getsockname()[1]
        finally:
            udp.sendto(b"", udp.getsockname())
            thread.join()


def test_a_replica_at_a_new_address_is_found(server):
    program = os.environ.get("NGINX_PROGRAM") or system_tool("nginx")
    version = subprocess.run([program, "-v"], capture_output=True, text=True).stderr
    if [*map(int, re.findall(r"\d+", version)[:3])] < [1, 27, 3]:
        pytest.skip("`resolve` needs nginx 1.27.3; set NGINX_PROGRAM to one")
    with name_server(answer := ["127.0.0.1"]) as port:
        config = CONFIG.replace("127.0.0.11", f"127.0.0.1:{port}").replace(
            ":8000", f":{server.port}"
        )
        with nginx_with(config, program) as (proxy, _):
            answer[0] = "127.0.0.2"  # nothing listens there
            eventually(lambda: not _ready(proxy))
            answer[0] = "127.0.0.1"
            eventually(lambda: _ready(proxy))


def test_a_query_may_be_as_long_as_the_service_takes(server):
    grants = [grant(1 + n, [n % 4], 0, first_prb=n // 4, prbs=1) for n in range(48)]
    sent, fields = scheduled(grants, antennas=8)
    with nginx_with(with_replicas(server)) as (proxy, _):
        query = fields | {"grants": json.dumps(grants, indent=1), "rounds": 0}
        reply = proxy.post("/uplink", content=npz(y=sent.y), params=query)
        assert len(reply.request.url.query) > 8192  # nginx's own limit
        assert len(fields_of(reply)["crc_ok"]) == 48
        with raw_post(SimpleNamespace(port=proxy.base_url.port), "/?" + "x" * 66000, b"") as long:
            (refusal := HTTPResponse(long)).begin()
            assert (refusal.status, json.load(refusal)["status"]) == (414, 414)
