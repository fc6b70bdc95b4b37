"""Write the channels of a made-up site, in the form that `--channels` takes.

    python examples/site_channels.py train.npy test.npy

Users stand in a street, 30 degrees wide as the array sees it, and each has a line of sight and a
few weak reflections. The two files hold different positions.
"""

import sys

import numpy as np

POSITIONS, ANTENNAS, REFLECTIONS = 2000, 64, 4
HALF_WIDTH = np.radians(15)
REFLECTED_POWER = 0.1  # of all reflections together, beside a line of sight of power 1

for seed, path in enumerate(sys.argv[1:]):
    rng = np.random.default_rng(seed)
    direct = rng.uniform(-HALF_WIDTH, HALF_WIDTH, (POSITIONS, 1))
    angles = np.hstack([direct, rng.uniform(-np.pi / 2, np.pi / 2, (POSITIONS, REFLECTIONS))])
    deviation = np.sqrt(REFLECTED_POWER / REFLECTIONS / 2)
    reflected = rng.normal(0, deviation, (POSITIONS, REFLECTIONS, 2)) @ [1, 1j]
    gains = np.hstack([np.ones((POSITIONS, 1)), reflected])
    steering = np.exp(1j * np.pi * np.sin(angles)[:, :, None] * np.arange(ANTENNAS))
    np.save(path, np.einsum("pl,pln->pn", gains, steering))
    print(f"wrote {path}: complex [{POSITIONS} positions, {ANTENNAS} antennas]")
