"""The kernels for ADCs that are not ideal, against their graphs and NumPy twins."""

import numpy as np
import pytest

from fewbit_rx import Receiver, kernels, pack_codes
from fewbit_rx.phy.adc import default_step
from fewbit_rx.phy.arrays import complex_normal, pairs_to_rows
from fewbit_rx.phy.full_ep import full_ep
from fewbit_rx.phy.packing import CODE_WIDTH
from fewbit_rx.phy.pilots import pilot_matrix
from fewbit_rx.phy.statistics.repeats import has_long_run
from fewbit_rx.phy.thresholds import bounds_at, uniform_thresholds
from fewbit_rx.runtime.backends.native import kernel_full_ep
from fewbit_rx.runtime.model import Model
from fewbit_rx.sim.flat import digitize
from support import ROOT, distance, receiver_of, uplink

SNR_DB = np.array([-5.0, 6.0, 14.0])


@pytest.mark.parametrize("modulation", ["qpsk", "16qam", "64qam"])
@pytest.mark.parametrize(("model", "antennas", "times"), [("k4-b2", 33, 21), ("k8-b4", 47, 70)])
def test_p_detnet_and_the_refiner_at_any_gain(instruction_set, modulation, model, antennas, times):
    native = Receiver(Model(ROOT / "models" / model, instruction_set=instruction_set))
    step = default_step(native.bits, native.users, SNR_DB) * [3.5, 0.3, 0.6]
    thresholds = uniform_thresholds(native.bits, step)
    sent = uplink(model, SNR_DB, modulation, 3, antennas, times, thresholds=thresholds)
    options = {"snr_db": SNR_DB, "step": step, "modulation": modulation, "outputs": "llr"}
    both = (native, receiver_of(model, backend="onnx"))
    found, wanted = (rx.detect(sent.y_data, sent.h, **options).llr for rx in both)
    assert max(map(distance, found, wanted)) < 0.02
    options |= {"rounds": 1, "impairments": "none"}
    found, wanted = (rx.receive(sent.y_pilot, sent.y_data, **options).h for rx in both)
    assert max(map(distance, found, wanted)) < 0.01


@pytest.mark.parametrize("learn_noise", [False, True])
@pytest.mark.parametrize(("users", "length", "antennas"), [(1, 3, 1), (3, 13, 17), (9, 40, 35)])
def test_full_ep(instruction_set, learn_noise, users, length, antennas):
    rng = np.random.default_rng(users)
    pilot, h = complex_normal(rng, users, length), complex_normal(rng, 3, antennas, users)
    thresholds = np.sort(rng.standard_normal((1, antennas, 2, 3), np.float32))
    thresholds[:, 1::2, :, 2] = np.inf
    codes = digitize(rng, h @ pilot, users, 2, SNR_DB, thresholds)
    bounds = [pairs_to_rows(q).reshape(3, antennas, -1) for q in bounds_at(codes, thresholds)]
    given = (pilot_matrix(pilot), *bounds, np.float32([2, 0.3, 0.05]), learn_noise)
    found, wanted = kernel_full_ep(kernels.load(instruction_set), *given), full_ep(*given)
    assert max(map(distance, found, wanted)) < 2e-3


@pytest.mark.parametrize(("bits", "packed"), [(1, True), (2, True), (3, True), (2, False)])
@pytest.mark.parametrize(("antennas", "times"), [(1, 6), (3, 7), (9, 23)])
def test_long_runs(instruction_set, bits, packed, antennas, times):
    code, rng = kernels.load(instruction_set), np.random.default_rng(times)
    codes = rng.integers(2**bits, size=(400, antennas, times, 2), dtype=np.uint8)
    for block in codes:  # runs around the limit, some of them broken on a single antenna
        start, length = rng.integers(times - 4), rng.integers(4, 8)
        block[:, start : start + length] = block[:, start : start + 1]
        block[rng.integers(antennas), rng.integers(times), rng.integers(2)] ^= rng.random() < 0.4
    rows = pack_codes(codes, bits) if packed else codes.reshape(400, antennas, -1)
    found, wanted = np.empty(400, np.uint8), has_long_run(codes)
    count = code.long_runs(code.Codes(rows, times, bits, CODE_WIDTH[bits] if packed else 8), found)
    assert np.array_equal(found, wanted)
    assert 0 < count == wanted.sum() < 400
