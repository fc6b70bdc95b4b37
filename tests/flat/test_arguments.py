"""Each argument of the flat receiver, at a point where ignoring it shows."""

from contextvars import Context

import numpy as np
import pytest

from fewbit_rx.errors import InvalidInputError, TooLargeError
from fewbit_rx.flat import refinement
from fewbit_rx.phy.adc import default_step, quantize
from fewbit_rx.phy.arrays import complex_normal, to_pairs
from fewbit_rx.runtime.backends import onnx
from fewbit_rx.runtime.inputs.conditions import Conditions
from fewbit_rx.runtime.slicing import Supervision, supervision
from support import ber, distance, llr_scale, nmse_db, receiver_of, refined, uplink

BACKENDS = pytest.mark.parametrize("backend", ["native", "onnx"])


def behind_steps(ratios, snr_db=10):
    """An uplink to k4-b3 whose ADC has each block's own multiple of gain control's step."""
    sent = uplink("k4-b3", snr_db, "16qam", len(ratios), antennas=12, symbols=150)
    pilot = np.broadcast_to(receiver_of("k4-b3").pilot().pilot, (len(ratios), 4, 20))
    analog = sent.h @ np.concatenate([pilot, sent.symbols], axis=2)
    analog += complex_normal(np.random.default_rng(1), *analog.shape) * 10 ** (-snr_db / 20)
    step = np.array(ratios) * default_step(3, 4, snr_db)
    codes = quantize(to_pairs(analog), 3, step[:, None, None, None])
    return sent, codes[:, :, :20], codes[:, :, 20:], step


@BACKENDS
@pytest.mark.parametrize("method", ["p-detnet", "fbm-detnet", "b-detnet"])
def test_detect_uses_each_blocks_step(backend, method):
    sent, _, y, step = behind_steps([0.6, 1.6] * 4)
    rx, options = receiver_of("k4-b3", backend=backend), {"modulation": "16qam", "method": method}
    stated, first, none = (
        ber(rx.detect(y, sent.h, snr_db=10, step=each, **options).bits, sent)
        for each in (step, step[0], None)
    )
    assert 0 < stated < 0.04
    # The default method measures the gain where the codes belie the step.
    assert max(first, none) < 1.5 * stated if method == "p-detnet" else min(first, none) > 0.08


@BACKENDS
@pytest.mark.parametrize("snr_db", [None, 10])
def test_receive_uses_each_blocks_step(backend, snr_db):
    sent, *samples, step = behind_steps([0.6, 1.6] * 4)
    rx = receiver_of("k4-b3", backend=backend)
    found = rx.receive(*samples, snr_db=snr_db, step=step, modulation="16qam", outputs="llr")
    assert nmse_db(found.h, sent) < -24
    assert np.mean(found.snr_db) == pytest.approx(10, abs=1.5)
    assert 0.7 < llr_scale(found.llr, sent.bits) < 1.4
    assert nmse_db(rx.receive(*samples, snr_db=snr_db, modulation="16qam").h, sent) > -10


@BACKENDS
def test_a_stated_channel_error_calibrates_each_blocks_llrs(backend):
    sent, error_var = uplink("k4-b3", 8, "16qam", 60, 16, 100), np.resize([0.0, 0.1], 60)
    noise = complex_normal(np.random.default_rng(1), *sent.h.shape)
    share = error_var[:, None, None]
    h = (1 - share) * sent.h + np.sqrt(share * (1 - share)) * noise
    rx = receiver_of("k4-b3", backend=backend)
    options = {"snr_db": 8, "modulation": "16qam", "outputs": "llr", "impairments": "none"}
    stated, default = (
        rx.detect(sent.y_data, h, h_error_var=v, **options).llr for v in (error_var, None)
    )
    for half in (np.s_[0::2], np.s_[1::2]):
        assert 0.7 < llr_scale(stated[half], sent.bits[half]) < 1.4
    assert llr_scale(default[1::2], sent.bits[1::2]) < 0.65


