"""`uplink` on simulated schedules: blocks, measurements, presence, and the decoder in the loop."""

import numpy as np
import pytest

from fewbit_rx import pack_codes
from fewbit_rx.nr.coding.codeword import Codeword
from fewbit_rx.nr.coding.native import coding_steps
from fewbit_rx.nr.rules import read_carrier, read_grant
from fewbit_rx.ofdm import engine
from wideband import blocks_of, grant, scheduled, wideband

HALF = {"first_prb": 14, "prbs": 6, "mapping_type": "B", "symbol_count": 7}
BUSY = [
    grant(1, [0, 1], 16, prbs=10),
    grant(2, [2], 12, first_prb=4, prbs=10),
    grant(3, [0], 4, first_prb=23, prbs=1),
    grant(4, [0], 9, transform_precoding=True, dmrs_hopping="group", **HALF),
    grant(5, [0], 14, first_symbol=7, **HALF),
    grant(6, [3], prbs=8),
]
WIDE = {"carrier_prbs": 24, "fft_size": 512, "slot_number": 7, "cell_id": 500}
POWERS_DB = np.array([3, 0, -2, 0, 6, -np.inf])


def sent_blocks(sent):
    return [each.block for each in sent.grants]


@pytest.mark.parametrize(("backend", "adc_bits"), [("native", 1), ("native", None), ("onnx", 2)])
def test_a_busy_slot_gives_each_block_and_true_measurements(backend, adc_bits):
    offsets, lateness = (
        np.array([-400, 600, 0, 200, -200, 0]),
        np.array([0, 0.4, 1.2, -0.3, 0.2, 0]),
    )
    link = {"power_db": POWERS_DB, "cfo_hz": offsets, "late_us": lateness, "adc_bits": adc_bits}
    sent, fields = scheduled(BUSY, WIDE, antennas=32, snr_db=3, **link)
    found = wideband(backend=backend).uplink(sent.y, **fields)
    assert blocks_of(found) == [*sent_blocks(sent)[:5], None]
    assert found.present.tolist() == [True] * 5 + [False]
    assert found.tb_size.tolist() == [8 * len(block) for block in sent_blocks(sent)]
    assert found.cfo_hz[:5] == pytest.approx(offsets[:5], abs=90)
    assert found.timing_us[:5] == pytest.approx(lateness[:5] + 0.18, abs=0.17)
    layers, total = np.array([2, 1, 1, 1, 1]), np.mean(abs(sent.analog) ** 2)
    wanted_db = POWERS_DB[:5] + 10 * np.log10(layers / total)
    assert found.power_db[:5] == pytest.approx(wanted_db, abs=1.5)
    assert (found.warnings, found.harq_ack, found.uci_ok, found.llr) == ([], None, None, None)


def test_the_further_outputs_are_in_the_codewords_order_and_the_sinr_is_true():
    sent, fields = scheduled(BUSY[:2], WIDE, snr_db=5)
    found = wideband().uplink(sent.y, outputs="llr,equalized", **fields)
    for row, own in enumerate(sent.grants):
        codeword = Codeword(read_grant(BUSY[row], read_carrier(**WIDE)))
        coded = (own.bits ^ codeword.scrambling(coding_steps())).ravel()
        symbols = codeword.constellation.modulate(own.bits).ravel()
        assert np.mean((found.llr[row, : len(coded)] < 0) != coded) < 0.08
        assert not found.llr[row, len(coded) :].any()
        error = np.mean(abs(found.equalized[row, : len(symbols)] - symbols) ** 2)
        assert found.sinr_db[row] == pytest.approx(-10 * np.log10(error), abs=1)


def test_a_batch_keeps_the_grants_order_and_counts_its_slots_on():
    schedules = {0: BUSY[:2], 2: BUSY[2:5]}
    slots = {
        n: scheduled(own, WIDE | {"slot_number": (19 + n) % 20}, n)[0]
        for n, own in schedules.items()
    }
    y = pack_codes(np.stack([slots[0].y, 0 * slots[0].y, slots[2].y]), 2)
    grants = [own | {"slot": n} for n in schedules for own in schedules[n]][::-1]
    carrier = WIDE | {"slot_number": 19, "carrier_hz": 3.5e9}
    found = wideband(threads=2).uplink(y, adc_bits=2, encoding="packed", grants=grants, **carrier)
    assert blocks_of(found) == (sent_blocks(slots[0]) + sent_blocks(slots[2]))[::-1]


def test_the_decoder_in_the_loop_beats_the_linear_receiver_and_the_loop_without_it(monkeypatch):
    grants = [grant(port, [port], 14) for port in range(4)]
    slots = [scheduled(grants, seed=seed, adc_bits=1, snr_db=1) for seed in range(8)]

    def decoded(**options):
        return sum(
            wideband().uplink(sent.y, **fields, **options).crc_ok.sum() for sent, fields in slots
        )

    linear, full, receive = decoded(rounds=0), decoded(), engine.receive

    def decoding_only_at_the_end(steps, plan, state, rounds, feedback):
        feedback.is_done(plan, state, symbols := receive(steps, plan, state, None))
        return symbols

    monkeypatch.setattr(engine, "receive", decoding_only_at_the_end)
    assert linear < decoded() < full - 4


