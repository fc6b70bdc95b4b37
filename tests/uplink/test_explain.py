"""Fields that are left out are found, and those that are wrong are named."""

import numpy as np
import pytest

from fewbit_rx import Client, work
from fewbit_rx.runtime.slicing import Supervision, supervision
from fewbit_rx.uplink.explain.search import FieldSearch
from wideband import blocks_of, grant, scheduled, slot, wideband

CARRIER = {"slot_number": 3, "cell_id": 40, "first_crb": 7}
TRUE = grant(4601, [0], 12, first_prb=2, prbs=8, dmrs_additional_position=2)
LINK = {"antennas": 4, "adc_bits": 4, "snr_db": 18}


def without(fields, name):
    return {key: value for key, value in fields.items() if key != name}


def warnings_of(sent_keys, change, others=(), **link):
    sent, fields = scheduled([*others, TRUE | sent_keys], CARRIER, **LINK | link)
    of_carrier = {name: value for name, value in change.items() if name in CARRIER}
    stated = TRUE | sent_keys | {k: v for k, v in change.items() if k not in CARRIER}
    found = wideband().uplink(sent.y, **fields | of_carrier | {"grants": [*others, stated]})
    assert not found.crc_ok[-1]
    return found.warnings


@pytest.mark.parametrize(
    ("sent", "change", "words"),
    [
        ({}, {"mcs": 22}, "mcs=12"),
        ({}, {"mcs_table": 2}, "mcs_table=1"),
        ({}, {"rv": 3}, "rv=0"),
        ({}, {"rnti": 0x4601}, "rnti=4601"),
        ({"mcs": 27}, {"rnti": 1}, "rnti=4601"),
        ({"mcs": 1, "harq_ack_bits": 2}, {"data_scrambling_id": 999}, "data_scrambling_id=40"),
        ({"dmrs_scrambling_id": 41}, {"dmrs_scrambling_id": None}, "dmrs_scrambling_id=41"),
        ({"dmrs_scrambling_id": 54321}, {"dmrs_scrambling_id": 5}, "dmrs_scrambling_id=54321"),
        ({}, {"cell_id": 41}, "cell_id=40"),
        ({"transform_precoding": True}, {"cell_id": 41}, "cell_id=40"),
        ({}, {"n_scid": 1}, "n_scid=0"),
        ({}, {"dmrs_ports": [1]}, "dmrs_ports=0"),
        ({"dmrs_ports": [2, 3]}, {"dmrs_ports": [0, 1]}, "dmrs_ports=2,3"),
        ({}, {"dmrs_type": 2}, "dmrs_type=1"),
        ({}, {"dmrs_type_a_position": 3}, "dmrs_type_a_position=2"),
        ({}, {"dmrs_additional_position": 1}, "dmrs_additional_position=2"),
        ({}, {"dmrs_additional_position": 3}, "dmrs_additional_position=2"),
        ({}, {"cdm_groups_without_data": 1}, "cdm_groups_without_data=2"),
        ({}, {"first_prb": 4}, "first_prb=2"),
        ({}, {"prbs": 7}, "prbs=8"),
        ({"symbol_count": 13}, {"symbol_count": 14}, "symbol_count=13"),
        ({}, {"transform_precoding": True}, "transform_precoding=false"),
        ({}, {"first_crb": 0}, "first_crb=7"),
        ({}, {"slot_number": 13}, "slot_number=3"),
        ({"csi1_bits": 20}, {"csi1_bits": 0}, "csi1_bits=20"),
        ({"harq_ack_bits": 5}, {"harq_ack_bits": 0}, "harq_ack_bits=5"),
        ({"csi1_bits": 20}, {"beta_csi1": 13}, "beta_csi1=6.25"),
    ],
    ids=str,
)
def test_a_wrong_field_is_named_with_the_value_that_decodes(sent, change, words):
    assert warnings_of(sent, change) == [f"grant: grants[0] fails, but decodes with {words}"]


def test_it_is_named_beside_users_that_decode_and_behind_one_bit():
    others, link = [grant(7, [2], dmrs_additional_position=2)], {"antennas": 32, "adc_bits": 1}
    (warning,) = warnings_of({"mcs": 9}, {"rnti": 8}, others, **link)
    assert warning == "grant: grants[1] fails, but decodes with rnti=4601"


def test_a_dmrs_is_evidence_where_no_crc_can_be():
    (warning,) = warnings_of({"rv": 1, "mcs": 20}, {"slot_number": 4})
    assert warning.endswith("grants[0] was not found; this slot has that of slot_number=3")


