"""Control information on the PUSCH: its codes, its places, and its way through a slot."""

import numpy as np
import pytest
import torch
from sionna.phy.fec.polar import Polar5GEncoder

from fewbit_rx.nr.coding.codeword import Codeword
from fewbit_rx.nr.coding.native import coding_steps
from fewbit_rx.nr.coding.uci.list_decoder import Role
from fewbit_rx.nr.coding.uci.multiplexing import CONTROLS
from fewbit_rx.nr.coding.uci.polar import PolarCode
from fewbit_rx.nr.coding.uci.small_block import SmallBlockCode
from fewbit_rx.nr.rules import read_carrier, read_grant
from fewbit_rx.nr.sequences import gold_sequence
from wideband import blocks_of, grant, scheduled, wideband

STEPS, CARRIER = coding_steps(), read_carrier(carrier_prbs=12, fft_size=256)


def codeword_of(**keys):
    return Codeword(read_grant(grant(7, [0]) | keys, CARRIER))


def through_noise(rng, bits, mean):
    return mean * (1.0 - 2 * bits) + np.sqrt(2 * mean) * rng.standard_normal(bits.shape)


@pytest.mark.parametrize(
    ("bits", "coded_bits"),
    [(20, 40), (20, 100), (30, 70), (40, 290), (64, 200), (100, 130), (200, 1088), (359, 900)],
)
def test_the_polar_code_is_sionnas(bits, coded_bits):
    """Shortened, punctured and repeated. Sionna has neither parity checks nor segments."""
    message = np.random.default_rng(0).integers(2, size=bits, dtype=np.uint8)
    theirs = Polar5GEncoder(bits, coded_bits, device="cpu")(torch.tensor(message[None]).float())
    assert np.array_equal(PolarCode(bits, coded_bits).encode(STEPS, message), theirs[0])


def test_a_short_polar_code_has_three_parity_checks_and_moves_one_where_there_is_room():
    tight, roomy = (PolarCode(12, coded)._segment.roles for coded in (207, 208))
    for roles in (tight, roomy):
        assert np.bincount(roles).tolist() == [256 - 21, 18, 3]
    (moved,) = np.flatnonzero((roomy == Role.PARITY_CHECK) & (tight != Role.PARITY_CHECK))
    assert (
        np.bitwise_count(moved) == np.bitwise_count(np.flatnonzero(tight == Role.INFORMATION)).min()
    )


@pytest.mark.parametrize(
    ("code", "mean"),
    [
        (SmallBlockCode(1, 24, 4), 3),
        (SmallBlockCode(2, 36, 6), 3),
        (SmallBlockCode(2, 20, 1), 2),
        (SmallBlockCode(11, 70, 2), 2),
        (PolarCode(12, 64), 3),
        (PolarCode(19, 300), 0.9),
        (PolarCode(60, 90), 7),
        (PolarCode(361, 1101), 2.6),
    ],
)
def test_a_message_comes_through_noise_and_other_data_are_not_taken_for_one(code, mean):
    rng, good, false = np.random.default_rng(0), [], []
    for _ in range(5 if code.bits > 100 else 30):
        message = rng.integers(2, size=code.bits, dtype=np.uint8)
        found, is_good = code.decode(STEPS, through_noise(rng, code.encode(STEPS, message), mean))
        good.append(is_good)
        assert not is_good or np.array_equal(found, message)
        other = rng.integers(2, size=code.coded_bits)
        false.append(code.decode(STEPS, through_noise(rng, other, 3 * mean))[1])
    assert np.mean(good) > 0.8
    assert not any(false)
    assert not code.decode(STEPS, np.zeros(code.coded_bits))[1]


def test_the_list_decoder_is_near_maximum_likelihood():
    code, rng = PolarCode(12, 40), np.random.default_rng(0)
    messages = (np.arange(4096)[:, None] >> np.arange(12) & 1).astype(np.uint8)
    generator = np.array([code.encode(STEPS, row) for row in np.eye(12, dtype=np.uint8)])
    words = messages @ generator % 2
    llr = through_noise(rng, np.tile(words[1234], (200, 1)), 1.8)
    best = np.mean((llr @ (1.0 - 2 * words.T)).argmax(axis=1) == 1234)
    ours = np.mean([np.array_equal(code.decode(STEPS, own)[0], messages[1234]) for own in llr])
    assert 0.75 < best - 0.12 < ours


@pytest.mark.parametrize(("bits", "distance"), [(3, 16), (6, 16), (10, 12), (11, 10)])
def test_the_small_block_code_has_the_distances_of_its_reed_muller_subcodes(bits, distance):
    messages = np.arange(1, 2**bits)[:, None] >> np.arange(bits) & 1
    assert (
        min(SmallBlockCode(bits, 32, 2).encode(STEPS, each).sum() for each in messages) == distance
    )


def test_control_lies_where_the_standard_puts_it():
    """One PRB with the DMRS on symbols 2 and 11 has 144 elements, and a block of 184 bits.

    Its K is 10 · 26, so a bit at β = 5 takes 5 · 144 / 260 = 2.77 elements.
    """
    betas = {"prbs": 1, "beta_harq_ack": 5, "beta_csi1": 5, "beta_csi2": 5}
    found = codeword_of(harq_ack_bits=5, csi1_bits=6, csi2_bits=3, **betas)
    ack, csi1, csi2 = (found.multiplex.controls[name].places.tolist() for name in CONTROLS)
    assert found.tb_size == 184
    assert ack == [*range(24, 36), 36, 42]
    assert csi1 == [*range(12), 12, 14, 16, 18, 20]
    assert csi2 == [13, 15, 17, 19, 21, 22, 23, 37, 43]
    assert sorted([*found.multiplex.data_places, *ack, *csi1, *csi2]) == [*range(144)]

    found = codeword_of(harq_ack_bits=1, csi1_bits=11, **betas)
    assert (
        found.multiplex.punctured.tolist()
        == found.multiplex.controls["harq_ack"].places.tolist()
        == [24, 28, 32]
    )
    assert found.multiplex.controls["csi1"].places.tolist() == [*range(24), *range(25, 36, 2), 36]
    assert {*range(24, 36, 2)} < {*found.multiplex.data_places}

    capped = codeword_of(harq_ack_bits=11, uci_scaling=0.65, prbs=1, beta_harq_ack=126)
    assert len(capped.multiplex.controls["harq_ack"].places) == 78


