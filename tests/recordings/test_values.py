"""What a file's numbers and axes are taken to be."""

from itertools import permutations
from pathlib import Path

import numpy as np
import pytest

from fewbit_rx.phy.arrays import complex_normal
from fewbit_rx.recordings.flat.axes import arrange
from fewbit_rx.recordings.readers.layout import Layout
from fewbit_rx.recordings.readers.streams import raw_stretch
from fewbit_rx.recordings.values import adc_levels, zero_level
from support import receiver_of, uplink

CODES = np.arange(8)


@pytest.mark.parametrize("used", [np.s_[:], np.s_[2:6], np.s_[1:6]])
@pytest.mark.parametrize(
    "scaled",
    [
        (CODES - 4) / 4,
        (CODES - 3.5) / 3.5,
        ((CODES - 4) << 13).astype("i2"),
        (CODES << 5).astype("u1"),
    ],
)
def test_scaled_codes_keep_their_place_where_the_outer_levels_are_unused(scaled, used):
    assert adc_levels(scaled[used], 3).codes(scaled[used]).tolist() == CODES[used].tolist()


def test_levels_in_no_customary_scale_are_not_guessed():
    assert adc_levels(0.37 * CODES[2:6], 3) is None
    assert adc_levels(np.arange(16), 3) is None


@pytest.mark.parametrize(
    ("values", "zero"),
    [
        (np.repeat(np.arange(4, dtype="u1"), [1, 1, 1, 9]), 1.5),
        (np.repeat(np.arange(-8, 8, dtype="i1"), 2), -0.5),
        (np.arange(-300, 500, dtype="i2"), 0),
        (np.arange(1500, 2620, dtype="u2"), 2047.5),
        (np.arange(2500, 3101, dtype="u2"), 2800),
    ],
)
def test_the_level_of_no_signal(values, zero):
    assert zero_level(values) == zero


@pytest.mark.parametrize("blocks", [1, 12])
@pytest.mark.parametrize("order", [*permutations(range(3))])
def test_any_order_of_axes_is_found_where_sizes_are_alike(blocks, order):
    sent = uplink("k4-b3", 15, blocks=blocks, antennas=20, symbols=20)
    true = [(y - 3.5) @ [1, 1j] for y in (sent.y_pilot, sent.y_data)]
    found = arrange(*(y.transpose(order) for y in true), receiver_of("k4-b3").pilot().pilot, None)
    assert np.array_equal(found, true)


@pytest.mark.parametrize("seed", range(6))
def test_samples_that_show_no_order_are_left_in_the_usual_one(seed):
    noise = complex_normal(np.random.default_rng(seed), 2, 20, 20)
    assert np.array_equal(arrange(*noise, receiver_of("k4-b3").pilot().pilot, None), noise)


def test_two_raw_files_share_the_antennas():
    values, paths = np.arange(60, dtype="u1").reshape(5, 6, 2), [Path("a"), Path("b")]
    for path, half in zip(paths, np.split(values, 2, axis=1), strict=True):
        half.tofile(path)
    assert np.array_equal(raw_stretch(paths, Layout(dtype="cu8", antennas=6)).read(0, 5), values)
