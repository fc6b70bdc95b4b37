"""A two-node Ray cluster, which test_ray.py runs in a network namespace. Prints JSON."""

import json
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from types import SimpleNamespace

import httpx
import numpy as np
import psutil
from ray.cluster_utils import Cluster

from fewbit_rx import Client
from fewbit_rx.serving.local import local_server
from support import ROOT, connect, eventually, npz, uplink
from wideband import lan, slot, wideband

URL, MODELS = "http://127.0.0.1:8123", ROOT / "models/k4-b1"


def replicas():
    found = set()
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            if "ServeReplica:fewbit-rx" in " ".join(process.cmdline()):
                found.add(process)
    return found


def ready(http):
    with suppress(httpx.TransportError):
        return http.get("/readyz").is_success


def observe(http):
    sent = uplink(snr_db=0, blocks=64, symbols=168)

    def llr(url):
        with Client(url, retries=10) as client:
            return client.receive(sent.y_pilot, sent.y_data, snr_db=0, outputs="llr").llr

    with local_server(models=MODELS) as single:
        expected = llr(single.url)
    eventually(lambda: ready(http), 120)
    seen = {"equal": np.array_equal(llr(URL), expected), "replicas_at_first": len(replicas())}
    seen["refusal"] = http.post("/detect", content=b"{").json()["status"]

    named = http.get("/models", headers={"X-Request-ID": "abc"})
    seen["request_ids"] = named.headers.get_list("X-Request-ID")
    seen["backends"] = [named.json()["models"][0]["backend"], named.json()["ofdm"]["backend"]]
    with Client(URL) as client:
        for route, (frame, fields) in {"ofdm": lan(), "pusch": slot()}.items():
            here, there = (
                getattr(rx, route)(frame.y, outputs="llr", **fields) for rx in (wideband(), client)
            )
            seen[route] = np.array_equal(here.llr, there.llr)

    body, statuses = npz(y_pilot=sent.y_pilot, y_data=sent.y_data, snr_db=0), set()

    def burst():
        with ThreadPoolExecutor(12) as pool:
            replies = pool.map(lambda _: http.post("/receive", content=body), range(24))
        statuses.update((r.status_code, r.headers.get("Retry-After")) for r in replies)
        return len(replicas()) == 2

    eventually(burst, 120)
    seen["statuses_under_load"] = sorted(statuses)
    seen["nodes_with_a_replica"] = len({process.ppid() for process in replicas()})

    victim = min(replicas(), key=psutil.Process.create_time)
    victim.kill()
    seen["equal_after_kill"] = all(np.array_equal(llr(URL), expected) for _ in range(10))
    seen["replaced"] = bool(eventually(lambda: len(replicas() - {victim}) == 2, 120))
    return seen


@contextmanager
def driving(command, url):
    with subprocess.Popen(command, stdout=sys.stderr) as driver:
        try:
            with connect(SimpleNamespace(url=url)) as http:
                yield driver, http
        finally:
            driver.terminate()


def main():
    assert [name for _, name in socket.if_nameindex() if psutil.net_if_stats()[name].isup] == ["lo"]
    node = {"num_cpus": 1, "object_store_memory": 100 << 20, "node_ip_address": "127.0.0.1"}
    cluster = Cluster(initialize_head=True, head_node_args={**node, "include_dashboard": False})
    try:
        cluster.add_node(**node)
        flags = f"--address {cluster.address} --min-replicas 1 --max-replicas 2 --max-queue 4"
        command = [
            sys.executable,
            "-m",
            "fewbit_rx",
            "serve-ray",
            *flags.split(),
            "--models",
            MODELS,
        ]
        with driving([*command, "--port=8123"], URL) as (driver, http):
            seen = observe(http)
            rival = subprocess.run([*command, "--port=8124"], capture_output=True, text=True)
            seen["second_port_refused"] = "runs fewbit-rx at another address" in rival.stderr
        with connect(SimpleNamespace(url=URL)) as http:
            seen["port_freed"] = eventually(lambda: ready(http) is None)
        with driving([*command, "--port=8124"], "http://127.0.0.1:8124") as (_, http):
            seen["serves_on_a_new_port"] = eventually(lambda: ready(http), 120)
        print(json.dumps({**seen, "exit_status": driver.returncode}))
    finally:
        cluster.shutdown()


if __name__ == "__main__":
    main()
