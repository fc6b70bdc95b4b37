"""Blocks that do not hold still, on both paths. No call is told the SNR or the trouble."""

import numpy as np
import pytest

from fewbit_rx import Client
from fewbit_rx.errors import InvalidInputError
from fewbit_rx.flat.tracking.following import Following
from fewbit_rx.flat.tracking.reference import sources
from fewbit_training import baselines
from support import ber, information, llr_scale, nmse_db, receiver_of, troubled, uplink

OUTPUTS = "bits,llr,sinr_db,cfo,present"
SURE = 10  # such an LLR claims one error in 22,000
SIXTEEN, ONE_BIT = ("k4-b2", 6, "16qam"), ("k4-b1", 0, "qpsk")
each_path = pytest.mark.parametrize("path", ["receive", "detect"])


def run(path, link, sent, rx=None, **options):
    rx, data = rx or receiver_of(link[0]), {"modulation": link[2], "outputs": OUTPUTS, **options}
    if path == "receive":
        return rx.receive(sent.y_pilot, sent.y_data, **data)
    return rx.detect(sent.y_data, rx.estimate(sent.y_pilot, **options).h, **data)


def assert_honest(llr, bits):
    margins = llr * (1.0 - 2 * bits)
    assert np.sum(margins < -SURE) <= max(1, 1e-3 * np.sum(abs(margins) > SURE))
    best = max(information(scale * llr, bits) for scale in (0, 0.1, 0.25, 0.5, 0.7, 1))
    assert information(llr, bits) > best - 0.03


@each_path
@pytest.mark.parametrize(
    ("link", "troubles"),
    [
        (SIXTEEN, {"cfo": -0.02}),
        (SIXTEEN, {"cfo": 2.5e-4}),
        (SIXTEEN, {"own_cfo": 0.0015}),
        (SIXTEEN, {"phase_noise": 1, "symbols": 1000}),
        (SIXTEEN, {"own_phase_noise": 0.7, "symbols": 500}),
        (SIXTEEN, {"doppler": 5e-4, "symbols": 2500, "blocks": 4}),
        (SIXTEEN, {"dc_dbc": -6}),
        (SIXTEEN, {"interferers_db": (0,), "interfering": (0.6, 1)}),
        (ONE_BIT, {"dc_dbc": -6, "blocks": 48}),
        (ONE_BIT, {"phase_noise": 1.5, "symbols": 1000, "blocks": 48}),
        (ONE_BIT, {"cfo": 0.015, "own_cfo": 0.001, "doppler": 0.001}),
        (("k16-b3", -1, "qpsk"), {"cfo": 0.02, "phase_noise": 0.5, "gain_db": 9}),
    ],
    ids=str,
)
def test_a_trouble_costs_little(path, link, troubles):
    sizes = {name: troubles[name] for name in troubles.keys() & {"symbols", "blocks", "gain_db"}}
    still, sent = (troubled(*link, **each) for each in (sizes, troubles))
    found = run(path, link, sent)
    assert ber(found.bits, sent) < 3 * ber(run(path, link, still).bits, still)
    assert_honest(found.llr, sent.bits)
    assert found.present.all()


@pytest.mark.parametrize("told", [{}, {"h_error_var": 0.05}], ids=str)
@pytest.mark.parametrize("link", [("k4-b4", 10, "qpsk"), ("k8-b3", 30, "qpsk")], ids=str)
@pytest.mark.parametrize(
    "troubles", [{"cfo": 0.015}, {"phase_noise": 20}, {"doppler": 0.005, "symbols": 400}], ids=str
)
def test_qpsk_behind_a_fine_adc_does_not_pass_for_still(link, troubles, told):
    """There P-DetNet pulls each symbol onto a point, wherever it lies."""
    rx, sent = receiver_of(link[0]), troubled(*link, **troubles)
    options = {"snr_db": link[1], "impairments": "none", **told}
    for y, h in zip(sent.y_data, sent.h_after_pilot, strict=True):
        assert rx.detect(y, h, **options).warnings


@pytest.mark.parametrize("link", [("k4-b4", 10, "qpsk"), ("k8-b3", 30, "qpsk")], ids=str)
def test_it_is_then_followed_at_a_stated_snr(link):
    rx, sent = receiver_of(link[0]), troubled(*link, cfo=0.015)
    found = rx.detect(sent.y_data, sent.h_after_pilot, snr_db=link[1], outputs="llr")
    assert information(found.llr, sent.bits) > 0.99


