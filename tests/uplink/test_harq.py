"""Retransmissions: the soft buffers that a caller carries, and the helper that keeps them."""

import numpy as np
import pytest

from fewbit_rx import HarqBuffers
from fewbit_rx.errors import InvalidInputError
from wideband import blocks_of, grant, scheduled, wideband

FIRST = [grant(1, [0], 16), grant(40000, [2], 4, prbs=6)]
WEAK = {"snr_db": -5, "adc_bits": 3}
SENT, FIELDS = scheduled(FIRST, **WEAK)
BLOCKS = [each.block for each in SENT.grants]


def buffers_of(sent, fields):
    return wideband().uplink(sent.y, outputs="soft_buffers", **fields).soft_buffers


@pytest.mark.parametrize("rv", range(4))
def test_two_transmissions_decode_together_where_neither_does_alone(rv):
    again, fields = scheduled([FIRST[0] | {"rv": rv}, FIRST[1]], seed=1, blocks=BLOCKS, **WEAK)
    kept = buffers_of(SENT, FIELDS) * [[1], [0]]
    assert blocks_of(wideband().uplink(SENT.y, **FIELDS)) == [None, BLOCKS[1]]
    assert blocks_of(wideband().uplink(again.y, **fields)) == [None, BLOCKS[1]]
    found = wideband().uplink(again.y, soft_buffers=np.pad(kept, ((0, 0), (0, 9))), **fields)
    assert (blocks_of(found), found.warnings) == (BLOCKS, [])


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda rows: rows[:1], "a row for each grant"),
        (lambda rows: rows[::-1], r"\[0\] is that of rnti 40000, but its grant has rnti 1"),
        (lambda rows: rows[:, :500], r"\[0\] was cut to 500"),
        (lambda rows: rows[:, 1:], r"\[0\] is neither zeros"),
        (lambda rows: np.pad(rows, ((0, 0), (0, 1)), constant_values=1), "only with zeros"),
        (lambda rows: rows + 0.5, "whole numbers"),
        (
            lambda _: buffers_of(SENT, FIELDS | {"grants": [FIRST[0] | {"mcs": 15}, FIRST[1]]}),
            "tb_size",
        ),
    ],
)
def test_a_buffer_that_does_not_fit_is_refused(spoil, words):
    with pytest.raises(InvalidInputError, match=f"soft_buffers.*{words}"):
        wideband().uplink(SENT.y, soft_buffers=spoil(buffers_of(SENT, FIELDS)), **FIELDS)


@pytest.mark.parametrize(("old_snr_db", "rv"), [(25, 0), (-5, 0), (25, 3)])
def test_the_buffer_of_an_earlier_block_never_passes_for_a_new_one(old_snr_db, rv):
    stale = buffers_of(*scheduled(FIRST[:1], snr_db=old_snr_db, adc_bits=4))
    new, fields = scheduled([FIRST[0] | {"rv": rv}], seed=1, snr_db=5)
    found = wideband().uplink(new.y, soft_buffers=stale, **fields)
    assert blocks_of(found) == [new.grants[0].block]
    assert found.warnings[0].startswith("harq: the soft buffer of rnti 1")


def test_a_buffer_that_decodes_by_itself_does_not_make_a_silent_user_present():
    stale = buffers_of(*scheduled(FIRST[:1]))
    idle, fields = scheduled(FIRST[:1], seed=1, power_db=-np.inf)
    found = wideband().uplink(idle.y, soft_buffers=stale, **fields)
    assert (found.crc_ok[0], found.present[0]) == (False, False)


def test_the_helper_keeps_failed_blocks_by_process_and_states_their_size():
    harq, size = HarqBuffers(), {"tb_size": 8 * len(BLOCKS[0]), "base_graph": 1}
    harq.uplink(wideband(), SENT.y, **FIELDS | {"grants": [g | {"harq_id": 3} for g in FIRST]})
    other, fields = scheduled(FIRST[:1], seed=2, **WEAK)
    harq.uplink(wideband(), other.y, **fields)
    assert len(harq) == 2

    smaller = grant(1, [0], 30, rv=2, prbs=10)
    again, fields = scheduled([smaller | size], seed=1, blocks=BLOCKS, **WEAK)
    found = harq.uplink(wideband(), again.y, **fields | {"grants": [smaller | {"harq_id": 3}]})
    assert (blocks_of(found), len(harq)) == (BLOCKS[:1], 1)
    harq.release(1)
    assert len(harq) == 0


def test_new_data_drop_the_buffer_and_a_repeat_of_version_0_keeps_it():
    again, fields = scheduled(FIRST, seed=1, blocks=BLOCKS, **WEAK)
    for keys, wanted in [
        ({"new_data": True}, None),
        ({"new_data": False}, BLOCKS[0]),
        ({}, BLOCKS[0]),
    ]:
        harq = HarqBuffers()
        harq.uplink(wideband(), SENT.y, **FIELDS)
        grants = [each | keys for each in FIRST]
        assert (
            harq.uplink(wideband(), again.y, **fields | {"grants": grants}).transport_block(0)
            == wanted
        )


def test_a_retransmission_in_the_call_of_its_first_transmission_is_refused():
    grants = [FIRST[0], FIRST[0] | {"slot": 1, "rv": 2}]
    with pytest.raises(InvalidInputError, match=r"grants\[1\], harq_id is retransmitted"):
        HarqBuffers().uplink(wideband(), np.stack([SENT.y] * 2), **FIELDS | {"grants": grants})


def test_a_block_that_has_decoded_may_be_sent_again_without_its_size():
    harq, (sent, fields) = HarqBuffers(), scheduled(FIRST[:1])
    block, size = sent.grants[0].block, {"tb_size": 8 * len(sent.grants[0].block), "base_graph": 1}
    assert harq.uplink(wideband(), sent.y, **fields).crc_ok[0]
    repeat = grant(1, [0], 30, rv=2, prbs=10)
    again, fields = scheduled([repeat | size], seed=1, blocks=[block])
    found = harq.uplink(wideband(), again.y, **fields | {"grants": [repeat]})
    assert (blocks_of(found), len(harq)) == ([block], 0)


@pytest.mark.parametrize("mcs", [16, 15])
def test_a_new_block_of_version_0_is_not_spoilt_by_a_failed_one(mcs):
    harq = HarqBuffers()
    harq.uplink(wideband(), SENT.y, **FIELDS)
    new, fields = scheduled([FIRST[0] | {"mcs": mcs}], seed=1, snr_db=0, adc_bits=3)
    found = harq.uplink(wideband(), new.y, **fields)
    assert (blocks_of(found), found.combined[0], found.warnings) == (
        [new.grants[0].block],
        False,
        [],
    )


def test_a_block_that_differs_in_one_code_block_is_another_block():
    keys, wide = [grant(1, [0, 1, 2, 3], 27)], {"adc_bits": None, "snr_db": 30}
    old, fields = scheduled(keys, **wide)
    # The generator of the block's CRC leaves that CRC, and so the last code block, as they were.
    change = bytes.fromhex("01864cfb").ljust(len(old.grants[0].block), b"\0")
    block = bytes(a ^ b for a, b in zip(old.grants[0].block, change, strict=True))
    new, _ = scheduled(keys, seed=1, blocks=[block], **wide | {"snr_db": 12})
    found = wideband().uplink(new.y, soft_buffers=buffers_of(old, fields), **fields)
    assert blocks_of(found) == [block]
