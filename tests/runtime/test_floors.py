"""What `receive` gets out of seeded blocks may rise, but not fall.

The loops correct their own slips well enough to pass a loose bound. So these floors lie just under
what every back end gives: 0.002 bits of information, and 0.15 dB.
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
# The least information in a coded bit, and the most NMSE of h in dB.
FLOORS = {
    "plain, 1 bit": (0.458, -10.67),
    "plain, long": (0.671, -19.43),
    "dc, 1 bit": (0.934, -12.07),
    "dc, weak": (0.949, -23.6),
    "offsets, 1 bit": (0.72, -12.38),
    "offsets, noisy": (0.798, -15.46),
    "offsets, dense": (0.926, -29.07),
    "offsets, slight": (0.863, -19.69),
    "offsets, long pilot": (0.933, -24.75),
    "offsets, long": (0.944, -34.87),
    "interference": (0.947, -18.7),
    "interference, short": (0.91, -9.59),
    "uneven noise": (0.708, -13.49),
    "all, few antennas": (0.837, -21.45),
    "all, long": (0.844, -27.61),
}


@cache
def scene_of(case):
    *link, faults = LINKS[case]
    return impaired(*link, **{"blocks": 4, "antennas": 16, **faults})


def measured(case, backend=None):
    (model, _, modulation, faults), sent = LINKS[case], scene_of(case)
    options = {"modulation": modulation, "pilot": faults.get("pilot", "learned"), "outputs": "llr"}
    found = receiver_of(model, backend=backend).receive(sent.y_pilot, sent.y_data, **options)
    assert found.warnings == []
    return information(found.llr, sent.bits), nmse_db(found.h, sent)


@pytest.mark.parametrize("case", LINKS)
def test_the_floors_hold(case):
    (bits, error_db), (least, most) = measured(case), FLOORS[case]
    assert bits > least
    assert error_db < most
