"""From a stream to its blocks and their account, and from blocks to batches."""

from pathlib import Path

import numpy as np
import pytest

from commands import as_stream, receive, sigmf
from fewbit_rx import pack_codes
from fewbit_rx.errors import InvalidInputError
from fewbit_rx.recordings.flat.blocks import locate_blocks
from fewbit_rx.recordings.readers.layout import Layout
from fewbit_rx.recordings.readers.opening import open_stretches
from fewbit_rx.recordings.readers.pilots import read_pilot_file
from support import receiver_of, uplink

SENT = uplink("k4-b3", 15, blocks=6, antennas=16, symbols=30)
BLOCKS = as_stream(SENT).reshape(6, 50, 16, 2)
IDLE = np.random.default_rng(0).integers(3, 5, (99, 16, 2), np.uint8)


def located(pieces, offset=None, data_symbols=30, **info):
    name, steps = sigmf("a", values := np.concatenate(pieces), **info), []
    with open_stretches([Path(name)], Layout()) as stretches:
        pilot = receiver_of("k4-b3").pilot().pilot
        found = locate_blocks(stretches, pilot, data_symbols, offset, steps.append)
    assert sum(steps) == len(values)
    return found


@pytest.mark.parametrize("spare", [0, 49])
def test_blocks_on_a_grid_from_an_offset(spare):
    name = Path(sigmf("a", np.concatenate([IDLE[:7], *BLOCKS, IDLE[:spare]])))
    with open_stretches([name], Layout()) as stretches:
        recording = locate_blocks(stretches, receiver_of("k4-b3").pilot().pilot, 30, 7)
        assert recording.positions.tolist() == [*range(7, 307, 50)]
        assert recording.block_values == BLOCKS[0].size
        assert np.array_equal(recording.read(slice(6))[0], SENT.y_pilot)
        assert np.array_equal(recording.read(slice(2, 4))[1], SENT.y_data[2:4])
        assert recording.lost.tolist() == [[307, 307 + spare]] * bool(spare)
        assert ("partial block was left out: 49 symbol" in recording.leftover) == bool(spare)
        assert bool(recording.leftover) == bool(spare)


def test_every_time_is_in_a_block_or_in_the_account():
    found = located([IDLE[:1], *BLOCKS[:2], IDLE[:11], *BLOCKS[2:], IDLE[:60]])
    assert found.positions.tolist() == [1, 51, 112, 162, 212, 262]
    assert np.array_equal(found.read(slice(1, 5))[1], SENT.y_data[1:5])
    assert found.lost.tolist() == [[0, 1], [101, 112], [312, 372]]
    first, gap = found.warnings
    assert first.startswith("the first 1 symbol times")
    assert gap.startswith(
        "gap: symbol times 101 to 112 hold no whole block, and were left out (11 "
    )
    assert found.leftover.startswith("what follows the last block was left out: 60 symbol times")


def test_blocks_are_read_from_both_sides_of_a_marked_gap():
    captures = [{"sample_start": 0, "global_index": 0}, {"sample_start": 150, "global_index": 999}]
    found = located(BLOCKS, captures=captures)
    assert found.positions.tolist() == [*range(0, 300, 50)]
    assert np.array_equal(found.read(slice(1, 6))[1], SENT.y_data[1:])
    assert (found.lost.size, found.leftover) == (0, "")
    with pytest.raises(InvalidInputError, match="a pilot must be continuous"):
        read_pilot_file(Path("a.sigmf-meta"))


def test_a_wrong_length_is_named_with_the_right_one():
    (warning,) = located(BLOCKS, data_symbols=26).warnings
    assert warning.endswith("--data-symbols should be 30")
    with pytest.raises(InvalidInputError, match="should be at most 30"):
        located(BLOCKS, data_symbols=34)


@pytest.mark.parametrize(
    ("offset", "blocks", "wrong"), [(7, 6, False), (107, 4, False), (9, 5, True)]
)
def test_a_stated_offset_is_kept_and_checked(offset, blocks, wrong):
    found = located([IDLE[:7], *BLOCKS], offset)
    assert found.positions.tolist() == [offset + 50 * block for block in range(blocks)]
    assert ["begins at symbol time 7" in warning for warning in found.warnings] == [True] * wrong


@pytest.fixture
def two_at_a_time(monkeypatch):
    monkeypatch.setattr("fewbit_rx.recordings.flat.batches.BATCH_VALUES", 2 * BLOCKS[0].size)


def received(**changes):
    samples = {"y_pilot": SENT.y_pilot, "y_data": SENT.y_data}
    np.savez("a.npz", model="k4-b3", modulation="qpsk", **samples | changes)
    return receive("a.npz")


@pytest.mark.usefixtures("two_at_a_time")
def test_each_batch_gets_its_own_blocks_snrs():
    snr_db = np.arange(10.0, 16)
    wanted = receiver_of("k4-b3").receive(SENT.y_pilot, SENT.y_data, snr_db=snr_db, outputs="llr")
    found, _ = received(snr_db=snr_db)
    assert np.array_equal(found["snr_db"], snr_db)
    assert np.allclose(found["llr"], wanted.llr, rtol=1e-4)


@pytest.mark.usefixtures("two_at_a_time")
def test_a_later_batchs_warning_or_fault_says_where():
    y_pilot, y_data = (
        np.concatenate([y[:4], y[4:, ..., ::-1]]) for y in (SENT.y_pilot, SENT.y_data)
    )
    assert "(in blocks 4 to 5)" in " ".join(received(y_pilot=y_pilot, y_data=y_data)[1].split())
    y_data[3, 0, 0, 0] = 200
    assert received(y_data=y_data)[0]["lost"].tolist() == [[3 * 50, 4 * 50]]


@pytest.mark.parametrize("blocks", [np.s_[:], 0])
@pytest.mark.parametrize("flag", [True, False])
def test_packed_data_that_end_within_a_byte_take_their_times(flag, blocks):
    sent = uplink("k4-b1", symbols=14)
    samples = {"y_pilot": sent.y_pilot[blocks], "y_data": sent.y_data[blocks]}
    stated = {"model": "k4-b1", "modulation": "qpsk", "encoding": "packed"}
    stated |= {} if flag else {"times": 14}
    np.savez("a.npz", **stated, **{name: pack_codes(y, 1) for name, y in samples.items()})
    found, _ = receive("a.npz" + " --data-symbols 14" * flag)
    assert np.array_equal(found["llr"], receiver_of("k4-b1").receive(**samples, outputs="llr").llr)
