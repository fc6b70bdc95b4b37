"""The finder and the batches alone: the receiver forgives a slot that is placed a little wrong."""

from functools import cache

import numpy as np
import pytest
from fewbit_rx.recordings.nr.slots import Slot, SlotFinder

from fewbit_rx.nr.rules import read_pusch
from fewbit_rx.phy.arrays import complex_normal, to_pairs
from fewbit_rx.recordings.nr import batches
from fewbit_rx.recordings.nr.sources import Row
from fewbit_rx.sim.multipath import Paths
from wideband import CELL

CELLS = {
    "plain": {"slot_number": 18},
    "type 2": {"dmrs_type": 2, "slot_number": 7},
    "double": {"dmrs_length": 2, "dmrs_ports": [0, 4, 2], "slot_number": 1},
    "60 kHz": {"subcarrier_spacing_khz": 60, "slot_number": 39},
    "spread": {"transform_precoding": True, "slot_number": 5},
}


@cache
def scene_of(case, count=4):
    """The cell, samples [N, S] whose first path is not the strongest, and the slots' starts."""
    pusch, rng, waves = read_pusch(**CELL | CELLS[case]), np.random.default_rng(0), []
    gains = complex_normal(rng, 3, 2, 6) * [[0.6], [0.8]]
    paths = Paths(gains, np.array([[0, 6], [3, 10], [5, 8]]), np.array([[1], [-2], [2]]) * 1e-4)
    for frame in map(pusch.frame, range(count)):
        grid = frame.grid(complex_normal(rng, 3, frame.data_mask.sum()))
        waves.append(paths.propagate(frame, frame.modulate(grid)))
    return pusch, np.hstack(waves), np.cumsum([0] + [wave.shape[1] for wave in waves[:-1]])


def source(samples, position=0):
    """With noise, a DC offset and a large scale."""
    noisy = samples + 0.5 * complex_normal(np.random.default_rng(1), *samples.shape)
    return Row(to_pairs(1e4 * (noisy + np.arange(len(samples))[:, None])), position)


def numbers(pusch, later):
    return [(pusch.slot_number + each) % pusch.slots_per_frame for each in later]


@pytest.fixture
def searches(monkeypatch):
    made, search = [], SlotFinder._search
    monkeypatch.setattr(SlotFinder, "_search", lambda *a: made.append(a[2]) or search(*a))
    return made


@pytest.mark.parametrize("lead", [0, 45, 1111])
@pytest.mark.parametrize("case", CELLS)
def test_one_search_places_every_slot_at_its_first_path(searches, case, lead):
    (pusch, samples, starts), steps = scene_of(case), []
    row = source(np.pad(samples, ((0, 0), (lead, 0))), 500)
    found = list(SlotFinder(pusch).follow(row, pusch.slot_number, steps.append))
    assert [slot.position for slot in found] == (500 + lead + starts).tolist()
    assert [slot.number for slot in found] == numbers(pusch, range(4))
    assert len(searches) == 1
    assert sum(steps) == row.times


@pytest.mark.parametrize(
    ("slip", "moved", "searched"), [(3, 0, 1), (9, 9, 1), (-9, -9, 1), (70, 70, 2)]
)
def test_a_small_slip_is_ignored_and_only_a_large_one_is_searched_for(
    searches, slip, moved, searched
):
    pusch, samples, starts = scene_of("plain")
    row = source(np.hstack([samples[:, : starts[2] + slip], samples[:, starts[2] :]]))
    found = [slot.start for slot in SlotFinder(pusch).follow(row, 18, lambda _: None)]
    assert found == (starts + np.array([0, 0, moved, moved])).tolist()
    assert len(searches) == searched


@pytest.mark.parametrize("periods", [-3, -2, -1, 1, 2])
@pytest.mark.parametrize("case", ["plain", "type 2"])
def test_a_slip_that_leaves_the_dmrs_turning_as_before_is_followed(case, periods):
    pusch, samples, starts = scene_of(case)
    slip = round(periods * 256 / (2 + 2 * pusch.dmrs_type))
    row = source(np.hstack([samples[:, : starts[2] + slip], samples[:, starts[2] :]]))
    found = [slot.start for slot in SlotFinder(pusch).follow(row, 0, lambda _: None)]
    assert found[-2:] == (starts[2:] + slip).tolist()