@pytest.mark.parametrize(
    ("link", "troubles", "least"),
    [
        (("k8-b2", 0, "16qam"), {"interferers_db": (8,)}, 0.65),
        (("k4-b3", 12, "qpsk"), {"interferers_db": (8,)}, 0.6),
        (("k8-b3", 12, "64qam"), {"dc_dbc": -6}, 0.85),
    ],
    ids=str,
)
def test_a_stated_snr_and_error_hide_no_other_signal(link, troubles, least):
    rx, sent = receiver_of(link[0]), troubled(*link, **troubles)
    found = rx.estimate(sent.y_pilot, snr_db=link[1])
    told = {"snr_db": link[1], "h_error_var": found.h_error_var, "modulation": link[2]}
    assert (
        information(rx.detect(sent.y_data, found.h, outputs="llr", **told).llr, sent.bits) > least
    )


@each_path
@pytest.mark.parametrize("link", [SIXTEEN, ("k4-b2", 10, "qpsk")], ids=str)
@pytest.mark.parametrize("troubles", [{"doppler": 0.02}, {"phase_noise": 60}], ids=str)
def test_what_cannot_be_followed_has_faint_llrs_and_a_warning(path, link, troubles):
    sent = troubled(*link, **troubles)
    found = run(path, link, sent)
    assert any(warning.startswith("lost: user ") for warning in found.warnings)
    assert_honest(found.llr, sent.bits)
    assert np.median(found.sinr_db) < 0


@pytest.mark.parametrize("link", [SIXTEEN, ONE_BIT, ("k8-b3", 10, "qpsk")], ids=str)
@pytest.mark.parametrize("cfo", [0.08, 0.25, 0.4])
def test_a_pilot_that_cannot_be_followed_claims_no_channel(link, cfo):
    rx, sent = receiver_of(link[0]), troubled(*link, cfo=cfo)
    found = rx.estimate(sent.y_pilot)
    assert any(warning.startswith("lost: h of block 0") for warning in found.warnings)
    error = np.mean(abs(found.h - sent.h_after_pilot) ** 2)
    assert np.mean(found.h_error_var) == pytest.approx(error, rel=0.2)
    options = {"h_error_var": found.h_error_var, "modulation": link[2], "outputs": "llr"}
    assert_honest(rx.detect(sent.y_data, found.h, **options).llr, sent.bits)


@each_path
@pytest.mark.parametrize(
    ("link", "troubles", "least"),
    [
        (("k4-b1", 5, "qpsk"), {"interferers_db": (8,)}, 0.92),
        (("k4-b2", 8, "16qam"), {"interferers_db": (8,), "interfering": (0.6, 1)}, 0.93),
        (("k4-b4", 20, "16qam"), {"evm": 0.1, "cfo": 0.002}, 0.97),
    ],
    ids=str,
)
def test_no_user_is_lost_to_an_interferer_or_to_its_own_noise(path, link, troubles, least):
    sent = troubled(*link, **troubles)
    assert information(run(path, link, sent).llr, sent.bits) > least


def test_a_faint_dc_offset_does_not_grow_on_the_users_own_noise(monkeypatch):
    powers, separate = [], sources.separate_sources

    def watched(state):
        separate(state)
        powers.append(np.mean(abs(state.channel[..., state.users]) ** 2))

    monkeypatch.setattr(sources, "separate_sources", watched)
    sent = troubled("k4-b4", 25, "qpsk", 16, 600, 2, cfo=1e-3, evm=0.12, dc_dbc=-30)
    receiver_of("k4-b4", backend="onnx").receive(sent.y_pilot, sent.y_data)
    assert max(powers) < 0.02  # it is 0.004, beside four users of power 1


@each_path
@pytest.mark.parametrize(
    ("link", "like"), [(("k8-b4", 20, "16qam", 8), 0), (("k4-b2", 10, "qpsk", 32), 1)], ids=str
)
def test_tracking_does_no_harm_where_users_cannot_be_told_apart(path, link, like):
    sent = troubled(*link, blocks=40, like=like)
    found, plain = (run(path, link, sent, impairments=each) for each in ("auto", "none"))
    assert information(found.llr, sent.bits) > information(plain.llr, sent.bits) - 0.015


