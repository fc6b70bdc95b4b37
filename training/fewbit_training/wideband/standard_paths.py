"""Paths from Sionna's implementation of the 3GPP TR 38.901 system-level channel models."""

import numpy as np

from fewbit_rx.nr.numerology import SYMBOLS
from fewbit_rx.nr.pusch import Pusch
from fewbit_rx.sim.multipath import Paths

CARRIER_HZ = 3.5e9


def standard_paths(
    rng: np.random.Generator,
    pusch: Pusch,
    antennas: int,
    scenario: str = "umi",
    speed_kmh: float = 3,
    spread_db: float = 3,
    offset_hz: float = 100,
    late_us: float = 0.5,
) -> Paths:
    """One sector's users, seen by a two-row panel of cross-polarised pairs, under power control.

    Each user's power, carrier offset and lateness is uniform within the given bound.
    """
    from sionna.phy import config
    from sionna.phy.channel import gen_single_sector_topology, tr38901

    config.seed = int(rng.integers(2**31))
    users, speed = len(pusch.dmrs_ports), speed_kmh / 3.6
    station = tr38901.PanelArray(2, antennas // 4, "dual", "cross", "38.901", CARRIER_HZ)
    terminal = tr38901.PanelArray(1, 1, "single", "V", "omni", CARRIER_HZ)
    model = {"umi": tr38901.UMi, "uma": tr38901.UMa}[scenario](
        CARRIER_HZ, "low", terminal, station, "uplink", False, False
    )
    speeds = {"min_ut_velocity": speed, "max_ut_velocity": speed}
    model.set_topology(*gen_single_sector_topology(1, users, scenario, **speeds))
    gains, seconds = model(SYMBOLS, SYMBOLS * pusch.sample_rate / pusch.slot_samples())
    gains = gains.numpy()[0, 0, :, :, 0].transpose(3, 1, 2, 0)
    # The places of paths that a user lacks hold no gain, and an arbitrary delay.
    seconds = seconds.numpy()[0, 0] * (abs(gains).max(axis=(0, 3)) > 1e-6 * abs(gains).max())
    seconds = seconds + rng.uniform(0, 1e-6 * late_us, (users, 1))
    shifts = rng.uniform(-offset_hz, offset_hz, (users, 1)) / pusch.sample_rate
    paths = Paths(gains, seconds * pusch.sample_rate, shifts)
    wanted = 10 ** (rng.uniform(-spread_db, spread_db, users) / 10)
    power = np.mean(abs(paths.response(pusch.frame(), SYMBOLS // 2)) ** 2, axis=(0, 2))
    scale = np.sqrt(wanted / wanted.mean() / power)[:, None, None]
    return Paths(paths.gains * scale, paths.delays, shifts)
