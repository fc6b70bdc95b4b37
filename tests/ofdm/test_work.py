"""Any legal frame is either refused at once, or done in bounded work and memory.

Work is counted in floating-point operations, in the NumPy steps. The kernels do the same ones.
"""

import multiprocessing
import re
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from fewbit_rx import OfdmReceiver, work
from fewbit_rx.errors import AbandonedError, TooLargeError
from fewbit_rx.nr.rules import read_pusch
from fewbit_rx.ofdm import engine, symbols
from fewbit_rx.ofdm.bands import Band
from fewbit_rx.ofdm.inputs import read_frame, read_modulations
from fewbit_rx.ofdm.plan import plan_frame
from fewbit_rx.ofdm.reference import channel, equalizer, noise, pilots, sync
from fewbit_rx.phy import dequantize
from fewbit_rx.runtime.slicing import Supervision, supervision
from fewbit_rx.serving.settings import Settings
from wideband import lan, wideband

LIMITS = Settings()
FLOPS_A_UNIT = 500  # the default limit is then 1e11, a few seconds of one core
FLOPS_BETWEEN_LOOKS = 5e9


def cubic(matrices, *_, **__):
    return 30 * matrices.size * min(matrices.shape[-2:])


def transform(values, *_, **__):
    return 5 * values.size * np.log2(values.shape[-1])


FLOPS = {
    np.linalg: dict.fromkeys(("eigh", "svd", "solve", "qr", "slogdet"), cubic),
    np.fft: {"fft": transform, "ifft": transform},
}


def product(left, right):
    return 8 * left.size * right.shape[1]


def equalizing(plan, state, priors, iterations, layers, phasors, symbol, span):
    elements = len(layers) * (span.stop - span.start)
    return max(iterations, 1) * elements * (100 + 3 * len(layers) ** 2)


FLOPS |= {module: {"products": product} for module in (channel, noise, pilots, sync)}
FLOPS[equalizer] = {"products": product, "_propagate_symbol": equalizing}
FLOPS[dequantize] = {"dequantize": lambda codes, *_: 50 * codes.size}
FLOPS[Band] = {
    "project": lambda band, values, _: 4 * values[..., 0].size * band.basis.vectors.size,
    "expand": lambda band, values, *_: 4 * values.size * len(band.basis.ramp),
}


class Counting(Supervision):
    """Counts the operations in all, and the most between two looks for a caller that has left."""

    flops = at_last_look = longest = looks = 0
    leaves_after = np.inf

    @property
    def abandoned(self):
        self.longest = max(self.longest, self.flops - self.at_last_look)
        self.at_last_look, self.looks = self.flops, self.looks + 1
        return self.looks > self.leaves_after

    @abandoned.setter
    def abandoned(self, _):
        pass


@pytest.fixture
def watcher():
    found = Counting(LIMITS.max_work, max_frame_bytes=LIMITS.max_frame_bytes)
    token = supervision.set(found)
    yield found
    supervision.reset(token)


@pytest.fixture
def counted(watcher, monkeypatch):
    """A receiver that takes the dearest way through the engine, and counts."""
    receiver = OfdmReceiver.load(backend="onnx")

    def counting(run, cost):
        def counted(*values, **options):
            watcher.flops += cost(*values, **options)
            return run(*values, **options)

        return counted

    for owner, functions in FLOPS.items():
        for name, cost in functions.items():
            monkeypatch.setattr(owner, name, counting(getattr(owner, name), cost))
    monkeypatch.setattr(channel, "_shows", lambda *_: True)
    monkeypatch.setattr(pilots, "_shows", lambda plan, *_: np.ones(len(plan.layers), bool))
    monkeypatch.setattr(symbols, "FELT_ICI", -1)
    return receiver


