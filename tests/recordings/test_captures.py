"""Where SigMF's captures put each sample, against indices written into the samples."""

from pathlib import Path

import numpy as np
import pytest

from fewbit_rx.errors import InvalidInputError
from fewbit_rx.recordings.readers.captures import Member, capture_runs, side_by_side
from fewbit_rx.recordings.readers.streams import Stream


def member(name, pieces, **info):
    """Each piece is the range of ADC indices that one capture holds, or that and its time."""
    captures, values = [], []
    for piece in pieces:
        indices, time = piece if isinstance(piece, tuple) else (piece, None)
        place = {"core:datetime": time} if time else {"core:global_index": indices[0]}
        captures.append({"core:sample_start": len(values), **place})
        values += indices
    np.repeat(np.array(values, "<i2"), 2).tofile(name)
    whole = Stream(Path(name), np.dtype("<i2"), 1, 0, 4 * len(values))
    return Member(capture_runs(Path(name), info, captures, whole), True)


def indices_in(*members):
    stretches = side_by_side(list(members), Path("all"))
    read = [stretch.read(0, stretch.times)[..., 0] for stretch in stretches]
    assert all((part == part[:, :1]).all() for part in read)
    return [
        (stretch.position, *part[[0, -1], 0]) for stretch, part in zip(stretches, read, strict=True)
    ]


def test_captures_that_follow_each_other_are_one_stretch_after_a_gap_too():
    pieces = [range(5, 10), range(10, 20), range(30, 40), range(40, 45), range(46, 50)]
    assert indices_in(member("a", pieces)) == [(0, 5, 19), (15, 30, 44), (30, 46, 49)]


def test_members_with_their_own_gaps_give_what_they_share():
    first = member("a", [range(20), range(25, 60)])
    second = member("b", [range(3, 26), range(40, 70)])
    assert indices_in(first, second) == [(3, 3, 19), (20, 25, 25), (35, 40, 59)]
    assert indices_in(member("c", [range(50)]), member("d", [range(7, 40)])) == [(7, 7, 39)]
    with pytest.raises(InvalidInputError, match="differ in length"):
        indices_in(member("c", [range(50)]), member("d", [range(40)]))


@pytest.mark.parametrize(
    ("seconds", "doubts"),
    [
        (("00.000", "01.000", "03.000"), ()),
        (("00.000", "01.000", "03.050"), (300,)),
        (("00.000", "01.050", "03.050"), (100,)),
        (("00.0", "01.0", "03.1"), ()),  # within the clock's last digit
    ],
)
def test_timestamps_raise_a_doubt_only_where_they_disagree(seconds, doubts):
    times = [f"2020-01-01T00:00:{second}Z" for second in seconds]
    pieces = zip([range(100), range(100, 300), range(300, 350)], times, strict=True)
    (run,) = member("a", pieces, **{"core:sample_rate": 100}).runs
    assert run.doubts == doubts


def test_a_doubt_counts_from_the_start_of_what_the_members_share():
    pieces = [(range(100), "2020-01-01T00:00:00.000Z"), (range(100, 200), "2020-01-01T00:00:05Z")]
    members = [member("a", pieces, **{"core:sample_rate": 100}), member("b", [range(30, 200)])]
    assert [stretch.doubts for stretch in side_by_side(members, Path("all"))] == [(70,)]
