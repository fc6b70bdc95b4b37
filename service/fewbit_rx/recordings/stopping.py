"""Ending a long run early, so that what is finished can still be written."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

import numpy as np

from fewbit_rx.errors import FewbitError, Interrupted
from fewbit_rx.recordings.result_file import ResultFile

SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]


class Stop:
    """Why a run ended early, if it did."""

    def __init__(self) -> None:
        self.cause: BaseException | None = None
        self._is_deferred, self._pending = False, 0

    @contextmanager
    def on_signals(self) -> Iterator[None]:
        """Ctrl-C, SIGTERM and SIGHUP raise Interrupted. One that `nohup` ignores stays ignored."""
        is_main = threading.current_thread() is threading.main_thread()
        handled = [n for n in SIGNALS if is_main and signal.getsignal(n) != signal.SIG_IGN]
        before = {number: signal.signal(number, self._handle) for number in handled}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)

    @contextmanager
    def catching(self) -> Iterator[None]:
        """Keep what ends this block as `cause`. From then on, signals let the writing finish."""
        try:
            yield
        except (Interrupted, FewbitError, OSError) as error:
            self.cause = error
        finally:
            self._is_deferred = True

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """A signal takes effect after this block, so that no result is left half written."""
        self._is_deferred = True
        yield
        self._is_deferred = False
        if self._pending:
            raise Interrupted(self._pending)

    def commit(self, result: ResultFile, reached: int) -> None:
        """The file itself says so if it is only a part, in `stopped_at`."""
        if self.cause:
            result.add("stopped_at", np.array(reached))
        result.commit()

    def finish(self, extent: str) -> None:
        """Raise the cause, if there is one, with a word on what was written."""
        if self.cause:
            self.cause.add_note(extent)
            raise self.cause

    def _handle(self, number: int, _: FrameType | None) -> None:
        self._pending = number
        if not self._is_deferred:
            self._is_deferred = True
            raise Interrupted(number)
