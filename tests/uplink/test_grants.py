"""What a grant may say, and the DMRS that it stands for."""

import json
import warnings

import numpy as np
import pytest

from fewbit_rx.errors import InvalidInputError, TooLargeError
from fewbit_rx.nr.rules import read_carrier, read_grant
from fewbit_rx.nr.sequences import low_papr_sequence
from wideband import blocks_of, grant, scheduled, wideband

with warnings.catch_warnings(action="ignore"):
    from py3gpp import nrPRBS

SENT, FIELDS = scheduled([grant(1, [0]), grant(2, [2])], antennas=4)
PRECODED = {"transform_precoding": True}


def pilot_of(carrier=None, **keys):
    carrier = read_carrier(
        **{"carrier_prbs": 24, "fft_size": 512, "slot_number": 3} | (carrier or {})
    )
    return read_grant(grant(1, [0]) | keys, carrier).pilot(carrier)


@pytest.mark.parametrize(
    ("keys", "key", "words"),
    [
        ({"mcs": 32}, "mcs", "from 0 to 31"),
        ({"rnti": None}, "rnti", "is missing"),
        ({"mcss": 3}, "mcss", "did you mean mcs"),
        ({"slot": 1}, "slot", "expected 0"),
        ({"slot": [0, 0]}, "slot", "an array"),
        ({"rv": True}, "rv", "expected 0 or 1 or 2 or 3"),
        ({"mcs": 29}, "mcs", "need tb_size"),
        ({"mcs": 29, "tb_size": 1000}, "base_graph", "no code rate"),
        ({"tb_size": 1001}, "tb_size", "whole bytes"),
        ({"tb_size_lbrm": 100}, "tb_size_lbrm", "less than"),
        ({"first_prb": 10, "prbs": 3}, "prbs", "expected 1 or 2"),
        ({"dmrs_ports": [0, 1, 2, 3, 4], "dmrs_length": 2}, "dmrs_ports", "at most 4"),
        ({"dmrs_ports": [2, 3]} | PRECODED, "dmrs_ports", "transform precoding allows 1"),
        ({"dmrs_ports": [0]}, "dmrs_ports", r"port 0, as grants\[0\] has"),
        ({"pi2bpsk": True}, "pi2bpsk", "needs transform_precoding"),
        ({"dmrs_hopping": "group"}, "dmrs_hopping", "needs transform_precoding"),
        ({"dmrs_r16": True} | PRECODED, "dmrs_r16", "only without"),
        ({"csi2_bits": 4}, "csi2_bits", "no CSI part 1"),
        ({"uci_only": True}, "uci_only", "are 0"),
        ({"uci_only": True, "csi1_bits": 4, "tb_size": 24}, "tb_size", "no transport block"),
        ({"csi1_bits": 500, "prbs": 1}, "csi1_bits", "needs 511 coded bits"),
        ({"beta_csi1": 0}, "beta_csi1", "the factor itself"),
        ({"uci_scaling": 65}, "uci_scaling", "to 1"),
    ],
)
def test_a_refusal_names_the_grant_and_its_key(keys, key, words):
    grants = [FIELDS["grants"][0], FIELDS["grants"][1] | keys]
    with pytest.raises(InvalidInputError, match=rf"in grants\[1\], .*{words}") as refusal:
        wideband().uplink(SENT.y, **FIELDS | {"grants": grants})
    assert refusal.value.field == f"grants[1].{key}"


@pytest.mark.parametrize(
    ("grants", "words"),
    [
        ([], "one or more"),
        (grant(1, [0]), "must be a list"),
        ([3], "expected an object"),
        ("[{", "not a JSON list"),
        ('[{"rnti": 1, "rnti": 2}]', "'rnti' twice"),
        ([grant(n, [0], dmrs_scrambling_id=n) for n in range(33)], "33 layers on a PRB"),
    ],
)
def test_what_is_no_list_of_grants_is_refused(grants, words):
    with pytest.raises(InvalidInputError, match=words):
        wideband().uplink(SENT.y, **FIELDS | {"grants": grants})


