"""The search for the OFDM engine's constants.

They are few and have no gradient, so each step tries a random change both ways on one scene
(Spall's simultaneous perturbation), and Adam follows the difference.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from fewbit_rx.ofdm.tuning import Tuning
from fewbit_rx.phy.arrays import Array

Tuned = TypeVar("Tuned", bound=Tuning)
Trial = Callable[[Tuned], float]  # the information that some constants get out of one scene

# How far a constant may move, on a log scale, where that is not 1.
WIDER_REACH = {"llr_tail": 4.0, "distortion_colour": 2.0, "channel_damping": 2.0}
SHARES = ("damping", "pooling")  # which cannot pass 1
SLIGHT_LOSS = 0.1  # of information: the log of a smaller loss would count for too much
MOST_SLOPE = 0.05  # of one scene, so that a lost lock counts for little
MOMENTUM, MEMORY = 0.9, 0.99  # Adam's
SLOWING = 0.8  # the share of the rate that is gone by the last step


@dataclass(frozen=True)
class Settings:
    seed: int = 0
    steps: int = 1200
    decoder_steps: int = 500
    probes: int = 2  # a scene
    probe_size: float = 0.1
    rate: float = 0.012
    validation_scenes: int = 100

    @classmethod
    def quick(cls, seed: int) -> "Settings":
        return cls(seed, steps=4, decoder_steps=2, validation_scenes=2)


def search(
    rng: np.random.Generator,
    start: Tuned,
    trials: Iterable[Trial[Tuned]],
    steps: int,
    settings: Settings,
) -> Tuned:
    """One step on each of so many trials. The result is the mean of the second half."""
    size = len(type(start).model_fields)
    vector, mean, square, path = np.zeros(size), np.zeros(size), 0.0, []
    for step, trial in enumerate(trials):
        slope = np.zeros(size)
        for _ in range(settings.probes):
            change = settings.probe_size * rng.choice([-1, 1], size)
            up, down = (
                1 + SLIGHT_LOSS - trial(_moved(start, vector + s * change)) for s in (1, -1)
            )
            slope += np.clip(np.log(down / up), -MOST_SLOPE, MOST_SLOPE) * np.sign(change)
        mean = MOMENTUM * mean + (1 - MOMENTUM) * slope
        square = MEMORY * square + (1 - MEMORY) * np.mean(slope**2)
        rate = settings.rate * (1 - SLOWING * step / steps)
        vector = vector + rate * mean / np.sqrt(square / (1 - MEMORY ** (step + 1)) + 1e-12)
        vector = vector.clip(-1, 1)
        path.append(vector)
    return _moved(start, np.mean(path[len(path) // 2 :], axis=0))


def _moved(start: Tuned, vector: Array) -> Tuned:
    values = {}
    for (name, value), move in zip(start.model_dump().items(), vector, strict=True):
        value *= np.exp(WIDER_REACH.get(name, 1.0) * move)
        values[name] = float(f"{min(value, 1) if name in SHARES else value:.4g}")
    return start.model_copy(update=values)
