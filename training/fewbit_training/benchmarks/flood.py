"""Requests at a fixed rate, whatever comes back.

It works on bare sockets and keeps its connections, as a proxy does: an HTTP library could not
offer five times what a worker serves.
"""

import re
import selectors
import socket
import time
from contextlib import ExitStack
from dataclasses import dataclass, field

import numpy as np

PROBE = b"GET /healthz HTTP/1.1\r\nHost: bench\r\n\r\n"
PROBES_A_SECOND = 20
MOST_CONNECTIONS = 256
LENGTH = re.compile(rb"content-length: (\d+)")


@dataclass
class _Exchange:
    probing: bool
    began: float
    unsent: memoryview
    status: int = 0
    missing: int = 0  # bytes of the reply


@dataclass
class _Flood:
    port: int
    stack: ExitStack
    selector: selectors.BaseSelector
    idle: list[socket.socket] = field(default_factory=list)
    done: list[tuple[bool, int, float]] = field(default_factory=list)  # probing, status, seconds
    scratch: bytearray = field(default_factory=lambda: bytearray(1 << 20))

    def begin(self, message: bytes) -> None:
        if not self.idle:
            self.idle.append(
                self.stack.enter_context(socket.create_connection(("127.0.0.1", self.port)))
            )
            self.idle[0].setblocking(False)
        exchange = _Exchange(message is PROBE, time.perf_counter(), memoryview(message))
        self.selector.register(connection := self.idle.pop(), selectors.EVENT_READ, exchange)
        self._send(connection, exchange)

    def poll(self, seconds: float) -> None:
        for key, events in self.selector.select(seconds):
            assert isinstance(key.fileobj, socket.socket)
            (self._send if events & selectors.EVENT_WRITE else self._receive)(key.fileobj, key.data)

    def _send(self, connection: socket.socket, exchange: _Exchange) -> None:
        exchange.unsent = exchange.unsent[connection.send(exchange.unsent) :]
        wanted = selectors.EVENT_WRITE if exchange.unsent else selectors.EVENT_READ
        self.selector.modify(connection, wanted, exchange)

    def _receive(self, connection: socket.socket, exchange: _Exchange) -> None:
        if not (size := connection.recv_into(self.scratch)):
            raise ConnectionError("the server closed a connection without a whole reply")
        if not exchange.status:
            head = self.scratch[: self.scratch.index(b"\r\n\r\n") + 4]
            exchange.status, exchange.missing = (
                int(head[9:12]),
                len(head) + int(LENGTH.findall(head)[0]),
            )
        exchange.missing -= size
        if not exchange.missing:
            self.selector.unregister(connection)
            self.idle.append(connection)
            self.done.append(
                (exchange.probing, exchange.status, time.perf_counter() - exchange.began)
            )


def flood(port: int, body: bytes, rate: float, seconds: float) -> dict[str, float]:
    """POST `body` to /detect, and probe /healthz meanwhile."""
    request = (
        b"POST /detect HTTP/1.1\r\nHost: bench\r\nContent-Length: %d\r\n\r\n" % len(body) + body
    )
    with ExitStack() as stack:
        run = _Flood(port, stack, stack.enter_context(selectors.DefaultSelector()))
        began, sent, probed = time.perf_counter(), 0, 0
        while (elapsed := time.perf_counter() - began) < seconds:
            while sent < elapsed * rate and sent + probed - len(run.done) < MOST_CONNECTIONS:
                run.begin(request)
                sent += 1
            if probed <= elapsed * PROBES_A_SECOND:
                run.begin(PROBE)
                probed += 1
            run.poll(0.001)
        while len(run.done) < sent + probed:
            run.poll(1)
        elapsed = time.perf_counter() - began
    probing, statuses, latencies = np.array(run.done).T
    refused = latencies[statuses == 503]
    return {
        "offered_per_s": sent / seconds,
        "goodput_per_s": float(np.sum((statuses == 200) & (probing == 0)) / elapsed),
        "other_statuses": int(np.sum((statuses != 200) & (statuses != 503))),
        "refusal_p50_ms": float(1e3 * np.median(refused)) if len(refused) else float("nan"),
        "healthz_p99_ms": float(1e3 * np.percentile(latencies[probing == 1], 99)),
    }
