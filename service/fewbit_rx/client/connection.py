"""The Client's transport: npz both ways, retries, and replies as typed errors."""

import ipaddress
import random
import ssl
import time
from collections.abc import Mapping
from typing import Any

import httpx

from fewbit_rx.errors import (
    FewbitError,
    SetupError,
    UnreachableError,
    error_for_status,
    printable,
    quoted,
)
from fewbit_rx.formats import npz_format
from fewbit_rx.runtime.diagnoses import WARNING_HEADER

FIRST_WAIT_SECONDS = 0.1
LONGEST_WAIT_SECONDS = 10.0
RECONNECT_SECONDS = 2.0  # at most, between tries where nothing answers
CONNECT_SECONDS = 5.0
RETRIES_OVERLOADED, RETRIES_UNANSWERED = 6, 3
RETRIED_STATUSES = (502, 503, 504)


class Connection:
    def __init__(
        self,
        url: str,
        api_key: str | None,
        timeout: float,
        retries: int | None,
        ca_file: str | None,
    ) -> None:
        try:
            address = httpx.URL(url if "://" in url else f"http://{url}")
        except httpx.InvalidURL as error:
            raise SetupError(f"{quoted(url)} is not a URL: {error}") from error
        headers = {b"Accept": npz_format.MEDIA_TYPE.encode()}
        if api_key:
            headers[b"Authorization"] = f"Bearer {api_key.strip()}".encode()
        self._retries, self._place = retries, f"{address.host}:{address.port or address.scheme}"
        connecting = CONNECT_SECONDS if timeout is None else min(timeout, CONNECT_SECONDS)
        try:
            self._http = httpx.Client(
                base_url=address,
                headers=headers,
                timeout=httpx.Timeout(timeout, connect=connecting),
                verify=_authorities(ca_file, address.scheme),
                trust_env=not _is_loopback(address.host),  # a proxy cannot reach our loopback
            )
        except ImportError as error:
            raise SetupError(
                "ALL_PROXY, HTTP_PROXY or HTTPS_PROXY names a SOCKS proxy, which needs "
                "pip install 'httpx[socks]'. To go without it, unset that variable"
            ) from error
        except (ValueError, httpx.InvalidURL) as error:  # its text may hold a password
            raise SetupError(
                "ALL_PROXY, HTTP_PROXY, HTTPS_PROXY or NO_PROXY is not usable; a proxy's URL "
                "starts with http://, https:// or socks5://"
            ) from error

    def close(self) -> None:
        self._http.close()

    def call(self, operation: str, fields: Mapping[str, Any]) -> dict[str, Any]:
        """One operation of the Receiver. Its arrays come back writable."""
        present = {name: value for name, value in fields.items() if value is not None}
        if operation == "pilot":
            reply = self.send("GET", operation, params=present)
        else:
            headers = {"Content-Type": npz_format.MEDIA_TYPE}
            reply = self.send(
                "POST", operation, content=npz_format.encode(present), headers=headers
            )
        decoded = npz_format.decode(reply.content, float("inf"))
        fields = {name: v.copy() if hasattr(v, "copy") else v for name, v in decoded.items()}
        return {**fields, "warnings": reply.headers.get_list(WARNING_HEADER)}

    def send(self, method: str, path: str, **options: Any) -> httpx.Response:
        """Every call is a pure function, so repeating one is always safe."""
        attempt = 0
        while True:
            wait, failure = FIRST_WAIT_SECONDS * 2 ** min(attempt, 10), FewbitError("")
            try:
                reply = self._http.request(method, path, **options)
            except httpx.TransportError as error:
                failure = UnreachableError(f"no answer from {self._place}: {error}")
                failure.__cause__ = error
                # By default a dead address fails within seconds; overload deserves more patience.
                allowed = 0 if isinstance(error, httpx.TimeoutException) else RETRIES_UNANSWERED
                computing = isinstance(error, httpx.ReadTimeout | httpx.WriteTimeout)
                if computing or "CERTIFICATE" in str(error):
                    raise failure from error
                wait = min(wait, RECONNECT_SECONDS)
            else:
                if reply.is_success:
                    return reply
                failure, allowed = _as_error(reply), RETRIES_OVERLOADED
                if reply.status_code not in RETRIED_STATUSES:
                    raise failure
                stated = reply.headers.get("retry-after", "")
                wait = max(wait, int(stated) if stated.isdecimal() else 0)
            if attempt >= (allowed if self._retries is None else self._retries):
                raise failure
            time.sleep(min(wait, LONGEST_WAIT_SECONDS) * random.uniform(1, 1.5))
            attempt += 1


def _authorities(ca_file: str | None, scheme: str) -> ssl.SSLContext:
    """Those of `ca_file`; or else SSL_CERT_FILE's, SSL_CERT_DIR's or the public ones."""
    if scheme == "http" and not ca_file:
        return ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # it trusts nothing, and loads at once
    try:
        return ssl.create_default_context(cafile=ca_file) if ca_file else httpx.create_ssl_context()
    except OSError as error:
        source = quoted(ca_file) if ca_file else "SSL_CERT_FILE"
        raise SetupError(f"cannot read the certificates in {source}: {error}") from error


def _as_error(reply: httpx.Response) -> FewbitError:
    if reply.is_redirect:  # to follow it would hand the key and the samples to another address
        place = printable(reply.headers.get("location", "nowhere"))[:200]
        return SetupError(
            f"{reply.url.host} redirects to {place} (HTTP {reply.status_code}); "
            "give the client the address that the service has there"
        )
    try:
        problem = reply.json()
        detail, field = str(problem["detail"]), problem.get("field")
    except (ValueError, KeyError, TypeError):  # a proxy's own page
        detail, field = f"HTTP {reply.status_code}: {quoted(reply.text)}", None
    return error_for_status(reply.status_code)(detail, field)


def _is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False