def test_too_many_grants_are_refused_before_any_is_read():
    with pytest.raises(TooLargeError, match="3000 grants"):
        wideband().uplink(SENT.y, **FIELDS | {"grants": [{}] * 3000})


def test_grants_may_be_json_text_or_hold_numpy_values():
    loose = [
        g | {"mcs": np.int64(9), "dmrs_ports": np.array(g["dmrs_ports"])} for g in FIELDS["grants"]
    ]
    for grants in (json.dumps(FIELDS["grants"]), loose):
        found = wideband().uplink(SENT.y, **FIELDS | {"grants": grants})
        assert blocks_of(found) == [each.block for each in SENT.grants]


def test_first_crb_moves_the_carrier_along_the_dmrs_sequence():
    moved = pilot_of({"first_crb": 7}, prbs=5)
    assert np.array_equal(moved, pilot_of(first_prb=7, prbs=5))
    assert not np.allclose(moved, pilot_of(prbs=5))


@pytest.mark.parametrize("n_scid", [0, 1])
def test_release_16_gives_each_cdm_group_its_own_sequence(n_scid):
    keys = {"dmrs_type": 2, "cdm_groups_without_data": 3, "dmrs_scrambling_id": 40}
    pilot = pilot_of(dmrs_ports=[0, 2, 4], dmrs_r16=True, n_scid=n_scid, **keys)[:, 2]
    for own, (scid, more) in zip(pilot, [(n_scid, 0), (1 - n_scid, 0), (n_scid, 1)], strict=True):
        seed = (2**17 * (14 * 3 + 2 + 1) * 81 + 2**17 * more + 80 + scid) % 2**31
        wanted = (1 - 2.0 * nrPRBS(seed, 2 * 96)).reshape(-1, 2) @ [1, 1j] * 1.5**0.5
        assert np.allclose(own[own != 0], wanted)


def test_group_hopping_draws_each_dmrs_symbols_group():
    pilot = pilot_of(dmrs_hopping="group", dmrs_scrambling_id=100, prbs=8, **PRECODED)[0]
    bits = nrPRBS(100 // 30, 8 * 14 * 4).astype(int).reshape(-1, 8)
    for symbol in (2, 11):
        group = (bits[14 * 3 + symbol] @ 2 ** np.arange(8) + 100) % 30
        assert np.allclose(pilot[symbol, ::2], 2**0.5 * low_papr_sequence(group, 48))


def test_sequence_hopping_draws_the_other_root_from_12_prbs_on():
    """Group 10 of length 72 has q̄ = 71 · 11 / 31 = 25.19, so its roots are 25 and 26."""
    keys, m = (
        {"dmrs_scrambling_id": 100, "dmrs_additional_position": 3} | PRECODED,
        np.arange(72) % 71,
    )
    pilot = pilot_of(dmrs_hopping="sequence", prbs=12, **keys)[0, [2, 5, 8, 11], ::2]
    roots = 25 + nrPRBS(100, 14 * 4).astype(int)[14 * 3 + np.array([2, 5, 8, 11])]
    assert {*roots} == {25, 26}
    assert np.allclose(
        pilot, 2**0.5 * np.exp(-1j * np.pi * np.outer(roots, m * (m + 1)) / 71), atol=1e-5
    )
    assert np.array_equal(
        pilot_of(dmrs_hopping="sequence", prbs=10, **keys), pilot_of(prbs=10, **keys)
    )


@pytest.mark.parametrize("n_scid", [0, 1])
def test_release_16_gives_cdm_group_1_the_other_scrambling_identity(n_scid):
    carrier, identities = read_carrier(carrier_prbs=12, fft_size=256), (100, 200)
    keys = grant(1, [0, 2], dmrs_r16=True, dmrs_scrambling_id=identities, n_scid=n_scid)
    for group, found in enumerate(read_grant(keys, carrier).pilot(carrier)):
        own = {"n_scid": n_scid ^ group, "dmrs_scrambling_id": identities[n_scid ^ group]}
        assert np.array_equal(
            found, read_grant(grant(1, [2 * group], **own), carrier).pilot(carrier)[0]
        )
