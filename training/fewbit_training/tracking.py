"""`fewbit-rx train --tracking`: the constants that make the tracking loop's LLRs honest.

They are few, and are fitted by Nelder and Mead's search to the information in the LLRs of
simulated blocks, some of which are past what the loop can follow.
"""

from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path

import numpy as np
from rich.progress import Progress
from scipy.optimize import minimize

from fewbit_rx import Receiver
from fewbit_rx.files import atomic_file
from fewbit_rx.flat.tracking.calibration import CALIBRATION_FILE, StoredCalibration
from fewbit_rx.flat.tracking.piece import Calibration
from fewbit_rx.phy.arrays import Array, complex_normal
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.sim.troubles import TroubledUplink, Troubles, transmit
from fewbit_training.channels import training_mix

BLOCKS = 2  # of a scene
SLIGHT_LOSS = 0.02  # of information; a scene that loses less counts no more for it
SLIP_SPREADS = (2.0, 2.5, 3.0, 3.5, 4.5)
REACH = 3.0  # how far a constant may move from its start, on a log scale
FIRST_MOVE = 0.4  # likewise, for the first simplex
FORCED = 1e-9  # a stated carrier offset, so that every block is tracked


@dataclass(frozen=True)
class Settings:
    seed: int = 0
    scenes: int = 400
    trials: int = 25

    @classmethod
    def quick(cls, seed: int) -> "Settings":
        return cls(seed, scenes=4, trials=8)


@dataclass(frozen=True)
class Scene:
    model: str
    modulation: str
    sent: TroubledUplink


@cache
def _receiver(model: str) -> Receiver:
    return Receiver.load(model)


def _scene(rng: np.random.Generator) -> Scene:
    def sometimes(least: float, most: float, chance: float = 0.3) -> float:
        return float(np.exp(rng.uniform(*np.log([least, most])))) * (rng.random() < chance)

    users, bits = int(rng.choice([4, 4, 8, 16])), int(rng.integers(1, 5))
    modulation = str(rng.choice([*CONSTELLATIONS][: bits + 1]))
    troubles = Troubles(
        cfo=sometimes(1e-4, 0.02),
        own_cfo=sometimes(1e-4, 0.002),
        phase_noise=sometimes(0.3, 15, 0.5),
        own_phase_noise=sometimes(0.1, 3),
        doppler=sometimes(1e-4, 0.002),
        interferers_db=(rng.uniform(-5, 10),) * (rng.random() < 0.2),
    )
    channels = training_mix if rng.random() < 0.5 else complex_normal
    h, model = channels(rng, BLOCKS, users * int(rng.choice([4, 8])), users), f"k{users}-b{bits}"
    sent = transmit(
        rng,
        h,
        _receiver(model).pilot().pilot,
        troubles,
        adc_bits=bits,
        snr_db=rng.uniform(-5, 10) + 3 * CONSTELLATIONS[modulation].bits_per_axis,
        modulation=modulation,
        data_symbols=int(rng.choice([168, 500])),
    )
    return Scene(model, modulation, sent)


def _losses(scenes: list[Scene], calibration: Calibration) -> Array:
    """Each scene's bits of information that a bit's LLR lacks."""
    losses = []
    for scene in scenes:
        receiver, sent = _receiver(scene.model), scene.sent
        receiver.tracker.calibration = calibration
        found = receiver.receive(
            sent.y_pilot,
            sent.y_data,
            modulation=scene.modulation,
            outputs="llr",
            carrier_offset=FORCED,
        )
        losses.append(np.logaddexp(0, np.asarray(found.llr) * (2.0 * sent.bits - 1)).mean())
    return np.asarray(losses / np.log(2))


def train_tracking(settings: Settings, out: Path, progress: Progress) -> Path:
    """Write tracking.json into the folder of models `out`."""
    rng, start = np.random.default_rng(settings.seed), Calibration()
    scenes, unseen = ([_scene(rng) for _ in range(settings.scenes)] for _ in range(2))
    task = progress.add_task("trials", total=len(SLIP_SPREADS) + settings.trials)

    def cost(calibration: Calibration, weights: Array | float) -> float:
        progress.advance(task)
        return float(np.mean(weights * _losses(scenes, calibration)))

    # A slip is rare and dear, so for its constant every lost bit counts alike.
    tried = (start._replace(slip_spread=spread) for spread in SLIP_SPREADS)
    first = min(tried, key=lambda calibration: cost(calibration, 1))
    # For the others, the few hopeless scenes would then decide, and make all other LLRs timid.
    weights = 1 / (SLIGHT_LOSS + _losses(scenes, first))

    def moved(moves: Array) -> Calibration:
        values = first * np.exp(np.append(moves, 0))
        return Calibration(*(float(f"{value:.3g}") for value in values))

    free = len(start) - 1
    simplex = FIRST_MOVE * np.eye(free + 1, free, -1)
    best = minimize(
        lambda moves: cost(moved(moves), weights),
        simplex[0],
        method="Nelder-Mead",
        bounds=[(-REACH, REACH)] * free,
        options={"maxfev": settings.trials, "initial_simplex": simplex},
    )
    trained = moved(best.x)
    before, after = (round(1 - float(_losses(unseen, c).mean()), 4) for c in (start, trained))
    stored = StoredCalibration(
        **trained._asdict(), settings=asdict(settings), validation=(before, after)
    )
    out.mkdir(parents=True, exist_ok=True)
    with atomic_file(out / CALIBRATION_FILE) as temporary:
        temporary.write_text(stored.model_dump_json(indent=1) + "\n")
    return out / CALIBRATION_FILE
