"""The tracking loop's kernel and the test for stillness, against their NumPy twins."""

from functools import cache

import numpy as np
import pytest

from fewbit_rx import Receiver
from fewbit_rx.flat.tracking.reference import loop
from fewbit_rx.phy.arrays import from_rows
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.phy.equalize import Equalized
from fewbit_rx.phy.statistics.stillness import stillness
from fewbit_rx.runtime.backends.native import held_codes
from fewbit_rx.runtime.inputs.codes import Codes
from fewbit_rx.runtime.inputs.conditions import Conditions
from fewbit_rx.runtime.model import Model
from support import ROOT, distance, troubled

# The model, SNR, modulation, antennas and times; and the troubles.
SCENES = {
    "offsets": (("k4-b2", 8, "16qam", 33, 70), {"cfo": -0.01, "own_cfo": 0.001}),
    "phase noise": (("k4-b1", 3, "qpsk", 17, 49), {"phase_noise": 2, "own_phase_noise": 1}),
    "doppler": (("k8-b3", 12, "64qam", 64, 100), {"doppler": 0.001}),
    "sources": (("k4-b3", 8, "qpsk", 20, 64), {"dc_dbc": -6, "interferers_db": (5,)}),
    "silence": (("k16-b4", 5, "16qam", 47, 33), {"silent_users": 2, "cfo": 0.002}),
    "one symbol": (("k4-b2", 8, "qpsk", 5, 1), {}),
}
SCRAMBLED_SCENES = 40


@cache
def native(model, instruction_set):
    folder = ROOT / "models" / model
    return Receiver(Model(folder, backend="native", instruction_set=instruction_set))


@pytest.mark.parametrize("scene", SCENES)
def test_the_loop_from_a_pilot_and_from_a_channel(instruction_set, scene):
    (model, _, modulation, *_), troubles = SCENES[scene]
    rx, sent, calls = (
        native.__wrapped__(model, instruction_set),
        troubled(*SCENES[scene][0], 1, **troubles),
        [],
    )
    kernel = rx.tracker.track
    rx.tracker.track = lambda piece: calls.append((piece, kernel(piece))) or kernel(piece)
    rx.receive(sent.y_pilot, sent.y_data, modulation=modulation, carrier_offset=1e-4)
    h = rx.estimate(sent.y_pilot, carrier_offset=1e-4).h
    rx.detect(sent.y_data, h, modulation=modulation, carrier_offset=1e-4)
    assert [piece.rounds for piece, _ in calls] == [2, 2, 0, 2]
    for piece, found in calls:
        wanted = loop.track(piece)
        for name in found._fields if piece.rounds else ["by_block"]:
            assert distance(getattr(found, name), getattr(wanted, name)) < 0.01, name


@pytest.mark.parametrize("scene", SCENES)
def test_stillness(instruction_set, scene):
    (model, snr_db, modulation, _, times), troubles = SCENES[scene]
    rx, sent = native(model, instruction_set), troubled(*SCENES[scene][0], 3, **troubles)
    at, error_var = Conditions.read(rx.bits, rx.users, 3, snr_db, None), np.full(3, 0.01, "f4")
    detector = rx.model.backend.detector("p-detnet", modulation, sent.h, at, error_var)
    rows = {
        name: np.empty((3, 2 * rx.users, times), "f4")
        for name in ("x", "x_var", "values", "linear")
    }
    noise, found = np.empty((3, rx.users, times), "f4"), np.empty((3, 1 + rx.users), "f4")
    codes = held_codes(detector.kernels, Codes.of(sent.y_data, rx.bits))
    detector.prepared.detect(codes, 0, times, **rows, value_var=noise, stillness=found)
    variance = rows["x_var"][:, ::2] + rows["x_var"][:, 1::2]
    seen = Equalized(from_rows(rows["values"]), noise, from_rows(rows["x"]), variance)
    wanted = stillness(seen, CONSTELLATIONS[modulation], from_rows(rows["linear"]))
    assert np.allclose(found, wanted.figures, rtol=0.01)


def test_any_troubles_give_finite_results(instruction_set):
    rng = np.random.default_rng(0)
    for _ in range(SCRAMBLED_SCENES):
        model, modulation = (
            f"k{rng.choice([4, 8])}-b{rng.integers(1, 5)}",
            rng.choice([*CONSTELLATIONS]),
        )
        sizes = {
            "cfo": 0.05,
            "own_cfo": 0.005,
            "phase_noise": 20,
            "doppler": 0.01,
            "gain_db": 20,
            "dc_dbc": -10,
        }
        troubles = {
            name: size * rng.random() ** 3 for name, size in sizes.items() if rng.random() < 0.4
        }
        troubles["interferers_db"] = rng.uniform(-5, 30, rng.integers(3))
        shape = rng.integers(8, 40), rng.integers(1, 100), 2
        sent = troubled(
            model,
            rng.uniform(-10, 40),
            modulation,
            *shape,
            silent_users=rng.integers(2),
            **troubles,
        )
        found = native(model, instruction_set).receive(
            sent.y_pilot,
            sent.y_data,
            modulation=modulation,
            rounds=8,
            carrier_offset=1e-5,
            outputs="llr,symbols,sinr_db,cfo",
        )
        for name in ("h", "llr", "symbols", "sinr_db", "cfo", "snr_db"):
            assert np.isfinite(getattr(found, name)).all(), (name, model, troubles)
