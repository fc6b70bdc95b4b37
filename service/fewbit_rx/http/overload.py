"""The reply to a POST that finds the queue full, made without the application's help.

Under five times the load that a worker can carry, this keeps up to twice the goodput that it has
when the application refuses. `fewbit-rx bench --parts overload` measures the goodput.
"""

import logging
import random

from starlette.datastructures import Headers

from fewbit_rx.errors import FewbitError, OverloadedError
from fewbit_rx.http.gateway import REQUEST_ID, KeyCheck, log
from fewbit_rx.http.problems import problem
from fewbit_rx.http.routes import POSTS
from fewbit_rx.http.service import Service
from fewbit_rx.serving.admission import QUEUE_FULL


class EarlyRefusal:
    """It gives what the gateway would, in a tenth of the time. All else is left to the gateway."""

    def __init__(self, service: Service) -> None:
        self._service, self._key = service, KeyCheck(service.settings)
        self._replies = {False: _wire("/"), True: _wire("/v2")}
        self._routes = {f"/{name}".encode(): f"/{name}" for name in POSTS}

    def __call__(self, url: bytes, headers: list[tuple[bytes, bytes]], stays: bool) -> bytes | None:
        service = self._service
        if not service.admission.is_full or service.draining or log.isEnabledFor(logging.DEBUG):
            return None
        path = url.partition(b"?")[0]
        if path not in self._routes and not path.startswith(b"/v2/"):
            return None
        if self._key.needed:
            try:
                self._key.check("", Headers(raw=headers))
            except FewbitError:
                return None
        service.metrics.count_refusal(self._routes.get(path, "other"))
        offered = next((value for name, value in headers if name == b"x-request-id"), b"")
        if not (offered and REQUEST_ID.fullmatch(offered.decode("latin-1"))):
            offered = b"%016x" % random.getrandbits(64)
        head, body = self._replies[path not in self._routes]
        closing = b"" if stays else b"connection: close\r\n"
        return b"%sx-request-id: %s\r\n%s\r\n%s" % (head, offered, closing, body)


def _wire(path: str) -> tuple[bytes, bytes]:
    reply = problem(path, OverloadedError.status, QUEUE_FULL)
    lines = [b"HTTP/1.1 503 Service Unavailable", *map(b": ".join, reply.raw_headers), b""]
    return b"\r\n".join(lines), bytes(reply.body)
