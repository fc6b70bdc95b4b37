"""Bounded admission: a request gets memory and a thread only while the worker has room."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from prometheus_client import Gauge
from starlette.requests import Request
from starlette.responses import Response
from starlette.types import Message, Receive, Scope, Send

from fewbit_rx.errors import (
    AbandonedError,
    FewbitError,
    OverloadedError,
    TooLargeError,
    UploadTimeoutError,
)
from fewbit_rx.runtime.slicing import Supervision
from fewbit_rx.serving.settings import Settings

Job = Callable[[bytes, Supervision], Response]
REPLY_PIECE_BYTES = 1 << 20
QUEUE_FULL = "the service is overloaded: its queue is full. Retry shortly"


class Admission:
    """Uploads are bounded by bytes and the queue by count, so slow senders hold no queue place.

    All but `Job`s runs on the event loop, which is why the counts need no lock.
    """

    def __init__(self, settings: Settings, queue_depth: Gauge) -> None:
        self.settings, self._gauge = settings, queue_depth
        self._pool = ThreadPoolExecutor(settings.threads, "fewbit-request")
        self._queued, self._places = 0, settings.threads + settings.max_queue
        self.buffered = 0

    async def run(self, request: Request, job: Job) -> Response:
        """Read the body, then run `job` on it, off the event loop."""
        declared = request.headers.get("content-length", "")
        self._check_size(int(declared) if declared.isdecimal() else 0)
        chunks: list[bytes] = []
        try:
            await self._upload(request.receive, chunks)
            self.check_queue()
            chunks[:] = [b"".join(chunks)]
            reply = await self._compute(request.receive, job, chunks)
        finally:
            self.buffered -= sum(map(len, chunks))
            chunks.clear()  # an error's traceback would keep them until the next collection
        return reply if len(reply.body) <= REPLY_PIECE_BYTES else _PacedReply(reply, self)

    def _check_size(self, size: int) -> None:
        if size > self.settings.max_body_bytes:
            raise TooLargeError(
                f"the body is over the size limit of {self.settings.max_body_bytes} bytes; "
                "send fewer blocks at a time"
            )

    @property
    def is_full(self) -> bool:
        return self._queued >= self._places

    def check_queue(self) -> None:
        if self.is_full:
            raise OverloadedError(QUEUE_FULL)

    async def _upload(self, receive: Receive, chunks: list[bytes]) -> None:
        size, more = 0, True
        try:
            async with asyncio.timeout(self.settings.upload_timeout):
                while more:
                    message = await _next_message(receive)
                    more = message.get("more_body", False)
                    chunks.append(chunk := message.get("body", b""))
                    size, self.buffered = size + len(chunk), self.buffered + len(chunk)
                    self._check_size(size)
                    if self.buffered > max(size, self.settings.max_buffered_bytes):
                        raise OverloadedError(
                            "the service is overloaded: its buffers are full. Retry shortly"
                        )
        except TimeoutError:
            raise UploadTimeoutError(
                f"the body did not arrive within {self.settings.upload_timeout:g} seconds"
            ) from None

    async def _compute(self, receive: Receive, job: Job, body: list[bytes]) -> Response:
        limits = self.settings
        watcher = Supervision(
            limits.max_work, limits.max_reply_bytes, max_frame_bytes=limits.max_frame_bytes
        )
        work = self._pool.submit(_attempt, job, body[0], watcher)

        async def drop_when_caller_leaves() -> None:
            while (await receive())["type"] != "http.disconnect":
                pass
            watcher.abandoned = True
            work.cancel()

        self._count(+1)
        watch = asyncio.create_task(drop_when_caller_leaves())
        try:
            outcome = await asyncio.wrap_future(work)
        except asyncio.CancelledError:
            if not watcher.abandoned:
                watcher.abandoned = True
                raise
            raise AbandonedError("the caller left before the work began") from None
        finally:
            watch.cancel()
            self._count(-1)
        if isinstance(outcome, FewbitError):
            raise outcome
        return outcome

    def _count(self, change: int) -> None:
        self._queued += change
        self._gauge.set(self._queued)


def _attempt(job: Job, body: bytes, watcher: Supervision) -> Response | FewbitError:
    """A refusal comes back as a copy, because its traceback holds the request's arrays."""
    try:
        return job(body, watcher)
    except FewbitError as error:
        return type(error)(str(error), error.field)


async def _next_message(receive: Receive) -> Message:
    message = await receive()
    if message["type"] == "http.disconnect":
        raise AbandonedError("the caller left during the upload")
    return message


class _PacedReply(Response):
    """A long reply, which counts against the buffers until it is read, or its time is up."""

    def __init__(self, reply: Response, admission: Admission) -> None:
        super().__init__(reply.body, reply.status_code, reply.headers)
        self._admission = admission

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        size = len(self.body)
        self._admission.buffered += size
        try:
            await send({"type": "http.response.start", "status": 200, "headers": self.raw_headers})
            async with asyncio.timeout(self._admission.settings.upload_timeout):
                for start in range(0, size, REPLY_PIECE_BYTES):
                    end = start + REPLY_PIECE_BYTES
                    piece = {"body": self.body[start:end], "more_body": end < size}
                    await send({"type": "http.response.body", **piece})
        except TimeoutError:
            pass  # the server closes a connection whose reply is left unfinished
        finally:
            self._admission.buffered -= size
