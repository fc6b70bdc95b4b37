"""Array files of NR samples: each order of axes is read rightly, or refused."""

from itertools import permutations

import numpy as np
import pytest

from fewbit_rx.errors import InvalidInputError
from fewbit_rx.recordings.nr.slots.array_files import read_rows
from fewbit_rx.recordings.nr.slots.feeds import open_feeds
from fewbit_rx.recordings.readers.layout import Layout

Y = np.arange(3 * 4 * 50 * 2.0).reshape(3, 4, 50, 2)
ORDERS = ["".join(order) for axes in ("BNSQ", "NSQ", "BNS", "NS") for order in permutations(axes)]


@pytest.fixture
def read(tmp_path):
    def read(y, name="y", **layout):
        np.savez(tmp_path / "a.npz", **{name: y})
        return read_rows([tmp_path / "a.npz"], Layout(**layout), None)

    return read


def stored(order):
    """Y in this order of axes, and the slots of it that are left."""
    y = Y if "Q" in order else Y[..., 0] + 1j * Y[..., 1]
    y = y if "B" in order else y[0]
    letters = [letter for letter in "BNSQ" if letter in order]
    return y.transpose([*map(letters.index, order)]), Y if "B" in order else Y[:1]


@pytest.mark.parametrize("order", ORDERS)
def test_stated_axes_or_antennas_settle_any_order(read, order):
    y, wanted = stored(order)
    for layout in ({"axes": order}, {"axes": order.lower().replace("s", "t")}, {"antennas": 4}):
        assert np.array_equal(read(y, **layout), wanted)


@pytest.mark.parametrize("order", ["BNSQ", "QSNB", "SNBQ", "BNS", "SNB", "NSQ", "QSN", "SN"])
def test_unstated_antennas_lie_nearer_to_the_samples_than_the_slots_do(read, order):
    y, wanted = stored(order)
    assert np.array_equal(read(y), wanted)


def test_of_two_antennas_and_two_slots_the_last_axis_is_i_and_q(read):
    assert np.array_equal(read(Y[:2, :2]), Y[:2, :2])


@pytest.mark.parametrize(
    ("y", "layout", "words"),
    [
        (stored("BSN")[0], {}, r"complex \[3, 50, 4\], and its axes are not clear.* of BNT .*s\)"),
        (stored("BSNQ")[0][:, :, :3], {"antennas": 3}, "real .* not clear.* of BNTQ .*I and Q"),
        (Y[:, :2].transpose(3, 2, 1, 0), {}, "not clear"),
        (Y[..., 0], {}, "not clear"),
        (Y[0, 0], {}, "not clear"),
        (Y[None], {}, "not clear"),
        (Y[None], {"axes": "BNTQ"}, "--axes is 'BNTQ'"),
        (Y[0, 0], {"axes": "TQ"}, "--axes is 'TQ'"),
        (Y, {"axes": "BNNQ"}, "--axes is 'BNNQ'"),
        (Y, {"axes": "BQTN"}, "expected complex values, or an axis of I and Q"),
        (Y, {"antennas": 5}, "--antennas is 5, but y has 4"),
        (Y, {"name": "samples"}, r"has no y; it holds \['samples'\]"),
    ],
)
def test_what_is_in_doubt_is_refused(read, y, layout, words):
    with pytest.raises(InvalidInputError, match=words):
        read(y, **layout)


def test_array_files_become_rows_with_their_positions(tmp_path):
    y, paths = (
        np.arange(3 * 4 * 50 * 2).reshape(3, 4, 50, 2),
        [tmp_path / f"{n}.npz" for n in range(4)],
    )
    for path, own in zip(paths, y.swapaxes(0, 1), strict=True):
        np.savez(path, **{"rx.y": own, "tx.y": -own})
    with open_feeds(paths, Layout(struct="rx", antennas=4), 1, None) as rows:
        assert [row.position for row in rows] == [0, 50, 100]
        assert np.array_equal([row.read(0, 50).swapaxes(0, 1) for row in rows], y)
