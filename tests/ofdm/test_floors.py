"""What the loop gets out of seeded scenes may rise, but not fall.

It corrects its own slips well enough to pass a loose bound. So these floors lie 0.002 bits under
what every back end gives. The scenes are of the kinds that it is trained on, from other seeds.
"""

from functools import cache

import numpy as np
import pytest

from fewbit_rx.runtime.backends.grid import grid_steps
from fewbit_rx.runtime.ofdm.loop import Loop
from fewbit_rx.runtime.ofdm.tuning import read_tunings, tuning_file
from fewbit_training.wideband.scenes import draw_scene
from fewbit_training.wideband.train import receive

TUNINGS = read_tunings(tuning_file(None)).by_adc_bits
# By seed: the least information in a coded bit, and the rounds that it takes.
FLOORS = {
    1: (0.844, 2),
    4: (0.463, 2),
    8: (0.687, 2),
    13: (0.954, 3),
    16: (0.587, 2),
    17: (0.755, 2),
    18: (0.911, 2),
    22: (0.65, 2),
    23: (0.574, 2),
    27: (0.566, 4),
    28: (0.821, 2),
    29: (0.71, 2),
    31: (0.948, 2),
    32: (0.912, 2),
    33: (0.792, 2),
    35: (0.968, 2),
    36: (0.711, 2),
    41: (0.855, 2),
    42: (0.654, 2),
    43: (0.683, 2),
    47: (0.782, 2),
    48: (0.941, 2),
    49: (0.898, 2),
    52: (0.6, 2),
    53: (0.692, 2),
    55: (0.675, 2),
    88: (0.904, 3),
    106: (0.645, 3),
    130: (0.674, 3),
}


@cache
def scene_of(case):
    return draw_scene(np.random.default_rng([1000, case]), 1 + case % 4)


@pytest.mark.parametrize("case", FLOORS)
def test_the_floors_hold_without_further_rounds(monkeypatch, case):
    scene, (least, rounds), done, run = scene_of(case), FLOORS[case], [], Loop._round
    monkeypatch.setattr(Loop, "_round", lambda *a: done.append(run(*a)))
    assert receive(grid_steps(None), TUNINGS[scene.adc_bits], scene, None) > least
    assert len(done) <= rounds
