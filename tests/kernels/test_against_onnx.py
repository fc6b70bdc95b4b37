"""Every kernel, in every instruction set that this machine has, against its ONNX graph."""

from functools import cache

import numpy as np
import pytest

from fewbit_rx import Receiver, pack_codes
from fewbit_rx.phy.adc import default_step
from fewbit_rx.phy.arrays import complex_normal
from fewbit_rx.runtime.backends.interface import Observed
from fewbit_rx.runtime.inputs.codes import Codes
from fewbit_rx.runtime.inputs.conditions import Conditions
from fewbit_rx.runtime.model import Model
from fewbit_rx.sim.flat import transmit
from support import ROOT, distance, refined

# The likelihood is in 16-bit fixed point, and the rest in float32.
FIXED, FLOAT = 0.01, 0.001
MODELS = ("k4-b1", "k8-b2", "k16-b3", "k8-b4")
# Antennas and times on both sides of a vector, a tile, a chunk of rows and a stretch.
SIZES = [(37, 1), (33, 15), (47, 17), (64, 64), (71, 197)]
SNR_DB = np.array([-8.0, 3.0, 12.0])


@cache
def load(model, instruction_set):
    backend = "native" if instruction_set else "onnx"
    folder = ROOT / "models" / model
    receiver = Receiver(Model(folder, backend=backend, instruction_set=instruction_set))
    assert (receiver.backend, receiver.instruction_set) == (backend, instruction_set)
    return receiver


def both(model, instruction_set, call):
    return call(load(model, instruction_set)), call(load(model, None))


def send(model, antennas, times, modulation="qpsk", pilot=None, h=None, snr_db=SNR_DB):
    rx, rng = load(model, None), np.random.default_rng([antennas, times])
    pilot = rx.pilot().pilot if pilot is None else pilot
    h = complex_normal(rng, len(snr_db), antennas, len(pilot)) if h is None else h
    link = {"adc_bits": rx.bits, "snr_db": snr_db, "modulation": modulation}
    return transmit(rng, h, pilot, data_symbols=times, **link)


def own_pilot(users, length):
    return complex_normal(np.random.default_rng(length), users, length)


def assert_blocks_close(found, wanted, tolerance):
    assert max(map(distance, found, wanted)) < tolerance


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("modulation", ["qpsk", "16qam", "64qam"])
def test_p_detnet(instruction_set, model, modulation):
    most = load(model, None).users
    for (antennas, times), users in zip(SIZES, (most, 1, most - 1, 2, most), strict=True):
        sent = send(model, antennas, times, modulation, own_pilot(users, users))
        options = {"snr_db": SNR_DB, "modulation": modulation, "h_error_var": [0.3, 0.05, 0]}
        options["impairments"] = "none"
        found, wanted = both(
            model,
            instruction_set,
            lambda rx, s=sent, o=options: rx.detect(s.y_data, s.h, outputs="symbols,llr", **o),
        )
        assert_blocks_close(found.llr, wanted.llr, FIXED)
        assert_blocks_close(found.symbols, wanted.symbols, 2 * FIXED)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("modulation", ["qpsk", "16qam"])
def test_fbm_detnet(instruction_set, model, modulation):
    most = load(model, None).users
    for (antennas, times), users in zip(SIZES, (most, 1, most - 1, 2, most), strict=True):
        sent = send(model, antennas + 2 * most, times, modulation, own_pilot(users, users))
        options = {"snr_db": SNR_DB, "modulation": modulation, "method": "fbm-detnet"}
        found, wanted = both(
            model, instruction_set, lambda rx, s=sent, o=options: rx.detect(s.y_data, s.h, **o)
        )
        assert_blocks_close(found.symbols, wanted.symbols, 2 * FIXED)
        assert np.sum(found.bits != wanted.bits) <= 1 + 0.003 * found.bits.size


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("kind", ["learned", "dft"])
def test_fbm_cenet(instruction_set, model, kind):
    snr_db = np.array([-20, -8, 3, 12, 30])
    for antennas in (17, 32, 71):
        sent = send(model, antennas, 1, pilot=load(model, None).pilot(kind).pilot, snr_db=snr_db)
        found, wanted = both(
            model,
            instruction_set,
            lambda rx, s=sent: rx.estimate(s.y_pilot, snr_db=snr_db, pilot=kind),
        )
        assert_blocks_close(found.h, wanted.h, FIXED / 2)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("users", "length", "antennas"), [(1, 1, 5), (3, 7, 33), (4, 301, 70)])