@BACKENDS
def test_the_refiners_scale_is_on_the_llrs(backend):
    rx, sent = receiver_of("k4-b1", backend=backend), uplink("k4-b1", -4, "16qam", 12, symbols=40)
    at = Conditions.read(1, 4, 12, -4, None)
    fit, soft = refined(rx, ("learned", rx.pilot().pilot), "16qam", sent, at, 2)
    options = {"snr_db": -4, "modulation": "16qam", "outputs": "llr,llr8", "impairments": "none"}
    found = rx.receive(sent.y_pilot, sent.y_data, **options)
    unscaled = soft.llr[:, 0, ::2]
    assert distance(found.llr[..., 0], unscaled * fit.llr_scale[:, None, None]) < 1e-4
    assert distance(found.llr[..., 0], unscaled) > 0.03
    assert np.array_equal(found.llr8, np.rint(4 * found.llr).clip(-127, 127))


def test_the_refiners_scale_is_on_later_symbols_too(monkeypatch):
    rx, sent, refine = receiver_of("k4-b1"), uplink(symbols=700), refinement.refine_fit
    options = {"outputs": "llr", "impairments": "none"}
    wanted = rx.receive(sent.y_pilot, sent.y_data, **options).llr

    def halved(*arguments):
        fit = refine(*arguments)
        return fit._replace(llr_scale=fit.llr_scale / 2)

    monkeypatch.setattr(refinement, "refine_fit", halved)
    assert np.allclose(rx.receive(sent.y_pilot, sent.y_data, **options).llr, wanted / 2)


def test_each_round_improves_the_channel():
    rx, sent = receiver_of("k8-b2"), uplink("k8-b2", 5, "16qam", 12, 24, 168)
    errors = [
        nmse_db(rx.receive(sent.y_pilot, sent.y_data, modulation="16qam", rounds=n).h, sent)
        for n in (0, 1, 2, 4)
    ]
    assert (np.diff(errors) < [-2, -0.5, -0.2]).all(), errors
    assert nmse_db(rx.receive(sent.y_pilot, sent.y_data, modulation="16qam").h, sent) == errors[2]


@pytest.mark.parametrize(
    ("model", "modulation", "shortest"),
    [("k4-b1", "qpsk", 16), ("k4-b1", "16qam", 24), ("k8-b2", "16qam", 24)],
)
def test_refinement_starts_at_its_shortest_block(model, modulation, shortest):
    def gain_db(symbols):
        sent = uplink(model, 5, modulation, 40, symbols=symbols)
        options = {"snr_db": 5, "modulation": modulation, "impairments": "none"}
        plain, refined = (
            receiver_of(model).receive(sent.y_pilot, sent.y_data, rounds=n, **options).h
            for n in (0, 2)
        )
        return nmse_db(plain, sent) - nmse_db(refined, sent)

    assert gain_db(shortest - 1) == 0
    assert gain_db(shortest) > 1


@pytest.mark.parametrize("call", ["estimate", "detect", "receive"])
def test_the_stated_snr_is_used(call):
    rx, sent = receiver_of("k4-b2"), uplink("k4-b2", -5, blocks=30, antennas=16, symbols=60)
    if call == "estimate":
        right, wrong = (nmse_db(rx.estimate(sent.y_pilot, snr_db=s).h, sent) for s in (-5, 15))
        assert right < wrong - 0.5
        return
    arrays = (sent.y_data, sent.h) if call == "detect" else (sent.y_pilot, sent.y_data)
    options = {"impairments": "none"} | ({"h_error_var": 0} if call == "detect" else {})
    right, wrong = (
        getattr(rx, call)(*arrays, snr_db=s, outputs="llr", **options).llr for s in (-5, 15)
    )
    assert 0.8 < llr_scale(right, sent.bits) < 1.3
    assert llr_scale(wrong, sent.bits) < 0.6