@each_path
@pytest.mark.parametrize("troubles", [{}, {"cfo": 0.003}], ids=str)
def test_a_user_without_data_is_absent(path, troubles):
    sent = troubled(*SIXTEEN, silent_users=1, **troubles)
    found = run(path, SIXTEEN, sent)
    assert found.present.tolist() == [[True, True, True, False]] * 16
    assert not found.llr[:, 3].any()
    assert np.mean(found.bits[:, :3] != sent.bits[:, :3]) < 0.005


@each_path
def test_a_known_offset_of_any_size_is_stated(path, server):
    sent = troubled(*SIXTEEN, cfo=0.31, own_cfo=5e-4)
    with Client(server.url, "k4-b2", max_request_bytes=40_000) as client:
        found = run(path, SIXTEEN, sent, client, carrier_offset=np.full(16, 0.305))
    assert ber(found.bits, sent) < 0.006
    assert found.warnings == []
    assert abs(found.cfo - sent.cfo).max() < 3e-4
    with pytest.raises(InvalidInputError, match="cycles a symbol"):
        run(path, SIXTEEN, sent, carrier_offset=2400)


def test_each_route_gives_the_channel_at_its_own_time():
    rx, sent = receiver_of("k4-b3"), troubled("k4-b3", 15, "qpsk", cfo=0.01)
    assert np.mean(abs(rx.estimate(sent.y_pilot).h - sent.h_after_pilot) ** 2) < 0.02
    assert nmse_db(rx.receive(sent.y_pilot, sent.y_data).h, sent) < -20


@pytest.mark.parametrize("troubles", [{}, {"cfo": 3e-4}, {"dc_dbc": -15}], ids=str)
@pytest.mark.parametrize("snr_db", [10, 20])
def test_one_bit_claims_no_snr_that_it_cannot_see(troubles, snr_db):
    found = run("receive", ONE_BIT, troubled("k4-b1", snr_db, "qpsk", **troubles))
    assert 3 < np.median(found.snr_db) <= found.snr_db.max() < snr_db + 4


@each_path
@pytest.mark.parametrize("link", [SIXTEEN, ONE_BIT, ("k8-b3", -3, "16qam")], ids=str)
def test_blocks_that_hold_still_stay_with_the_networks(path, link, monkeypatch):
    tracked, follow = [], Following._follow
    monkeypatch.setattr(
        Following,
        "_follow",
        lambda self, blocks, *rest: tracked.extend(blocks) or follow(self, blocks, *rest),
    )
    run(path, link, troubled(*link, blocks=100))
    assert len(tracked) <= 3
    run(path, link, troubled(*link, blocks=10, cfo=0.002))
    assert len(tracked) >= 10


@pytest.mark.parametrize(
    ("link", "like"),
    [
        (("k4-b2", 10, "qpsk", 32), 0.995),
        (("k4-b3", 20, "16qam", 4), 0),
        (("k4-b1", 10, "qpsk", 4), 0),
    ],
    ids=str,
)
def test_refinement_does_no_harm_where_users_cannot_be_told_apart(link, like):
    sent = troubled(*link, blocks=100, like=like)
    options = {"snr_db": link[1], "impairments": "none"}
    first, found = (run("receive", link, sent, rounds=n, **options) for n in (0, 2))
    assert nmse_db(found.h, sent) < nmse_db(first.h, sent) + 0.1
    assert information(found.llr, sent.bits) > information(first.llr, sent.bits) - 0.007
    assert 0.7 < llr_scale(found.llr, sent.bits) < 1.4


def test_a_known_channel_far_above_the_noise_is_detected_nearly_as_by_ep():
    sent, options = uplink("k8-b4", 30, "64qam", 60, 16, 100), {"snr_db": 30, "modulation": "64qam"}
    found = receiver_of("k8-b4").detect(sent.y_data, sent.h, h_error_var=0, **options)
    _, bits = baselines.detect("ep", sent.y_data, sent.h, adc_bits=4, h_error_var=0, **options)
    assert ber(found.bits, sent) < 2 * ber(bits, sent)
