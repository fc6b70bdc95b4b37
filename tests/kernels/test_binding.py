"""What the binding refuses, and what it leaves as it found."""

import sys
import threading

import numpy as np
import pytest

from fewbit_rx import kernels
from fewbit_rx.errors import SetupError

B, N, K, T = 2, 5, 3, 8
ROWS = np.zeros((B, N, 2 * T), np.uint8)
H = np.ones((B, N, K), np.complex64)
ONES = np.ones(B, np.float32)


@pytest.fixture
def code(instruction_set):
    return kernels.load(instruction_set)


def network(code, layers=2):
    table = code.SnrTable(np.zeros((2, 1 + 2 * layers), np.float32), -10, 30)
    return code.FbmDetNet(2, 1, table)


def perceptron(code, ratios, factors, hidden=4):
    shapes = [
        (hidden, ratios),
        (hidden,),
        (hidden, hidden),
        (hidden,),
        (factors, hidden),
        (factors,),
    ]
    return code.Perceptron([np.zeros(shape, np.float32) for shape in shapes])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((ROWS, T + 1, 2, 8), "just the bytes"),
        ((ROWS, T, 2, 2), "just the bytes"),
        ((ROWS, 2**62, 2, 8), "just the bytes"),
        ((ROWS[:, :, ::2], T // 2, 2, 8), "contiguous"),
        ((ROWS[:, :0], T, 2, 8), "some codes"),
        ((ROWS, T, 5, 8), "from 1 to 4"),
        ((ROWS, T, 2, 1), "hold the bits"),
        ((ROWS, T, 2, 3), "1, 2, 4 or 8"),
    ],
)
def test_codes_that_do_not_fit_are_refused(code, arguments, words):
    with pytest.raises(ValueError, match=words):
        code.Codes(*arguments)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"bits": np.empty((B, K, T - 1, 2), np.uint8)}, ValueError, r"\[2, 3, 8, 2\]"),
        ({"packed_bits": np.empty((B, K, 1), np.uint8)}, ValueError, r"\[2, 3, 2\]"),
        ({"llr_scale": ONES[:1]}, ValueError, "llr_scale must have"),
        ({"llr": np.empty((B, K, T, 2))}, TypeError, "incompatible"),
        ({"symbols": np.empty((B, K, 2 * T), np.complex64)[..., ::2]}, TypeError, "incompatible"),
        ({"x": np.broadcast_to(np.float32(0), (B, 2 * K, T))}, TypeError, "incompatible"),
        ({"first": 4}, ValueError, "within the outputs"),
        ({"first": -4}, ValueError, "within the outputs"),
        ({"first": 2, "times": 10}, ValueError, "multiple of 4"),
        ({"codes": (ROWS[:1], T, 2, 8)}, ValueError, "blocks and antennas of h"),
        ({"codes": (ROWS, T, 3, 8)}, ValueError, "network's bits"),
    ],
)
def test_a_detection_that_does_not_fit_is_refused(code, change, error, words):
    arguments = {"codes": (ROWS, T, 2, 8), "first": 0, "times": T, **change}
    arguments["codes"] = code.Codes(*arguments["codes"])
    with pytest.raises(error, match=words):
        network(code).prepare(H, ONES, ONES).detect(**arguments)


def test_channels_and_weights_that_do_not_fit_are_refused(code):
    with pytest.raises(ValueError, match="K must be 1 to 32"):
        network(code).prepare(np.ones((B, N, 33), np.complex64), ONES, ONES)
    with pytest.raises(ValueError, match=r"step must have shape \[2\]"):
        network(code).prepare(H, ONES, ONES[:1])
    with pytest.raises(ValueError, match="not aligned"):
        network(code).prepare(H, ONES, np.frombuffer(bytes(9), np.float32, offset=1))
    with pytest.raises(ValueError, match="32 hidden units"):
        perceptron(code, 9, 5, hidden=33)
    with pytest.raises(ValueError, match="does not fit its network"):
        code.Refiner([0.5], perceptron(code, 9, 4), perceptron(code, 9, 5))
    perceptrons = [perceptron(code, *sizes) for sizes in ((6, 2), (7, 12), (7, 1))]
    with pytest.raises(ValueError, match="stage does not exist"):
        code.PDetNet(1, 1, [1], [True], [0.5], [0.1], *perceptrons)


def test_any_byte_is_safe_and_the_callers_denormals_survive(code):
    rows = np.random.default_rng(0).integers(256, size=ROWS.shape, dtype=np.uint8)
    x = np.full((B, 2 * K, T), np.nan, np.float32)
    network(code).prepare(H, ONES, ONES).detect(code.Codes(rows, T, 2, 8), 0, T, x=x)
    assert abs(x).max() < 0.71
    assert (np.float32(1e-30) * np.float32(1e-10)).view(np.uint32) > 0


def test_kernels_release_the_gil(code):
    """With switching all but off, the other thread runs only if the kernel lets it."""
    detector, waiting, ran = network(code, 40).prepare(H, ONES, ONES), threading.Event(), []
    codes = code.Codes(np.zeros((B, N, 2000), np.uint8), 1000, 2, 8)
    thread = threading.Thread(target=lambda: ran.append(waiting.wait()))
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1000)
    try:
        thread.start()
        waiting.set()
        assert any(detector.detect(codes, 0, 1000) or ran for _ in range(5000))
    finally:
        sys.setswitchinterval(interval)
        thread.join()


def test_an_instruction_set_that_the_cpu_lacks_is_never_imported():
    assert kernels.instruction_sets()[0] == kernels.load().INSTRUCTION_SET
    with pytest.raises(SetupError, match="this CPU runs the kernels for"):
        kernels.load("altivec")
