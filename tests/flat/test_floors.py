"""What `receive` gets out of seeded blocks: the means may rise, but not fall.

A single scene may go either way when the loops change, so each has only a loose bound.
"""

from functools import cache

import numpy as np
import pytest

from fewbit_rx.phy.constellations import CONSTELLATIONS
from support import impaired, information, nmse_db, receiver_of

EACH = np.array([1e-3, -8e-4, 4e-4, -2e-4])
LONG_PILOT = CONSTELLATIONS["qpsk"].modulate(np.random.default_rng(0).integers(2, size=(4, 90, 2)))
LONG = {"blocks": 1, "symbols": 4700}
ALL = {"dc_dbc": -12, "cfo": EACH, "interference_db": 0}
LINKS = {
    "plain, 1 bit": ("k4-b1", 0, "16qam", {}),
    "plain, long": ("k4-b2", 0, "16qam", LONG),
    "dc, 1 bit": ("k4-b1", 5, "qpsk", {"dc_dbc": -6}),
    "dc, weak": ("k4-b2", 10, "16qam", {"dc_dbc": -14}),
    "offsets, 1 bit": ("k4-b1", 15, "16qam", {"cfo": EACH, "antennas": 32}),
    "offsets, noisy": ("k4-b3", -6, "qpsk", {"cfo": 1.5 * EACH}),
    "offsets, dense": ("k4-b3", 15, "64qam", {"cfo": EACH}),
    "offsets, slight": ("k4-b2", 5, "16qam", {"cfo": EACH / 5}),
    "offsets, long pilot": ("k4-b2", 8, "16qam", {"cfo": EACH, "pilot": LONG_PILOT}),
    "offsets, long": ("k4-b2", 10, "16qam", {"cfo": EACH / 2, **LONG}),
    "interference": ("k4-b3", 5, "16qam", {"interference_db": 6}),
    "interference, short": ("k4-b2", 0, "qpsk", {"interference_db": 6, "symbols": 40}),
    "uneven noise": ("k4-b3", 0, "16qam", {"noise_spread_db": 7}),
    "all, few antennas": ("k4-b3", 6, "qpsk", {**ALL, "antennas": 5}),
    "all, long": ("k4-b2", 5, "16qam", {**ALL, **LONG}),
}
# The usual information in a coded bit, and the usual NMSE of h in dB.
USUAL = {
    "plain, 1 bit": (0.457, -10.47),
    "plain, long": (0.675, -19.47),
    "dc, 1 bit": (0.931, -12.24),
    "dc, weak": (0.952, -24.89),
    "offsets, 1 bit": (0.891, -12.42),
    "offsets, noisy": (0.822, -15.18),
    "offsets, dense": (0.936, -27.96),
    "offsets, slight": (0.865, -19.84),
    "offsets, long pilot": (0.944, -23.61),
    "offsets, long": (0.951, -31.75),
    "interference": (0.953, -19.31),
    "interference, short": (0.926, -11.39),
    "uneven noise": (0.732, -12.11),
    "all, few antennas": (0.938, -21.38),
    "all, long": (0.820, -25.18),
}


@cache
def scene_of(case):
    *link, faults = LINKS[case]
    return impaired(*link, **{"blocks": 4, "antennas": 16, **faults})


@cache
def measured(case):
    (model, _, modulation, faults), sent = LINKS[case], scene_of(case)
    options = {"modulation": modulation, "pilot": faults.get("pilot", "learned"), "outputs": "llr"}
    found = receiver_of(model).receive(sent.y_pilot, sent.y_data, **options)
    assert found.warnings == []
    return information(found.llr, sent.bits), nmse_db(found.h, sent)


@pytest.mark.parametrize("case", LINKS)
def test_no_scene_is_far_from_its_usual_figures(case):
    (bits, error_db), (usual_bits, usual_db) = measured(case), USUAL[case]
    assert bits > usual_bits - 0.03
    assert error_db < usual_db + 1.5


def test_the_means_over_the_scenes_hold():
    bits, error_db = np.mean([measured(case) for case in LINKS], axis=0)
    usual_bits, usual_db = np.mean(list(USUAL.values()), axis=0)
    assert bits > usual_bits - 0.003
    assert error_db < usual_db + 0.15
