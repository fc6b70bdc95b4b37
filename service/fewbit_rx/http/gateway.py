"""What surrounds every request: its id, the API key, error replies, metrics and its log line."""

import asyncio
import contextlib
import hashlib
import hmac
import logging
import re
import secrets
import time

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from fewbit_rx.errors import FewbitError, UnauthorizedError
from fewbit_rx.http.problems import problem
from fewbit_rx.http.routes import POSTS
from fewbit_rx.http.service import Service
from fewbit_rx.serving.settings import Settings

PROBES = {"/healthz", "/readyz", "/v2/health/live", "/v2/health/ready"}
# A browser cannot send the key before it has the page that asks for it.
OPEN_PREFIXES = ("/docs", "/openapi.json")
REQUEST_ID = re.compile(r"[\w.:-]{1,128}", re.ASCII)
LINGER_SECONDS = 5
log = logging.getLogger("fewbit_rx")


class Gateway:
    """ASGI middleware."""

    def __init__(self, app: ASGIApp, service: Service) -> None:
        self._app, self._metrics, self._admission = app, service.metrics, service.admission
        self._key = KeyCheck(service.settings)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        began, path, headers = time.perf_counter(), scope["path"], Headers(scope=scope)
        exchange = _Exchange(headers, receive, send)
        entry = {"request_id": exchange.id, "method": scope["method"], "path": path[:200]}
        refusal = None
        try:
            self._key.check(path, headers)
            if scope["method"] == "POST":
                self._admission.check_queue()  # before routing: under overload, refusals add up
            await self._app(scope, exchange.receive, exchange.send)
        except FewbitError as error:
            entry["detail"] = str(error)
            refusal = problem(path, error.status, str(error), error.field)
        except Exception:
            log.exception("unexpected error", extra={"fields": entry})
            refusal = problem(path, 500, f"internal error; the log has it as {exchange.id}")
        if refusal and not exchange.status:
            await refusal(scope, exchange.receive, exchange.send)
        seconds, route = time.perf_counter() - began, _route_label(scope)
        self._metrics.requests.labels(route, exchange.status).inc()
        self._metrics.latency.labels(route).observe(seconds)
        entry |= {"status": exchange.status, "ms": round(seconds * 1000, 2)}
        level = logging.DEBUG if path in PROBES or exchange.status == 503 else logging.INFO
        if log.isEnabledFor(level):  # `log.log` would also walk the stack for its caller
            log.handle(
                log.makeRecord(log.name, level, "", 0, "request", (), None, extra={"fields": entry})
            )
        await exchange.finish()


class KeyCheck:
    def __init__(self, settings: Settings) -> None:
        key, self.needed = settings.api_key, settings.api_key is not None
        self._key = _digest(key.get_secret_value().strip().encode()) if key else b""

    def check(self, path: str, headers: Headers) -> None:
        if not self.needed or path in PROBES or path == "/" or path.startswith(OPEN_PREFIXES):
            return
        scheme, _, token = headers.get("authorization", "").partition(" ")
        offered = (token if scheme.lower() == "bearer" else "", headers.get("x-api-key", ""))
        digests = [_digest(key.strip().encode("latin-1")) for key in offered]
        if not sum(hmac.compare_digest(digest, self._key) for digest in digests):
            raise UnauthorizedError(
                "the API key is missing or wrong; send Authorization: Bearer KEY, or X-API-Key"
            )


def _route_label(scope: Scope) -> str:
    unrouted = scope["path"] if scope["path"][1:] in POSTS else "other"
    return str(getattr(scope.get("route"), "path", unrouted))


def _digest(key: bytes) -> bytes:
    """Comparing digests hides the key's length too."""
    return hashlib.sha256(key).digest()


class _Exchange:
    """One request's messages. A reply sent during the upload is held open until that ends.

    Closing sooner would reset the connection, and the caller would never read the refusal.
    """

    def __init__(self, headers: Headers, receive: Receive, send: Send) -> None:
        offered = headers.get("x-request-id", "")
        self.id = offered if REQUEST_ID.fullmatch(offered) else secrets.token_hex(8)
        self.status = 0
        self._receive, self._send, self._held = receive, send, False
        self._uploading = (
            headers.get("content-length", "0") != "0" or "transfer-encoding" in headers
        )

    async def receive(self) -> Message:
        message = await self._receive()
        self._uploading = bool(message.get("more_body"))
        return message

    async def send(self, message: Message) -> None:
        if message["type"] == "http.response.start":
            self.status = message["status"]
            message["headers"] = [*message["headers"], (b"x-request-id", self.id.encode())]
            if self.status == 408:
                message["headers"].append((b"connection", b"close"))
                self._uploading = False
        elif self._uploading and not message.get("more_body"):
            message["more_body"] = self._held = True
        await self._send(message)

    async def finish(self) -> None:
        if self._held:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(LINGER_SECONDS):
                    while self._uploading:
                        await self.receive()
            await self._send({"type": "http.response.body"})