def test_ep_and_snr_estimators(instruction_set, model, users, length, antennas):
    pilot = own_pilot(users, length)
    y = send(model, antennas, 1, pilot=pilot).y_pilot
    step = default_step(load(model, None).bits, users, SNR_DB) * [1, 0.7, 1.3]
    found, wanted = both(
        model, instruction_set, lambda rx: rx.estimate(y, snr_db=SNR_DB, pilot=pilot, step=step)
    )
    assert_blocks_close(found.h, wanted.h, FLOAT)
    # One bit's curvature is good to 2e-4, which shows where few samples have any: 0.01 dB here.
    assert_blocks_close(found.h_error_var, wanted.h_error_var, 3 * FLOAT)
    for stated in (None, step):
        found, wanted = both(
            model,
            instruction_set,
            lambda rx, s=stated: rx.receive(y, y, pilot=pilot, step=s, rounds=0),
        )
        assert np.allclose(found.snr_db, wanted.snr_db, atol=0.02)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("users", "antennas", "times"), [(0, 47, 61), (3, 33, 17), (1, 9, 35), (2, 70, 531)]
)
def test_refiner(instruction_set, model, users, antennas, times):
    pilot = own_pilot(users, 11) if users else load(model, None).pilot().pilot
    sent = send(model, antennas, times, "16qam", pilot)
    options = {"snr_db": SNR_DB, "modulation": "16qam", "pilot": pilot, "outputs": "llr"}
    options |= {"impairments": "none"}
    found, wanted = both(
        model, instruction_set, lambda rx: rx.receive(sent.y_pilot, sent.y_data, **options)
    )
    assert_blocks_close(found.h, wanted.h, FIXED)
    assert_blocks_close(found.llr, wanted.llr, 2 * FIXED)
    unrefined = load(model, None).receive(sent.y_pilot, sent.y_data, rounds=0, **options)
    assert distance(unrefined.h, wanted.h) > 3 * FIXED


@pytest.mark.parametrize("users", [17, 31, 32])
def test_up_to_32_users(instruction_set, users):
    """Only the Receiver holds a model to its own count: these weights take any."""
    pilot = own_pilot(users, 67)
    sent = send("k16-b3", 131, 49, "16qam", pilot)
    at = Conditions.read(3, users, 3, SNR_DB, None)

    def run(rx):
        fit, soft = refined(rx, (None, pilot), "16qam", sent, at, 1)
        paper = rx.model.backend.detector("fbm-detnet", "16qam", sent.h, at, fit.h_error_var)
        return *fit, *soft, paper.soft(Observed(Codes.of(sent.y_data, 3), at)).x

    for found, wanted in zip(*both("k16-b3", instruction_set, run), strict=True):
        assert distance(found, wanted) < 2 * FIXED


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("modulation", ["qpsk", "64qam"])
def test_degenerate_input(instruction_set, model, modulation):
    """A silent user, a dead antenna, twins, one direction for all, and saturated ADCs."""
    rx = load(model, None)
    h = complex_normal(np.random.default_rng(0), 6, 32, rx.users)
    h[0, :, 0], h[1, 0], h[2, :, 1], h[3] = 0, 0, h[2, :, 0], 1
    sent = send(model, 32, 50, modulation, h=h, snr_db=np.full(6, 20))
    for codes in (sent.y_pilot, sent.y_data):
        codes[4], codes[5] = 2**rx.bits - 1, (codes[5] >> rx.bits - 1) * (2**rx.bits - 1)
    for snr_db in (-300, -10, 10, 120, None):
        options = {"snr_db": snr_db, "modulation": modulation, "outputs": "symbols,llr"}
        adapted = load(model, instruction_set).receive(sent.y_pilot, sent.y_data, **options)
        assert np.isfinite(adapted.llr).all()
        assert abs(adapted.symbols).max() < 1.6
        calls = [
            lambda rx, o=options: rx.receive(sent.y_pilot, sent.y_data, impairments="none", **o)
        ]
        if snr_db is not None:
            calls.append(
                lambda rx, o=options: rx.detect(
                    sent.y_data, h, h_error_var=0, impairments="none", **o
                )
            )
        for call in calls:
            found, wanted = both(model, instruction_set, call)
            assert np.isfinite(found.llr).all()
            assert abs(found.symbols).max() < 1.6
            # At high SNR these blocks have no one answer, and roundings choose among the ties.
            ties = snr_db in (120, None)
            assert distance(found.llr[:2], wanted.llr[:2]) < (10 if ties else 2) * FIXED
            assert ties or distance(found.llr[4:], wanted.llr[4:]) < 15 * FIXED


