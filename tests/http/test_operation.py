"""Signals, workers, reloading, keys, TLS, metrics and logs, on real processes."""

import runpy
import shutil
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPResponse
from threading import Event

import httpx
import numpy as np
import psutil
import pytest

from fewbit_rx import Client
from fewbit_rx.errors import UnauthorizedError, UnreachableError, VersionConflictError
from fewbit_rx.files import atomic_folder
from fewbit_rx.serving.local import free_port, local_server
from fewbit_rx.serving.settings import Settings
from support import (
    ROOT,
    assert_problem,
    cli,
    connect,
    eventually,
    fields_of,
    log_entries,
    metric,
    npz,
    post_once,
    raw_post,
    receiver_of,
    system_tool,
    uplink,
)

SENT = uplink()
BODY = npz(y=SENT.y_pilot, snr_db=10)


def pids_that_logged(server, message, **fields):
    wanted = {"message": message, **fields}.items()
    return {entry["pid"] for entry in log_entries(server) if wanted <= entry.items()}


def two_workers(server):
    return eventually(
        lambda: _at_least(2, pids_that_logged(server, "Application startup complete."))
    )


def _at_least(count, items):
    return items if len(items) >= count else None


@pytest.mark.parametrize("workers", [1, 2])
def test_sigterm_turns_readiness_off_and_no_worker_outlives_its_supervisor(models, workers):
    with local_server(models=models, workers=workers, drain_seconds=600) as server:
        with connect(server) as http:
            assert http.get("/readyz").status_code == 200
            server.process.terminate()
            eventually(lambda: http.get("/readyz").status_code == 503)
            assert http.post("/estimate", content=BODY).status_code == 200
        draining = psutil.Process(server.process.pid).children()
        server.process.kill()
        eventually(lambda: all(map(_ended, draining)))


@pytest.mark.parametrize("workers", [1, 2])
def test_sigterm_lets_accepted_requests_finish(models, workers):
    with local_server(models=models, workers=workers, upload_timeout=600) as server:
        with raw_post(server, "/estimate", b"", len(BODY), "Expect: 100-continue") as accepted:
            assert accepted.recv(4096).startswith(b"HTTP/1.1 100")
            server.process.terminate()
            eventually(lambda: any("Waiting for conn" in e["message"] for e in log_entries(server)))
            accepted.sendall(BODY)
            with HTTPResponse(accepted) as reply:
                reply.begin()
                assert (reply.status, reply.read()[:2]) == (200, b"PK")
        assert server.process.wait(60) == 0


def test_a_killed_worker_is_replaced_and_metrics_add_up(models):
    with local_server(models=models, workers=2) as server:
        workers, sent = two_workers(server), 0
        while pids_that_logged(server, "request", path="/estimate") != workers:
            with ThreadPoolExecutor(4) as pool:
                replies = list(pool.map(lambda _: post_once(server, "/estimate", BODY), range(8)))
            sent += sum(reply.is_success for reply in replies)
            assert 0 < sent < 2000
        with connect(server) as http:
            eventually(lambda: metric(http, "fewbit_requests_total", route="/estimate") == sent)

        psutil.Process(min(workers)).kill()
        eventually(lambda: len(pids_that_logged(server, "Application startup complete.")) == 3)
        assert post_once(server, "/estimate", BODY).is_success
        with connect(server) as http:
            count = "fewbit_request_seconds_count"
            eventually(lambda: metric(http, count, route="/estimate") == sent + 1)
            assert metric(http, "fewbit_vectors_total", model="k4-b1") == (sent + 1) * 3 * 20
            assert metric(http, "fewbit_queue_depth") == 0

        children = psutil.Process(server.process.pid).children()
        server.process.kill()
        eventually(lambda: all(_ended(child) for child in children))


def _ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def replace_model(models, source):
    with atomic_folder(models / "k4-b1") as staging:
        shutil.copytree(ROOT / "models" / source, staging, dirs_exist_ok=True)


def test_every_worker_reloads_without_a_failed_or_mixed_request(models):
    """The new model has another ADC, and these codes suit both."""
    y = SENT.y_pilot[:1, :4]
    old, new = receiver_of("k4-b1"), receiver_of("k4-b2")
    expected = {rx.version: rx.estimate(y, snr_db=10).h for rx in (old, new)}
    done = Event()

    def traffic():
        seen = set()
        while not done.is_set() or new.version not in seen:
            reply = fields_of(post_once(server, "/estimate", npz(y=y, snr_db=10)))
            assert np.array_equal(reply["h"], expected[str(reply["version"])])
            seen.add(str(reply["version"]))
        return seen

    with local_server(models=models, workers=2, reload_seconds=0.2) as server:
        workers = two_workers(server)
        with Client(server.url) as client, ThreadPoolExecutor(1) as pool:
            client.pilot()
            running = pool.submit(traffic)
            try:
                (models / "k4-b1/refiner.onnx").write_bytes(b"half")
                eventually(
                    lambda: (
                        len({e["pid"] for e in log_entries(server) if e["level"] == "error"}) == 2
                    )
                )
                with connect(server) as http:
                    eventually(
                        lambda: "checksum" in http.get("/models").json()["refused"].get("k4-b1", "")
                    )
                assert client.estimate(y, snr_db=10).version == old.version
            finally:
                replace_model(models, "k4-b2")
                done.set()
            eventually(
                lambda: pids_that_logged(server, "model loaded", version=new.version) == workers
            )
            assert running.result() == set(expected)
            eventually(lambda: client.models()["k4-b1"]["version"] == new.version)
            with pytest.raises(VersionConflictError):
                client.estimate(y, snr_db=10)
            client.pilot()
            assert client.estimate(y, snr_db=10).version == new.version