@pytest.mark.parametrize("bits", [1, 2])
def test_a_short_harq_ack_uses_only_the_constellations_corners(bits):
    found = codeword_of(harq_ack_bits=bits, mcs=20)
    mapped = found.encode(STEPS, np.zeros(found.tb_size), {"harq_ack": np.ones(bits)})
    symbols = found.constellation.modulate(mapped[found.multiplex.punctured])
    assert np.allclose(abs(symbols) ** 2, 98 / 42)
    assert len({*np.round(symbols.ravel(), 3)}) == 2 * bits


def test_pi_over_2_bpsk_turns_every_other_symbol():
    found = codeword_of(transform_precoding=True, pi2bpsk=True, mcs=0)
    block = np.random.default_rng(0).integers(2, size=found.tb_size)
    bits = found.multiplex.transmission.encode(STEPS, block) ^ gold_sequence(
        np.array(7 * 2**15 + 1), 1728
    )
    wanted = 1j ** (np.arange(1728) % 2) * (1 - 2.0 * bits) * (1 + 1j) / 2**0.5
    assert np.allclose(found.constellation.modulate(found.encode(STEPS, block, {}))[:, 0], wanted)


@pytest.mark.parametrize(
    "keys",
    [
        {"harq_ack_bits": 1},
        {"harq_ack_bits": 2, "csi1_bits": 7, "csi2_bits": 130, "mcs": 14, "dmrs_ports": [0, 1]},
        {"harq_ack_bits": 14, "csi1_bits": 25, "beta_harq_ack": 4, "cdm_groups_without_data": 1},
        {"harq_ack_bits": 1, "csi1_bits": 20, "uci_only": True},
        {"csi1_bits": 4, "csi2_bits": 400, "uci_only": True},
        {"harq_ack_bits": 3, "uci_only": True},
        {
            "harq_ack_bits": 2,
            "csi1_bits": 5,
            "transform_precoding": True,
            "pi2bpsk": True,
            "mcs": 1,
        },
    ],
)
def test_control_comes_through_a_slot_beside_a_grant_without_any(keys):
    grants = [grant(1, [0]) | {"prbs": 8} | keys, grant(2, [0], first_prb=8)]
    sent, fields = scheduled(grants)
    found = wideband().uplink(sent.y, **fields)
    has_block = not keys.get("uci_only")
    assert blocks_of(found) == [sent.grants[0].block if has_block else None, sent.grants[1].block]
    assert found.present.all()
    assert (found.tb_size[0] > 0) == has_block
    for place, (name, bits) in enumerate(sent.grants[0].controls.items()):
        assert found.uci_ok[:, place].tolist() == [len(bits) > 0, False]
        assert getattr(found, name).tolist() == [[*bits] or [0], [0] * max(len(bits), 1)]


def test_a_harq_ack_that_the_user_did_not_send_is_not_good_and_its_block_still_decodes():
    sent, fields = scheduled([grant(1, [0])])
    found = wideband().uplink(sent.y, **fields | {"grants": [grant(1, [0], harq_ack_bits=1)]})
    assert blocks_of(found) == [sent.grants[0].block]
    assert not found.uci_ok.any()


@pytest.mark.parametrize(("mcs", "table"), [(12, 1), (20, 1), (22, 2)])
@pytest.mark.parametrize("csi2_bits", [1, 2])
def test_placeholders_on_most_symbols_cost_no_sinr(mcs, table, csi2_bits):
    keys = grant(1, [0], mcs, mcs_table=table, uci_only=True, csi1_bits=20, csi2_bits=csi2_bits)
    sent, fields = scheduled([keys], adc_bits=None, antennas=4, snr_db=25)
    found = wideband().uplink(sent.y, **fields)
    assert found.sinr_db[0] > 29
    assert found.uci_ok[0, 1:].all()


def test_a_weak_user_of_control_alone_is_heard_beside_a_strong_one_on_other_prbs():
    grants = [grant(1, [0], prbs=6), grant(2, [0], 4, first_prb=6, uci_only=True, csi1_bits=7)]
    sent, fields = scheduled(grants, adc_bits=None, antennas=4, snr_db=50, power_db=[0, -38])
    found = wideband().uplink(sent.y, **fields)
    assert (found.present[1], found.uci_ok[1, 1]) == (True, True)


def test_an_ack_that_punctures_csi_part_2_keeps_its_own_scrambling():
    keys = grant(1, [0], 12, uci_only=True, harq_ack_bits=2, csi1_bits=7, csi2_bits=1)
    codeword = Codeword(read_grant(keys, read_carrier(carrier_prbs=12, fft_size=256)))
    places, flips = codeword.multiplex.punctured, codeword.scrambling(coding_steps())
    plain = gold_sequence(np.array((1 << 15) + 1), flips.size).reshape(flips.shape)
    assert len(places)
    assert np.array_equal(flips[places, :, :2], plain[places, :, :2])
    assert flips[places, :, 2:].all()