@pytest.mark.parametrize("model", ["k4-b1", "k8-b4"])
@pytest.mark.parametrize(("gain", "step_ratio"), [(0.04, 1), (25, 1), (0.002, 0.002), (500, 900)])
def test_fixed_point_follows_the_scale_of_the_channel(instruction_set, model, gain, step_ratio):
    sent, rx = send(model, 40, 20), load(model, None)
    step = step_ratio * default_step(rx.bits, rx.users, SNR_DB)
    options = {"snr_db": SNR_DB, "step": step, "outputs": "llr", "impairments": "none"}
    found, wanted = both(
        model, instruction_set, lambda rx: rx.detect(sent.y_data, gain * sent.h, **options)
    )
    # The last case is 54 dB above the usual SNR, where 16 bits begin to show.
    assert distance(found.llr, wanted.llr) < (10 if gain > 100 else 5) * FIXED


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("modulation", ["qpsk", "16qam", "64qam"])
@pytest.mark.parametrize("times", [1, 15, 17, 197, 517])
def test_codes_in_and_bits_out(instruction_set, model, modulation, times):
    rx, sent = load(model, instruction_set), send(model, 19, times, modulation)
    options = {"snr_db": SNR_DB, "modulation": modulation, "llr_positive": 1, "rounds": 1}
    plain = rx.receive(sent.y_pilot, sent.y_data, outputs="bits,llr", **options)
    packed = (pack_codes(y, rx.bits) for y in (sent.y_pilot, sent.y_data))
    compact = rx.receive(
        *packed, encoding="packed", times=times, outputs="packed_bits,llr8", **options
    )
    assert np.array_equal(plain.bits, plain.llr > 0)
    assert np.array_equal(compact.h, plain.h)
    assert np.array_equal(compact.packed_bits, np.packbits(plain.bits.reshape(3, rx.users, -1), 2))
    # A fused multiply-add rounds once, so an exact half may go either way.
    assert abs(compact.llr8 - (4 * plain.llr).clip(-127, 127)).max() < 0.5001


@pytest.mark.parametrize(
    "rearrange",
    [
        np.asfortranarray,
        lambda a: a[::-1, ::-1].copy()[::-1, ::-1],
        lambda a: np.repeat(a, 2, axis=1)[:, ::2],
        lambda a: np.repeat(a, 2, axis=2)[:, :, ::2],
        lambda a: np.repeat(a, 2, axis=-1)[..., ::2],
        lambda a: np.concatenate([a, a], axis=2)[:, :, a.shape[2] :],
        lambda a: np.frombuffer(b"." + a.tobytes(), a.dtype, offset=1).reshape(a.shape),
    ],
)
def test_any_layout_in_memory(instruction_set, rearrange):
    rx, sent = load("k8-b2", instruction_set), send("k8-b2", 19, 18)
    options = {"snr_db": SNR_DB, "outputs": "llr"}
    wanted = rx.detect(sent.y_data, sent.h, **options).llr
    for y, encoding in ((sent.y_data, "offset"), (pack_codes(sent.y_data, 2), "packed")):
        found = rx.detect(rearrange(y), rearrange(sent.h), encoding=encoding, **options)
        assert np.array_equal(found.llr, wanted)