def test_the_rounds_stop_once_every_crc_holds_or_at_the_stated_number(monkeypatch):
    counts, receive = [], engine.receive

    def counting(steps, plan, state, *rest):
        symbols = receive(steps, plan, state, *rest)
        counts.append(state.rounds)
        return symbols

    monkeypatch.setattr(engine, "receive", counting)
    for mcs, rounds in [(4, None), (4, 5), (28, 1), (28, None)]:
        sent, fields = scheduled([grant(port, [port], mcs) for port in range(4)], adc_bits=1)
        wideband().uplink(sent.y, rounds=rounds, outputs="h", **fields)  # h needs the engine
    assert counts[:3] == [0, 0, 1]
    assert 2 <= counts[3] < 8


def test_far_users_decode_once_a_near_one_on_other_prbs_has():
    grants = [grant(1, [0], 12, prbs=6), grant(2, [0], 10, first_prb=6)]
    sent, fields = scheduled(grants, snr_db=2, power_db=[27, 0], antennas=32)
    assert blocks_of(wideband().uplink(sent.y, rounds=0, **fields)) == [sent.grants[0].block, None]
    assert blocks_of(wideband().uplink(sent.y, **fields)) == sent_blocks(sent)


@pytest.mark.parametrize(
    "wrong", [{"rnti": 99}, {"mcs": 27}, {"n_scid": 1}, {"transform_precoding": True}]
)
def test_one_users_failure_does_not_cost_another_its_block(wrong):
    grants = [grant(1, [0], 14), grant(2, [2], 14)]
    sent, fields = scheduled(grants, power_db=[0, 8], adc_bits=3)
    found = wideband().uplink(sent.y, **fields | {"grants": [grants[0], grants[1] | wrong]})
    assert blocks_of(found) == [sent.grants[0].block, None]


@pytest.mark.parametrize(
    "other",
    [{"n_scid": 1}, {"dmrs_type": 2}, {"mapping_type": "B", "first_symbol": 4, "symbol_count": 6}],
)
def test_grants_may_share_a_port_and_lay_data_on_each_others_dmrs(other):
    sent, fields = scheduled([grant(1, [0]), grant(2, [0], first_prb=3, **other)], adc_bits=3)
    assert blocks_of(wideband().uplink(sent.y, **fields)) == sent_blocks(sent)


def test_a_short_grant_at_the_slots_end_follows_a_large_offset_on_one_antenna():
    short = grant(1, [0], 16, mapping_type="B", first_symbol=10, symbol_count=4)
    sent, fields = scheduled([short], antennas=1, adc_bits=None, snr_db=22, cfo_hz=500)
    assert blocks_of(wideband().uplink(sent.y, **fields)) == sent_blocks(sent)


def test_silent_users_are_absent_beside_users_of_any_power():
    rng, present = np.random.default_rng(0), []
    grants = [grant(port, [port], 2, prbs=1 + 3 * port) for port in range(4)]
    for seed in range(40):
        powers = rng.permuted([-np.inf, -np.inf, -np.inf, rng.uniform(0, 30)])
        link = {"adc_bits": [1, 2, 4, None][seed % 4], "cfo_hz": 200, "power_db": powers}
        sent, fields = scheduled(grants, seed=seed, snr_db=0, **link)
        present.append(wideband().uplink(sent.y, rounds=0, **fields).present == np.isfinite(powers))
    assert np.all(present)


@pytest.mark.parametrize("adc_bits", [2, None])
def test_samples_that_say_nothing_do_not_decode_as_a_block_of_zeros(adc_bits):
    sent, fields = scheduled([grant(0, [0], 0, data_scrambling_id=0)], adc_bits=adc_bits)
    found = wideband().uplink(0 * sent.y, **fields)
    assert (found.crc_ok[0], found.present[0]) == (False, False)


def test_an_idle_slot_has_no_warning():
    sent, fields = scheduled(BUSY, WIDE, power_db=-np.inf)
    found = wideband().uplink(sent.y, **fields)
    assert (found.present.any(), found.warnings) == (False, [])


@pytest.mark.parametrize(
    ("spoil", "change", "words"),
    [
        (lambda y: y[..., ::-1], {}, "iq-swap"),
        (lambda y: y, {"slot_number": 4}, "decodes with slot_number=0"),
        (lambda y: y, {"cell_id": 4}, "decodes with cell_id=1"),
        (lambda y: y, {"carrier_hz": 3.5e9 + 7e3}, "when carrier_hz is not"),
    ],
)
def test_a_mistake_that_loses_every_block_is_named(spoil, change, words):
    sent, fields = scheduled([grant(1, [0], 20), grant(2, [2], 20, prbs=4)], adc_bits=3)
    (warning,) = wideband().uplink(spoil(sent.y), **fields | change).warnings
    assert words in warning


def test_cancelling_those_that_decode_at_once_can_save_a_round(monkeypatch):
    """Three robust users crowd a small array, and hold the fourth back until they are cancelled."""
    grants = [grant(port, [port], mcs) for port, mcs in enumerate([2, 2, 2, 16])]
    sent, fields = scheduled(grants, antennas=4, adc_bits=4, snr_db=14)
    linear = wideband().uplink(sent.y, rounds=0, **fields)
    assert linear.crc_ok.tolist() == [True, True, True, False]
    monkeypatch.setattr(engine, "set_sent", lambda *_: pytest.fail("a round has begun"))
    assert blocks_of(wideband().uplink(sent.y, **fields)) == sent_blocks(sent)
