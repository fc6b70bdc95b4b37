"""The Client's transport: npz both ways, retries, and replies as typed errors."""

import ipaddress
import random
import ssl
import time
from collections.abc import Mapping
from typing import Any

import httpx

from fewbit_rx.errors import FewbitError, SetupError, UnreachableError, error_for_status, quoted
from fewbit_rx.http import npz_format
from fewbit_rx.runtime.diagnoses import WARNING_HEADER

FIRST_WAIT_SECONDS = 0.1
LONGEST_WAIT_SECONDS = 10.0
RETRIED_STATUSES = (502, 503, 504)


class Connection:
    def __init__(
        self, url: str, api_key: str | None, timeout: float, retries: int, ca_file: str | None
    ) -> None:
        try:
            address = httpx.URL(url if "://" in url else f"http://{url}")
        except httpx.InvalidURL as error:
            raise SetupError(f"{quoted(url)} is not a URL: {error}") from error
        headers = {b"Accept": npz_format.MEDIA_TYPE.encode()}
        if api_key:
            headers[b"Authorization"] = f"Bearer {api_key.strip()}".encode()
        self._retries, self._place = retries, f"{address.host}:{address.port or address.scheme}"
        self._http = httpx.Client(
            base_url=address,
            headers=headers,
            timeout=timeout,
            verify=ssl.create_default_context(cafile=ca_file) if ca_file else True,
            trust_env=not _is_loopback(address.host),  # a proxy cannot reach our loopback
        )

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
            wait, failure = FIRST_WAIT_SECONDS * 2**attempt, FewbitError("")
            try:
                reply = self._http.request(method, path, **options)
            except httpx.TransportError as error:
                failure = UnreachableError(f"no answer from {self._place}: {error}")
                if isinstance(error, httpx.TimeoutException) or "CERTIFICATE" in str(error):
                    raise failure from error
                # A dead address should fail in about a second; overload deserves more patience.
                if attempt >= 3:
                    raise failure from error
            else:
                if reply.is_success:
                    return reply
                failure = _as_error(reply)
                if reply.status_code not in RETRIED_STATUSES:
                    raise failure
                stated = reply.headers.get("retry-after", "")
                wait = max(wait, int(stated) if stated.isdecimal() else 0)
            if attempt >= self._retries:
                raise failure
            time.sleep(min(wait, LONGEST_WAIT_SECONDS) * random.uniform(1, 1.5))
            attempt += 1


def _as_error(reply: httpx.Response) -> FewbitError:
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
