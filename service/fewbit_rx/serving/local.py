"""A real server process on a free loopback port, for demos, benchmarks and tests."""

import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import httpx

from fewbit_rx.errors import SetupError

START_SECONDS = 90
STOP_SECONDS = 30


@dataclass(frozen=True)
class LocalServer:
    url: str
    port: int
    process: subprocess.Popen[bytes]
    log: Path


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


@contextmanager
def local_server(**settings: object) -> Iterator[LocalServer]:
    """Run `fewbit-rx serve` with these settings alone, and yield once it is ready."""
    port = int(str(settings.get("port") or free_port()))
    settings = {"drain_seconds": 0, **settings, "host": "127.0.0.1", "port": port}
    environment = {k: v for k, v in os.environ.items() if not k.upper().startswith("FEWBIT_")}
    environment |= {f"FEWBIT_{k.upper()}": str(v) for k, v in settings.items() if v is not None}
    url = f"{'https' if settings.get('tls_cert') else 'http'}://127.0.0.1:{port}"
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder) / "server.log"
        with log.open("wb") as sink:
            command = [sys.executable, "-m", "fewbit_rx", "serve"]
            process = subprocess.Popen(command, env=environment, stdout=sink, stderr=sink)
        try:
            server = LocalServer(url, port, process, log)
            _wait_until_ready(server)
            yield server
        finally:
            process.terminate()
            try:
                process.wait(STOP_SECONDS)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()


def _wait_until_ready(server: LocalServer) -> None:
    deadline = time.monotonic() + START_SECONDS
    # The certificate is the caller's own, and the probe carries nothing.
    with httpx.Client(trust_env=False, verify=False) as client:
        while server.process.poll() is None and time.monotonic() < deadline:
            try:
                if client.get(f"{server.url}/readyz").is_success:
                    return
            except httpx.TransportError:
                time.sleep(0.02)
    raise SetupError(f"the local server did not start: {server.log.read_text()[-500:]}")
