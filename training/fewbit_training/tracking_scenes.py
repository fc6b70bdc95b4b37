"""The blocks that the arbiter learns from: still or troubled, and from easy to hopeless."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fewbit_rx import Receiver
from fewbit_rx.phy.arrays import Array, complex_normal
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.sim.troubles import TroubledUplink, Troubles, transmit
from fewbit_training.channels import training_mix

STILL_SHARE = 0.4  # few of these are doubted, and those few are the hard ones
EACH_TROUBLE = 0.2  # the chance of most troubles in a scene that is not still
MOST_SAMPLES = 40_000  # of a block, so that no scene takes long


@dataclass(frozen=True)
class Scene:
    """One block."""

    model: str
    modulation: str
    pilot: str | Array
    told: dict[str, Any]  # the fields that every call states
    sent: TroubledUplink
    is_still: bool
    silent_users: int


def _log_uniform(rng: np.random.Generator, least: float, most: float) -> float:
    return float(np.exp(rng.uniform(*np.log([least, most]))))


def _troubles(rng: np.random.Generator, users: int) -> Troubles:
    """Each size reaches from what does no harm to far beyond what can be followed."""

    def sometimes(least: float, most: float, chance: float = EACH_TROUBLE) -> float:
        return _log_uniform(rng, least, most) * (rng.random() < chance)

    rare = EACH_TROUBLE / 2
    interferers = int(rng.choice([1, 1, 2, 3])) * (rng.random() < EACH_TROUBLE)
    start, stop = sorted(rng.uniform(-1, 2, 2).clip(0, 1)) if rng.random() < 0.5 else (0, 1)
    return Troubles(
        cfo=sometimes(3e-5, 0.06),
        own_cfo=sometimes(5e-5, 0.003) + sometimes(0.002, 0.03, rare / 3),
        phase_noise=sometimes(0.1, 100),
        own_phase_noise=sometimes(0.05, 20),
        doppler=sometimes(3e-5, 0.03),
        gain_db=rng.uniform(-12, 12) * (rng.random() < rare),
        dc_dbc=rng.uniform(-25, 3) if rng.random() < rare else None,
        interferers_db=tuple(rng.uniform(-15, 12, interferers)),
        interfering=(start, stop),
        noise_spread_db=sometimes(2, 8, rare),
        evm=sometimes(0.03, 0.2, rare),
        silent_users=int(rng.integers(users)) * (rng.random() < rare),
    )


def draw_scene(rng: np.random.Generator, receiver_of: Callable[[str], Receiver]) -> Scene:
    users, bits = int(rng.choice([4, 4, 4, 8, 8, 16])), int(rng.integers(1, 5))
    model, modulation = f"k{users}-b{bits}", str(rng.choice([*CONSTELLATIONS][: bits + 1]))
    pilot: str | Array = "dft" if rng.random() < 0.1 else "learned"
    sequence = receiver_of(model).pilot(str(pilot)).pilot
    if rng.random() < 0.15:  # a caller's own, for any number of users
        users //= int(rng.choice([1, 2, 4]))
        angles = rng.random((users, int(_log_uniform(rng, 4 * users, 400))))
        pilot = sequence = np.exp(2j * np.pi * angles).astype("c8")
    antennas = min(users * int(rng.choice([1, 2, 4, 4, 8, 8, 16])), 128)
    h = (training_mix if rng.random() < 0.4 else complex_normal)(rng, 1, antennas, users)
    if users > 1 and rng.random() < 0.12:
        difference = _log_uniform(rng, 1e-4, 0.3)
        h[..., 1] = (1 - difference) ** 0.5 * h[..., 0] + difference**0.5 * h[..., 1]
    troubles = Troubles() if rng.random() < STILL_SHARE else _troubles(rng, users)
    # Behind the array's gain, most scenes lie around what their modulation needs.
    needed_db = 6 * CONSTELLATIONS[modulation].bits_per_axis + 2 - 10 * np.log10(antennas)
    snr_db = float(np.clip(needed_db + rng.triangular(-10, 5, 30), -12, 35))
    symbols = int(_log_uniform(rng, *((4, 100) if rng.random() < 0.2 else (100, 1500))))
    told: dict[str, Any] = {"snr_db": snr_db} if rng.random() < 0.35 else {}
    if troubles.cfo and rng.random() < 0.25:
        told["carrier_offset"] = troubles.cfo
    link: dict[str, Any] = {"adc_bits": bits, "snr_db": snr_db, "modulation": modulation}
    sent = transmit(
        rng, h, sequence, troubles, data_symbols=min(symbols, MOST_SAMPLES // antennas), **link
    )
    is_still = troubles == Troubles(interfering=troubles.interfering)
    return Scene(model, modulation, pilot, told, sent, is_still, troubles.silent_users)