def test_a_symbol_time_is_not_touched_by_its_neighbours(instruction_set):
    rx, sent = load("k8-b2", instruction_set), send("k8-b2", 33, 100, "16qam")
    options = {"snr_db": SNR_DB, "modulation": "16qam", "outputs": "llr"}
    whole = rx.detect(sent.y_data, sent.h, **options).llr
    assert np.array_equal(
        rx.detect(sent.y_data[:, :, 77:], sent.h, **options).llr, whole[:, :, 77:]
    )


@pytest.mark.parametrize("model", ["k4-b1", "k8-b2", "k8-b4"])
@pytest.mark.parametrize(("antennas", "times"), [*SIZES, (20, 35), (20, 66)])
def test_the_survey_and_the_codes_power(instruction_set, model, antennas, times):
    users = 1 + times % 4
    sent = send(model, antennas, times, "16qam", own_pilot(users, users))
    rng, rx = np.random.default_rng(0), load(model, None)
    at = Conditions.read(rx.bits, users, 3, SNR_DB, None)
    data = Observed(Codes.of(sent.y_data, rx.bits), at)
    h, error_var = sent.h + 0.1 * complex_normal(rng, *sent.h.shape), np.full(3, 0.01, "f4")
    soft = rx.model.backend.detector("p-detnet", "16qam", h, at, error_var).soft(data)

    def run(rx):
        survey = rx.model.backend.survey(data, h, soft, error_var)
        squares = rx.model.backend.mean_squares(data.codes)
        return *survey.alarms.T + 0.01, survey.sinr, survey.cfo, squares

    for found, wanted in zip(*both(model, instruction_set, run), strict=True):
        assert distance(found, wanted) < 5 * FLOAT


@pytest.mark.parametrize("model", ["k4-b1", "k8-b2", "k16-b3"])
@pytest.mark.parametrize(("antennas", "times"), [(37, 17), (71, 100)])
def test_every_network_behind_thresholds(instruction_set, model, antennas, times):
    rx, rng = load(model, None), np.random.default_rng(0)
    thresholds = np.sort(rng.normal(0, rx.users**0.5 / 2, (antennas, 2, 2**rx.bits - 1)))
    thresholds[0, 0, -1] = np.inf
    link = {"snr_db": SNR_DB, "modulation": "16qam", "thresholds": thresholds}
    h = complex_normal(rng, 3, antennas, rx.users)
    sent = transmit(rng, h, rx.pilot().pilot, adc_bits=rx.bits, data_symbols=times, **link)
    options = {**link, "outputs": "llr,sinr_db", "impairments": "none"}
    found, wanted = both(
        model, instruction_set, lambda rx: rx.receive(sent.y_pilot, sent.y_data, **options)
    )
    for name in ("h", "llr", "sinr_db"):
        assert_blocks_close(getattr(found, name), getattr(wanted, name), 3 * FIXED)


@pytest.mark.parametrize(("snr_db", "step_ratio"), [(30, 1), (20, 0.25)])
def test_the_second_opinion(instruction_set, snr_db, step_ratio):
    rng, step = np.random.default_rng(0), step_ratio * default_step(4, 8, snr_db)
    link = {"snr_db": snr_db, "modulation": "64qam", "thresholds": step * np.arange(-7, 8)}
    sent = transmit(
        rng, complex_normal(rng, 3, 13, 8), own_pilot(8, 8), adc_bits=4, data_symbols=37, **link
    )
    options = {**link, "h_error_var": 0, "outputs": "llr", "impairments": "none"}
    found, wanted = both(
        "k8-b4", instruction_set, lambda rx: rx.detect(sent.y_data, sent.h, **options)
    )
    # A vector at the edge of being unsure may get it on one back end alone.
    assert np.mean(abs(found.llr - wanted.llr) < 0.1 + 5 * FIXED * abs(wanted.llr)) > 0.95
