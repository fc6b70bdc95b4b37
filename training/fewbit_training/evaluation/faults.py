"""Radio faults ahead of the ADC, added to a simulated uplink."""

from dataclasses import replace

import numpy as np

from fewbit_rx.phy.arrays import Array, complex_normal
from fewbit_rx.sim.flat import Uplink, digitize

INTERFERENCE = 1.0  # at each antenna, as a share of one user's power
DC_DBC = -6.0
LARGEST_CFO = 1e-3
FAULTS = {
    "interference": "one interferer, as strong as a user",
    "dc": f"DC offsets at {DC_DBC:g} dBc",
    "cfo": f"carrier offsets within ±{LARGEST_CFO:g}",
}


def with_fault(
    rng: np.random.Generator, sent: Uplink, pilot: Array, fault: str, bits: int, snr_db: float
) -> Uplink:
    """The same channels and data. Gain control does not follow the fault's own power."""
    (blocks, antennas, users), length = sent.h.shape, pilot.shape[1]
    x = np.concatenate([np.broadcast_to(pilot, (blocks, users, length)), sent.symbols], axis=2)
    if fault == "cfo":
        cfo = rng.uniform(-LARGEST_CFO, LARGEST_CFO, (blocks, users, 1))
        x = x * np.exp(2j * np.pi * cfo * np.arange(x.shape[2]))
    signal = sent.h @ x
    if fault == "dc":
        phases = np.exp(2j * np.pi * rng.random((blocks, antennas, 1)))
        signal = signal + phases * np.sqrt(users * 10 ** (DC_DBC / 10))
    if fault == "interference":
        source = complex_normal(rng, blocks, antennas, 1) @ complex_normal(
            rng, blocks, 1, x.shape[2]
        )
        signal = signal + source * INTERFERENCE**0.5
    codes = digitize(rng, signal, users, bits, snr_db)
    return replace(sent, y_pilot=codes[:, :, :length], y_data=codes[:, :, length:])
