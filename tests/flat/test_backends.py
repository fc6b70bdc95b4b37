"""Choosing a back end, and the one path from a call to it."""

import threading
from collections import Counter

import numpy as np
import pytest

from fewbit_rx import Client, Receiver, kernels
from fewbit_rx.errors import AbandonedError, SetupError
from fewbit_rx.runtime import slicing
from fewbit_rx.runtime.backends import interface
from fewbit_rx.serving.local import local_server
from support import SHIPPED, ber, cli, log_entries, receiver_of, uplink

LONG = uplink("k4-b2", 0, blocks=1, symbols=9000)


class Watched:
    """Counts a back end's calls, and calls `on_span` before each later span is detected."""

    def __init__(self, backend, on_span=lambda: None):
        self.backend, self.on_span, self.calls = backend, on_span, Counter()

    def __getattr__(self, name):
        return getattr(self.backend, name)

    def detector(self, *arguments):
        self.calls["detector"] += 1
        inner, watched = self.backend.detector(*arguments), self

        class Detector:
            soft = inner.soft

            def write(self, data, out, blocks, times, *arguments, **options):
                if times.start:
                    watched.on_span()
                    watched.calls["span"] += 1
                return inner.write(data, out, blocks, times, *arguments, **options)

        return Detector()


def watched(backend, threads=1, **options):
    rx = Receiver.load("k4-b2", backend=backend, threads=threads)
    rx.model.backend = Watched(rx.model.backend, **options)
    return rx, rx.model.backend.calls


def test_the_listing_and_the_log_name_the_back_end(server):
    fastest = kernels.instruction_sets()[0]
    with local_server(backend="onnx") as slow:
        for running, wanted in ((server, ("native", fastest)), (slow, ("onnx", None))):
            with Client(running.url) as client:
                entries = list(client.models().values())
            entries += [e for e in log_entries(running) if e["message"] == "model loaded"]
            assert [(e["backend"], e["instruction_set"]) for e in entries] == [wanted] * 2 * len(
                SHIPPED
            )
        assert all(entry["level"] == "info" for entry in log_entries(slow))


def test_the_variable_sets_the_default_and_the_argument_wins(monkeypatch):
    monkeypatch.setenv("FEWBIT_BACKEND", "onnx")
    assert (Receiver.load().backend, Receiver.load(backend="auto").backend) == ("onnx", "native")
    with pytest.raises(SetupError, match="'fast'; expected one of auto, native, onnx"):
        Receiver.load(backend="fast")
    assert "FEWBIT_BACKEND" in cli("serve", "--backend=fast", status=1).stderr


def test_another_provider_means_onnx():
    provider = "AzureExecutionProvider"  # the only other one in the CPU's wheel
    with pytest.raises(SetupError, match="kernels run on the CPU"):
        Receiver.load(provider=provider, backend="native")
    assert Receiver.load(provider=provider).backend == "onnx"


@pytest.mark.parametrize("backend", ["native", "onnx"])
def test_a_blocks_matrix_work_is_done_once_however_long_it_is(backend):
    rx, calls = watched(backend)
    assert ber(rx.detect(LONG.y_data, LONG.h, snr_db=0).bits, LONG) < 0.001
    assert calls["detector"] == 1 < calls["span"]
    calls.clear()
    assert ber(rx.receive(LONG.y_pilot, LONG.y_data, rounds=2).bits, LONG) < 0.001
    assert calls["detector"] == 4  # two rounds, the times that they fitted, and all later ones


def test_onnx_decodes_the_data_once_for_all_rounds(monkeypatch):
    lengths, decode = [], interface.sample_bounds
    monkeypatch.setattr(
        interface, "sample_bounds", lambda y, *rest: lengths.append(y.shape[2]) or decode(y, *rest)
    )
    receiver_of("k4-b2", backend="onnx").receive(LONG.y_pilot, LONG.y_data[:, :, :99], snr_db=0)
    assert lengths.count(99) == 1


@pytest.mark.parametrize("backend", ["native", "onnx"])
def test_a_long_reception_can_be_cancelled(backend):
    watcher = slicing.Supervision()
    rx, calls = watched(backend, on_span=lambda: setattr(watcher, "abandoned", True))
    token = slicing.supervision.set(watcher)
    try:
        with pytest.raises(AbandonedError):
            rx.receive(LONG.y_pilot, LONG.y_data)
    finally:
        slicing.supervision.reset(token)
    assert calls["span"] == 1


@pytest.mark.parametrize("backend", ["native", "onnx"])
def test_a_long_reception_is_shared_between_threads(backend):
    names, met = set(), threading.Event()

    def wait_for_the_other():
        names.add(threading.current_thread().name)
        if len(names) == 2:
            met.set()
        assert met.wait(30)

    rx, _ = watched(backend, threads=2, on_span=wait_for_the_other)
    found, wanted = (
        each.receive(LONG.y_pilot, LONG.y_data, outputs="llr").llr
        for each in (rx, receiver_of("k4-b2", backend=backend))
    )
    assert np.array_equal(found, wanted)


def test_a_helpers_failure_reaches_the_caller():
    started, caller = threading.Event(), threading.current_thread()

    def work(_):
        if threading.current_thread() is caller:
            started.wait(30)
            return
        started.set()
        raise MemoryError

    with pytest.raises(MemoryError):
        slicing.Runner(2).run(work, range(2))
