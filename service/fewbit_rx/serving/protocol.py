"""uvicorn's HTTP/1.1 protocol, with a deadline for each request, and less work for each."""

import asyncio
import contextlib
from collections.abc import Callable
from typing import Any, cast

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

Headers = list[tuple[bytes, bytes]]
# A POST's target and headers, and whether the connection stays, to a whole reply or None.
Refuser = Callable[[bytes, Headers, bool], bytes | None]

# Socket reads of up to 256 kB that may await the application, on all connections together. That
# holds a large batch's body, and bounds the memory that admission has not yet counted to 4 MB.
READ_AHEAD_PIECES = 16


class _Pieces(list[bytes]):
    """In place of uvicorn's buffer, which copies each piece twice and stops reading after it."""

    def __bytes__(self) -> bytes:
        return b"".join(self)


class TimedProtocol(HttpToolsProtocol):
    """Closes a connection whose request is still arriving after `seconds`, headers included.

    It serves a request that offers an upgrade as if it had not, and turns POSTs away before the
    application sees them where `refuser` says so: under overload, refusals are most of the work.
    """

    seconds = 30.0
    refuser: Refuser | None = None
    _timer: asyncio.TimerHandle | None = None
    _plain_head = b""  # of a request that offered an upgrade
    _refused = _keeps_alive = False
    _arriving = True

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._watch(True)

    def data_received(self, data: bytes) -> None:
        self._unset_keepalive_if_required()
        self._parse(data)
        self._watch(self._arriving)  # most requests come whole, and need no timer

    def _parse(self, data: bytes) -> None:
        while True:
            try:
                self.parser.feed_data(data)
                return
            except httptools.HttpParserError:
                self.send_400_response("Invalid HTTP request received.")
                return
            except httptools.HttpParserUpgrade as upgrade:
                # The parser takes the body for the other protocol's, so a new one starts again.
                if not self._plain_head:
                    return
                data, self._plain_head = self._plain_head + data[upgrade.args[0] :], b""
                self.parser = httptools.HttpRequestParser(self)
                with contextlib.suppress(AttributeError):  # as uvicorn sets its own up
                    self.parser.set_dangerous_leniencies(lenient_data_after_close=True)

    def on_message_begin(self) -> None:
        super().on_message_begin()
        self._arriving = True

    def on_headers_complete(self) -> None:
        method, idle = self.parser.get_method(), not self.cycle or self.cycle.response_complete
        if self.parser.should_upgrade() and method != b"CONNECT":
            kept = [header for header in self.headers if header[0] != b"upgrade"]
            start = b"%s %s HTTP/%s" % (method, self.url, self.parser.get_http_version().encode())
            self._plain_head = b"\r\n".join([start, *map(b": ".join, kept), b"", b""])
            return
        refuser = TimedProtocol.refuser
        if refuser and method == b"POST" and idle and not self.expect_100_continue:
            self._keeps_alive = (
                self.parser.should_keep_alive() and self.parser.get_http_version() == "1.1"
            )
            if reply := refuser(self.url, self.headers, self._keeps_alive):
                self._refused = True
                self.transport.write(reply)
                return
        super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        if self._refused or self.cycle.response_complete:
            return
        self.cycle.body = pieces = cast(Any, self.cycle.body or _Pieces())
        pieces.append(body)
        if len(pieces) * len(self.connections) >= READ_AHEAD_PIECES:
            self.flow.pause_reading()
        self.cycle.message_event.set()

    def on_message_complete(self) -> None:
        if self._plain_head:
            return
        self._arriving = False
        self._watch(False)
        if not self._refused:
            super().on_message_complete()
            return
        # Closing before the upload has ended would reset the connection, and lose the reply.
        self._refused = False
        if not self._keeps_alive:
            self.transport.close()
        self.on_response_complete()

    def connection_lost(self, exc: Exception | None) -> None:
        self._watch(False)
        super().connection_lost(exc)

    def _watch(self, running: bool) -> None:
        """A new connection's time runs from when it was made."""
        if running and not self._timer:
            self._timer = self.loop.call_later(self.seconds, self.transport.abort)
        elif self._timer and not running:
            self._timer.cancel()
            self._timer = None