def test_a_slot_without_its_second_dmrs_is_left_out():
    pusch, samples, starts = scene_of("plain")
    cut = samples.copy()
    cut[:, starts[1] + 2000 : starts[2]] = 0
    found = SlotFinder(pusch).follow(source(cut), 18, lambda _: None)
    assert [slot.start for slot in found] == starts[[0, 2, 3]].tolist()


def test_the_mirrored_finder_finds_only_mirrored_samples():
    pusch, samples, _ = scene_of("plain")
    finder = SlotFinder(pusch, conjugate=True)
    found = (finder.follow(source(each), 0, lambda _: None) for each in (samples.conj(), samples))
    assert [len(list(slots)) for slots in found] == [4, 0]


@pytest.mark.parametrize("case", ["plain", "60 kHz"])
def test_slots_on_a_grid_take_their_numbers_from_the_dmrs_if_it_is_there(case):
    pusch, samples, starts = scene_of(case)
    finder = SlotFinder(pusch)
    found = list(finder.on_grid(source(samples), starts[1], None))
    assert [slot.start for slot in found] == starts[1:].tolist()
    assert [slot.number for slot in found] == numbers(pusch, (1, 2, 3))
    assert next(finder.on_grid(source(0 * samples), 0, None)).number == pusch.slot_number
    assert next(finder.on_grid(source(samples), 0, 3)).number == 3


@pytest.mark.parametrize(
    ("case", "most", "groups"),
    [
        ("plain", 9, [[18, 19, 0, 1], [3]]),
        ("plain", 3, [[18, 19, 0], [1, 2]]),
        ("60 kHz", 9, [[39], [0], [1]]),
    ],
)
def test_a_batch_ends_at_a_gap_another_length_or_its_size(monkeypatch, case, most, groups):
    pusch, samples, _ = scene_of(case)
    monkeypatch.setattr(batches, "BATCH_VALUES", most * 6 * 3840 * 2 // 4)
    slots = [Slot(source(samples), 0, number) for group in groups for number in group]
    found = list(batches._batches(slots, pusch))
    assert [[slot.number for slot in held] for held, _ in found] == groups
    for held, y in found:
        assert y.shape == (len(held), 6, pusch.slot_samples(held[0].number - pusch.slot_number), 2)


def test_a_slot_is_read_at_the_length_of_its_own_number():
    """At 120 kHz, every fourth slot has the long prefix."""
    pusch = read_pusch(**CELL, subcarrier_spacing_khz=120, slot_number=3)
    row = Row(np.zeros((1, 5000, 2)), 0)
    lengths = [batches.read_slot(Slot(row, 0, number), pusch).shape[1] for number in range(3, 9)]
    assert lengths == [3836, 3852, 3836, 3836, 3836, 3852]


def test_a_small_slip_is_measured_from_each_pair_of_a_double_dmrs(searches):
    pusch, samples, starts = scene_of("double")
    row = source(np.hstack([samples[:, : starts[2] + 9], samples[:, starts[2] :]]))
    found = [slot.start for slot in SlotFinder(pusch).follow(row, 1, lambda _: None)]
    assert found == (starts + np.array([0, 0, 9, 9])).tolist()


@pytest.mark.parametrize(("short", "count"), [(0, 4), (4, 4), (40, 3)])
def test_the_last_slot_is_kept_only_if_it_lacks_less_than_a_prefix(short, count):
    pusch, samples, starts = scene_of("plain")
    row = source(samples[:, : samples.shape[1] - short])
    found = [slot.start for slot in SlotFinder(pusch).follow(row, 18, lambda _: None)]
    assert found == [*starts[:3], starts[3] - short][:count]


def test_slots_are_found_on_a_large_array_whose_first_antennas_are_dead():
    pusch, samples, starts = scene_of("plain")
    row = source(np.vstack([np.zeros((24, samples.shape[1])), np.repeat(samples, 6, axis=0)]))
    found = SlotFinder(pusch).follow(row, 18, lambda _: None)
    assert [slot.start for slot in found] == starts.tolist()
