"""`fewbit-rx serve`: uvicorn, its worker processes and their signals."""

import gc
import logging
import os
import signal
import ssl
import sys
import tempfile
import threading
from pathlib import Path
from types import FrameType

import uvicorn
from starlette.types import ASGIApp
from uvicorn.config import STARTUP_FAILURE
from uvicorn.supervisors import Multiprocess

from fewbit_rx.errors import FewbitError, SetupError
from fewbit_rx.processes import check_working_folder, stop_with_parent
from fewbit_rx.runtime.backends.choice import check_backend
from fewbit_rx.runtime.model import find_models
from fewbit_rx.runtime.sessions import check_provider
from fewbit_rx.serving.logs import log_config
from fewbit_rx.serving.metrics import SHARED_FOLDER_VARIABLE
from fewbit_rx.serving.protocol import TimedProtocol
from fewbit_rx.serving.settings import Settings

KEEP_ALIVE_SECONDS = 75  # longer than a proxy's, so that the proxy is the one to close
log = logging.getLogger("fewbit_rx")


def serve(settings: Settings) -> int:
    """Serve until SIGTERM or SIGINT, and return the exit status."""
    # Checked here too, since a supervisor is slow to learn that its workers cannot start.
    check_provider(settings.provider)
    check_backend(settings.backend, settings.provider)
    find_models(settings.models)
    os.environ.update(settings.environment())
    config = uvicorn.Config(
        f"{__name__}:worker_app",
        factory=True,
        host=settings.host,
        port=settings.port,
        workers=settings.workers,
        http=TimedProtocol,
        ws="none",
        log_config=log_config(settings.log_level),
        access_log=False,
        server_header=False,
        proxy_headers=False,
        timeout_keep_alive=KEEP_ALIVE_SECONDS,
        timeout_lame_duck=settings.drain_seconds,
        timeout_worker_healthcheck=15,
        ssl_certfile=settings.tls_cert,
        ssl_keyfile=settings.tls_key,
    )
    if settings.tls_cert:
        _check_certificate(settings.tls_cert, settings.tls_key)
    if settings.workers == 1:
        # uvicorn raises the signal again once it has drained, which would look like a crash.
        for stop in (signal.SIGTERM, signal.SIGINT):
            signal.signal(stop, lambda *_: None)
        try:
            uvicorn.Server(config).run()
        except SystemExit:  # it could not start, and has logged why
            return 1
        return 0
    check_working_folder()
    with tempfile.TemporaryDirectory(prefix="fewbit-rx-") as shared:
        os.environ[SHARED_FOLDER_VARIABLE] = shared
        supervisor = Supervisor(config, [config.bind_socket()])
        supervisor.run()
    return int(any(worker.exitcode == STARTUP_FAILURE for worker in supervisor.processes))


def _check_certificate(cert: Path, key: Path | None) -> None:
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(cert, key)
    except OSError as error:
        raise SetupError(f"cannot use the TLS certificate {cert} and its key: {error}") from error


def worker_app() -> ASGIApp:
    """Each worker's factory. uvicorn calls it with its own signal handlers already in place."""
    stop_with_parent()  # an orphan would keep the port from a new supervisor
    # Imported here, so that the supervisor stays small.
    from fewbit_rx.http.app import build_app
    from fewbit_rx.http.overload import EarlyRefusal
    from fewbit_rx.http.service import Service

    shared = os.environ.get(SHARED_FOLDER_VARIABLE)
    try:
        service = Service(Settings.read(), Path(shared) / "models" if shared else None)
    except FewbitError as error:
        log.error("cannot start: %s", error)
        sys.exit(STARTUP_FAILURE)
    TimedProtocol.seconds = service.settings.upload_timeout + 1
    TimedProtocol.refuser = EarlyRefusal(service)
    shut_down = signal.getsignal(signal.SIGTERM)

    def drain(number: int, frame: FrameType | None) -> None:
        service.draining = True
        if callable(shut_down):
            shut_down(number, frame)

    for stop in (signal.SIGTERM, signal.SIGINT):
        signal.signal(stop, drain)
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, lambda *_: threading.Thread(target=service.reload).start())
    app = build_app(service)
    gc.freeze()  # collections would otherwise walk every module, in the middle of requests
    return app


class Supervisor(Multiprocess):
    """Replaces workers that die."""

    def handle_hup(self) -> None:
        for worker in self.processes:
            # A worker that is still starting has no handler yet, and reads the models anyway.
            if worker.pid and worker.is_ready(timeout=1):
                os.kill(worker.pid, signal.SIGHUP)

    def terminate_all(self) -> None:
        super().terminate_all()
        # Or the kernel would go on accepting connections that no worker will answer.
        for listener in self.sockets:
            listener.close()
