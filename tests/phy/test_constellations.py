from itertools import product

import numpy as np
import pytest
from sionna.phy.mapping import qam

from fewbit_rx.phy.arrays import complex_normal
from fewbit_rx.phy.constellations import CONSTELLATIONS


@pytest.mark.parametrize("constellation", CONSTELLATIONS.values(), ids=CONSTELLATIONS)
def test_labels_are_sionnas_and_decisions_are_the_nearest_point(constellation):
    labels = np.array(list(product((0, 1), repeat=constellation.bits_per_symbol)))
    points = constellation.modulate(labels)
    assert np.allclose(points, np.asarray(qam(constellation.bits_per_symbol)), atol=1e-6)
    noisy = complex_normal(np.random.default_rng(0), 2000)
    assert np.array_equal(
        constellation.decide(noisy), labels[abs(noisy[:, None] - points).argmin(1)]
    )