def layout_of(rng, users, symbols, subcarriers, fft_size, prefix, scattered=False):
    bins = rng.permutation(fft_size)[:subcarriers] if scattered else np.arange(subcarriers)
    mask = np.ones((symbols, subcarriers), bool)
    mask[:: rng.integers(2, symbols + 1)] = False
    pilot = np.exp(7j * rng.random((users, *mask.shape), "f4")) * ~mask
    places = {"fft_size": fft_size, "cyclic_prefix": prefix, "subcarriers": bins - fft_size // 2}
    return places | {"pilot": pilot, "data_mask": mask}


def plan_of(layout):
    return plan_frame(read_frame(**layout), read_modulations("qpsk", len(layout["pilot"])))


def cost_of(plan, antennas):
    return work.frame_cost(plan, [layer.span for layer in plan.layers], antennas)


def interfered(rng, antennas, samples):
    """4-bit codes with two strong directions."""
    strong = rng.standard_normal((antennas, 2), "f4") @ rng.standard_normal((2, 2 * samples), "f4")
    codes = 2 * strong + 3 * rng.random(strong.shape, "f4") + 6
    return codes.clip(0, 15).astype("u1").reshape(antennas, samples, 2)


def random_frame(rng, least_work, most_work):
    def between(low, high):
        return int(np.exp(rng.uniform(np.log(low), np.log(high + 1))))

    while True:
        size, symbols, users = between(8, 32768), between(2, 1024), between(1, 32)
        antennas, subcarriers = min(1024, users * between(1, 100)), max(2, size // between(1, 8))
        if users * symbols * subcarriers < most_work / 50:
            shape = (users, symbols, subcarriers, size, size // between(1, 30))
            layout, rounds = layout_of(rng, *shape, rng.random() < 0.3), between(1, 9) - 1
            if least_work < cost_of(plan_of(layout), antennas).work(rounds) < most_work:
                return layout, antennas, rounds


@pytest.mark.parametrize(
    ("seed", "most_work"),
    [(seed, 1e7) for seed in range(12)]
    + [pytest.param(seed, LIMITS.max_work, marks=pytest.mark.slow) for seed in range(16, 19)],
)
def test_a_random_frame_stays_within_what_was_counted_for_it(counted, watcher, seed, most_work):
    rng = np.random.default_rng(seed)
    layout, antennas, rounds = random_frame(rng, most_work / 4, most_work)
    plan, watcher.max_frame_bytes = plan_of(layout), np.inf
    y = interfered(rng, antennas, plan.end)
    tracemalloc.start()
    counted.ofdm(y, adc_bits=4, modulation="256qam", rounds=rounds, outputs="sinr_db", **layout)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert not watcher.abandoned
    assert 0 < watcher.flops < FLOPS_A_UNIT * watcher.work
    assert watcher.longest < FLOPS_BETWEEN_LOOKS * most_work / LIMITS.max_work * 5
    assert peak < 1.25 * cost_of(plan, antennas).memory + 30e6  # the kept bases are the rest


def resident_bytes(field):
    return 1024 * int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1])


def growth_on_the_kernels(receiver, y, layout, results):
    before = resident_bytes("VmRSS")
    receiver.ofdm(y, adc_bits=4, modulation="256qam", rounds=1, outputs="sinr_db", **layout)
    results.put(resident_bytes("VmHWM") - before)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize(
    ("antennas", "shape"),
    [(1, (1, 200, 1500, 2048, 64)), (9, (9, 14, 6000, 8192, 64)), (64, (2, 60, 500, 1024, 64))],
)
def test_the_kernels_stay_within_the_memory_that_was_counted(antennas, shape):
    """tracemalloc does not see their arrays, so a child process measures its own growth."""
    rng, context = np.random.default_rng(0), multiprocessing.get_context("fork")
    plan, results = plan_of(layout := layout_of(rng, *shape)), context.SimpleQueue()
    job = (wideband(), interfered(rng, antennas, plan.end), layout, results)
    (child := context.Process(target=growth_on_the_kernels, args=job)).start()
    child.join()
    assert child.exitcode == 0
    assert results.get() < cost_of(plan, antennas).memory + 30e6  # the rest is code and bases


@pytest.mark.parametrize(
    ("blocks", "antennas", "shape", "words"),
    [
        (230, 9, (9, 2, 512, 512, 128), "send at most"),
        (1, 32, (16, 2, 32768, 32768, 32768), "frame of fewer"),
        (1, 64, (1, 340, 64, 4096, 0), "bytes of memory"),
        (1, 128, (32, 14, 600, 1024, 256), "with rounds="),
    ],
)
def test_too_much_is_refused_before_any_work(counted, watcher, blocks, antennas, shape, words):
    layout = layout_of(np.random.default_rng(0), *shape)
    plan = plan_of(layout)
    y = np.broadcast_to(np.uint8(1), (blocks, antennas, plan.end, 2))
    with pytest.raises(TooLargeError, match=words) as caught:
        counted.ofdm(y, adc_bits=1, **layout)
    assert watcher.flops == 0
    if advised := re.search(r"(at most |rounds=)(\d+)", str(caught.value)):
        number = int(advised[2])
        call = (number, None) if advised[1] == "at most " else (1, number)
        work.admit(Supervision(LIMITS.max_work), {cost_of(plan, antennas): call[0]}, call[1])
        more = (number + 1, None) if advised[1] == "at most " else (1, number + 1)
        with pytest.raises(TooLargeError):
            work.admit(Supervision(LIMITS.max_work), {cost_of(plan, antennas): more[0]}, more[1])


def test_the_kernels_look_for_the_caller_between_their_steps(watcher):
    sent, fields = lan()
    watcher.leaves_after = 25  # in the second round
    with pytest.raises(AbandonedError):
        wideband().ofdm(sent.y, rounds=3, **fields)


def test_a_caller_that_leaves_stops_the_frame_in_its_middle(counted, watcher, monkeypatch):
    sent, fields = lan()
    monkeypatch.setattr(engine, "SETTLED", 0)
    counted.ofdm(sent.y, **fields)
    whole, watcher.flops = watcher.flops, 0
    watcher.leaves_after, watcher.looks = watcher.looks // 2, 0
    with pytest.raises(AbandonedError):
        counted.ofdm(sent.y, **fields)
    assert 0 < watcher.flops < 0.7 * whole


def test_saturated_codes_are_counted_and_the_reply_is_limited(watcher):
    sent, fields = lan()
    wideband().ofdm(sent.y, **fields)
    assert (watcher.samples, watcher.saturated) == (sent.y.size, np.sum(sent.y % 3 == 0))
    watcher.max_reply_bytes = watcher.reply_bytes
    with pytest.raises(TooLargeError, match="the reply"):
        wideband().ofdm(sent.y, **fields)


def test_a_full_100_mhz_slot_fits_the_default_limits(watcher):
    cell = {"carrier_prbs": 273, "fft_size": 4096, "dmrs_ports": range(8), "dmrs_length": 2}
    plan = plan_frame(read_pusch(**cell).frame(), read_modulations("qpsk", 8))
    work.admit(watcher, {cost_of(plan, 64): 1}, None)
    assert LIMITS.max_work / 4 < watcher.work < LIMITS.max_work