def test_receive_uses_the_named_pilot_and_the_llrs_sign():
    rx = receiver_of("k4-b2")
    sent = uplink("k4-b2", 0, antennas=8, symbols=100, pilot=rx.pilot("dft").pilot)
    plain, flipped = (
        rx.receive(sent.y_pilot, sent.y_data, pilot="dft", outputs="llr", llr_positive=bit).llr
        for bit in (0, 1)
    )
    assert 0 < ber(plain < 0, sent) < 0.08
    assert np.array_equal(flipped, -plain)


@pytest.mark.parametrize("error_var", [-20, 101])
def test_a_channel_error_in_db_is_refused(error_var):
    sent = uplink()
    with pytest.raises(InvalidInputError, match="not dB"):
        receiver_of("k4-b1").detect(sent.y_data, sent.h, snr_db=10, h_error_var=error_var)


def test_an_own_pilots_estimate_takes_the_stated_snr_over_the_one_it_sees():
    pilot = complex_normal(np.random.default_rng(0), 4, 24)
    sent, rx = uplink("k4-b3", 20, pilot=pilot), receiver_of("k4-b3")
    step = default_step(3, 4, 20)
    found = rx.estimate(sent.y_pilot, snr_db=0, pilot=pilot, step=step)
    linear = np.trace(np.linalg.inv(np.eye(4) + pilot @ pilot.conj().T)).real / 4
    assert found.h_error_var == pytest.approx(linear, rel=0.25)


def test_blocks_at_gain_control_and_away_from_it_may_share_a_call():
    _, y, _, step = behind_steps([1, 1.7, 1, 0.6])
    rx = receiver_of("k4-b3")
    found = rx.estimate(y, snr_db=10, step=step)
    for block, own in enumerate(step):
        alone = rx.estimate(y[block], snr_db=10, step=own)
        assert distance(found.h[block], alone.h) < 1e-5
        assert found.h_error_var[block] == pytest.approx(alone.h_error_var)
    assert isinstance(rx.estimate(y, snr_db=10, step=step[1]).h_error_var, float)


@pytest.mark.parametrize(("rounds", "passes"), [(0, 1), (2, 4)])
def test_work_is_counted_in_real_samples_and_passes(rounds, passes):
    sent, work = uplink("k4-b2", antennas=8), passes * 3 * 2 * 8 * (20 + 12 + 4 * 4)

    def within(limit):
        supervision.set(watcher := Supervision(limit, 1 << 20))
        receiver_of("k4-b2").receive(sent.y_pilot, sent.y_data, rounds=rounds)
        return watcher

    watcher = Context().run(within, work)
    assert (watcher.vectors, watcher.samples) == (3 * 32, 3 * 32 * 16)
    with pytest.raises(TooLargeError):
        Context().run(within, work - 1)


@pytest.mark.parametrize("values", [50, 500, 5000])
def test_samples_are_decoded_whole_in_pieces_of_any_size(monkeypatch, values):
    monkeypatch.setattr("fewbit_rx.runtime.inputs.samples.CHUNK_VALUES", values)
    sent, _, codes, step = behind_steps([0.6, 1.6, 1])
    rx, options = receiver_of("k4-b3"), {"snr_db": 10, "step": step, "outputs": "llr"}
    y = (codes - 3.5) * step[:, None, None, None]
    found = rx.detect(y, sent.h, encoding="levels", **options)
    assert np.array_equal(found.llr, rx.detect(codes, sent.h, **options).llr)
    y = codes.astype(float)
    y[-1, -1, -1, -1] += 0.01
    with pytest.raises(InvalidInputError, match="fractional values"):
        rx.detect(y, sent.h, **options)


def test_b_detnet_takes_every_users_channel_error_for_noise(monkeypatch):
    sent, noises, plain = uplink("k4-b2"), [], onnx.b_detnet_weights
    monkeypatch.setattr(onnx, "b_detnet_weights", lambda *a: noises.extend(a[1]) or plain(*a))
    receiver_of("k4-b2").detect(sent.y_data, sent.h, snr_db=10, h_error_var=0.25, method="b-detnet")
    assert noises == pytest.approx([0.1 + 4 * 0.25] * 3)