@pytest.mark.parametrize("workers", [1, 2])
def test_sighup_reloads(models, workers):
    with local_server(models=models, workers=workers, reload_seconds=0) as server:
        eventually(
            lambda: len(pids_that_logged(server, "Application startup complete.")) == workers
        )
        replace_model(models, "k4-b2")
        server.process.send_signal(signal.SIGHUP)
        version = receiver_of("k4-b2").version
        eventually(
            lambda: len(pids_that_logged(server, "model loaded", version=version)) == workers
        )


def test_key_and_tls(models, tmp_path):
    cert, key, secret = tmp_path / "cert.pem", tmp_path / "key.pem", "correct-horse"
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    command = [system_tool("openssl"), *request.split(), "-out", cert, "-keyout", key]
    subprocess.run(command, check=True, capture_output=True)
    settings = {"api_key": secret, "tls_cert": cert, "tls_key": key, "log_level": "debug"}
    with local_server(models=models, **settings) as server, connect(server, verify=False) as http:
        for path in ("/healthz", "/readyz", "/v2/health/live", "/v2/health/ready", "/docs"):
            assert http.get(path).status_code == 200
        for path in ("/pilot", "/models", "/metrics", f"/pilot?api_key={secret}"):
            assert_problem(http.get(path), 401)
        assert_problem(http.get("/pilot", headers={"X-API-Key": secret[:-1]}), 401)
        assert_problem(http.get("/pilot", headers={"X-API-Key": b"\xff"}), 401)
        assert "key" in http.post("/v2/models/k4-b1-pilot/infer", content=b"{}").json()["error"]
        assert http.get("/pilot", headers={"X-API-Key": secret}).status_code == 200
        with Client(server.url, api_key=secret, ca_file=str(cert)) as client:
            assert client.pilot().model == "k4-b1"
        with Client(server.url, ca_file=str(cert)) as client, pytest.raises(UnauthorizedError):
            client.pilot()
        with Client(server.url) as client, pytest.raises(UnreachableError, match="CERTIFICATE"):
            client.pilot()
        assert secret not in server.log.read_text()


def test_logs_are_json_with_request_ids(server, http):
    reply = http.get("/a%0Ab%1B", headers={"X-Request-ID": "trace-1"})
    assert reply.headers["X-Request-ID"] == "trace-1"
    (entry,) = eventually(
        lambda: [e for e in log_entries(server) if e.get("request_id") == "trace-1"]
    )
    assert (entry["path"], entry["status"]) == ("/a\nb\x1b", 404)
    assert '"' not in http.get("/models", headers={"X-Request-ID": 'a"b'}).headers["X-Request-ID"]


def test_metric_labels_are_bounded_and_saturation_is_counted(http):
    def counts():
        names = ("fewbit_adc_samples_total", "fewbit_adc_saturated_samples_total")
        return np.array([metric(http, name, model="k4-b3") for name in names])

    y, before = uplink("k4-b3").y_pilot, counts()
    http.post("/estimate", content=npz(y=y, snr_db=10, model="k4-b3")).raise_for_status()
    assert (counts() - before).tolist() == [y.size, np.isin(y, (0, 7)).sum()]
    for path in ("/unbounded", "/pilot?model=unbounded", "/v2/models/unbounded-detect"):
        assert http.get(path).status_code == 404
    assert "unbounded" not in http.get("/metrics").text


def test_defaults_bind_loopback_and_nothing_connects_out(server):
    assert Settings.model_fields["host"].default == "127.0.0.1"
    sockets = psutil.Process(server.process.pid).net_connections()
    assert {tuple(entry.laddr) for entry in sockets} == {("127.0.0.1", server.port)}


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--provider", "NoSuchProvider"], "not in this build"),
        (["--provider", "NoSuchProvider", "--workers", "2"], "not in this build"),
        (["--models", "missing-folder"], "cannot list the models"),
        (["--default-model", "k9"], "no model 'k9'"),
        (["--api-key", ""], "it is empty"),
        (["--max-queue", "-1"], "FEWBIT_MAX_QUEUE"),
        (["--tls-cert", "missing.pem"], "TLS certificate"),
    ],
)
def test_bad_settings_stop_the_server_with_a_reason(flags, words):
    assert words in cli("serve", "--port", free_port(), *flags, status=1).stderr


def test_the_variable_that_kubernetes_sets_for_a_service_is_no_port(monkeypatch):
    monkeypatch.setenv("FEWBIT_PORT", "tcp://10.0.0.7:80")
    assert Settings().port == 8000
    asked = []
    monkeypatch.setattr(httpx, "get", lambda url, **_: asked.append(url) or httpx.Response(200))
    with pytest.raises(SystemExit, match="False"):
        runpy.run_path(str(ROOT / "deploy/healthcheck.py"))
    assert asked == ["http://127.0.0.1:8000/readyz"]


def test_the_client_reports_a_dead_address():
    with Client(f"127.0.0.1:{free_port()}") as client, pytest.raises(UnreachableError):
        client.pilot()