def test_the_client_names_the_row_of_the_whole_batch(server):
    sent, fields = scheduled([TRUE], CARRIER | {"slot_number": 4}, **LINK)
    first, _ = scheduled([TRUE], CARRIER, **LINK)
    fields |= CARRIER | {"grants": [TRUE, TRUE | {"slot": 1, "rv": 2}]}
    with Client(server.url, max_request_bytes=sent.y.nbytes) as client:
        y = np.stack([first.y, sent.y])
        assert client.uplink(y, **fields).warnings == [
            "grant: grants[1] fails, but decodes with rv=0 (slot 1)"
        ]
        assert client.uplink(y, explain=False, **fields).warnings == []


@pytest.mark.parametrize("power_db", [-25, -np.inf])
def test_a_weak_or_silent_user_is_not_searched(power_db, monkeypatch):
    monkeypatch.delattr(FieldSearch, "run")
    for seed in range(10):
        sent, fields = scheduled([TRUE], seed=seed, power_db=power_db, **LINK)
        found = wideband().uplink(sent.y, **fields)
        assert (found.crc_ok[0], found.warnings) == (False, [])


def test_a_search_is_counted_and_bounded_and_never_gets_a_call_refused():
    sent, fields = scheduled([TRUE], **LINK)
    fields |= {"grants": [TRUE | {"rnti": 1, "mcs": 13}]}

    def counted(explain, most=np.inf):
        token = supervision.set(watcher := Supervision(max_work=most))
        assert wideband().uplink(sent.y, explain=explain, **fields).warnings == []
        supervision.reset(token)
        return watcher.work

    plain = counted(False)
    assert work.SEARCH_WORK / 2 < counted(True) - plain <= work.SEARCH_WORK
    assert counted(True, 1.5 * plain) <= 1.5 * plain


@pytest.mark.parametrize("late_us", [-15, -5, 7, 8.3, 16])
def test_a_user_outside_the_prefix_is_present_with_its_timing(late_us):
    grants = [grant(7, [2], prbs=6), TRUE]
    sent, fields = scheduled(grants, late_us=[0, late_us], **LINK)
    found = wideband().uplink(sent.y, explain=False, **fields)
    assert found.present.all()
    assert found.timing_us == pytest.approx([0.2, late_us + 0.2], abs=0.5)
    assert found.warnings[0].startswith("timing: grants[1] comes ")


def test_a_silent_user_is_not_taken_for_a_late_one_beside_its_partner_port():
    sent, fields = scheduled([grant(7, [1]), TRUE], power_db=[0, -np.inf], **LINK)
    found = wideband().uplink(sent.y, **fields | {"grants": [TRUE]})
    assert not found.present[0]


@pytest.mark.parametrize("spacing_khz", [15, 30])
@pytest.mark.parametrize("positions", [0, 1, 2])
def test_the_phase_compensation_and_the_dmrs_positions_are_found(spacing_khz, positions):
    grants = [TRUE | {"dmrs_additional_position": positions}]
    for seed, hertz in enumerate([1.7475e9, 3.54948e9, 3.6e9 + 400]):
        carrier = {"subcarrier_spacing_khz": spacing_khz, "carrier_hz": hertz}
        sent, fields = scheduled(grants, carrier, seed, cfo_hz=150, **LINK)
        fields |= {"grants": [without(grants[0], "dmrs_additional_position")]}
        found = wideband().uplink(sent.y, **without(fields, "carrier_hz"))
        assert (blocks_of(found), found.warnings) == ([sent.grants[0].block], [])
        assert found.cfo_hz[0] == pytest.approx(150, abs=250)


def test_a_buffer_fits_a_grant_whose_positions_are_left_out():
    weak = LINK | {"snr_db": -3}
    first, fields = scheduled([TRUE], **weak)
    again, _ = scheduled([TRUE], seed=1, blocks=[first.grants[0].block], **weak)
    fields |= {"grants": [without(TRUE, "dmrs_additional_position")]}
    found = wideband().uplink(first.y, outputs="soft_buffers", **fields)
    assert not found.crc_ok[0]
    assert wideband().uplink(again.y, soft_buffers=found.soft_buffers, **fields).crc_ok[0]


@pytest.mark.parametrize(("positions", "is_open"), [(2, False), (1, False), (0, True)])
def test_pusch_measures_the_compensation_as_far_as_it_shows(positions, is_open):
    cell = {"dmrs_additional_position": positions, "carrier_hz": 3.54948e9}
    sent, fields = slot(cell, adc_bits=3, snr_db=15)
    found = wideband().pusch(sent.y, **without(fields, "carrier_hz"))
    assert ["state carrier_hz" in text for text in found.warnings] == [True] * is_open
    assert is_open or np.mean(found.bits != sent.bits) < 1e-3
