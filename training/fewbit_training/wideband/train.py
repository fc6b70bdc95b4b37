"""`fewbit-rx train --ofdm`: the OFDM loop's damping and calibration, for each ADC resolution.

The loop has few such numbers and no gradient, so each step tries a random change both ways on one
scene (simultaneous perturbation), and Adam follows the difference.
"""

import shutil
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Final

import numpy as np
from rich.progress import Progress

from fewbit_rx.files import atomic_file
from fewbit_rx.ofdm import engine
from fewbit_rx.ofdm.native import grid_steps
from fewbit_rx.ofdm.plan import plan_frame
from fewbit_rx.ofdm.steps import GridSteps
from fewbit_rx.ofdm.tuning import TUNING_FILE, Tuning, Tunings
from fewbit_rx.phy.adc import UNIT_STEP
from fewbit_rx.phy.arrays import Array
from fewbit_rx.uplink.outputs import FrameOutputs
from fewbit_training.resume import claim_folder
from fewbit_training.wideband.scenes import Scene, draw_scene

START = Tuning().model_dump()
# How far each number moves for a unit of the searched vector, on a log scale.
WIDER_REACH = {"llr_tail": 4.0, "distortion_colour": 2.0, "channel_damping": 2.0}
REACH = np.array([WIDER_REACH.get(name, 1.0) for name in START])
FULL: Final = "full"  # stands for the bits of full resolution
ROUNDS = (0, 1, 2, 2, 3, 3, 4, 5)  # one is drawn for each scene
RELEASED_VERSIONS = ("ad71c3d1a317",)  # of shipped files; a caller that pins one is still served


@dataclass(frozen=True)
class Settings:
    seed: int = 0
    steps: int = 1200
    probes: int = 2  # a scene
    probe_size: float = 0.1
    rate: float = 0.012
    validation_scenes: int = 100

    @classmethod
    def quick(cls, seed: int) -> "Settings":
        return cls(seed, steps=4, validation_scenes=2)


def information(llr: Array, bits: Array) -> float:
    """The bits of information in a coded bit, for a decoder that takes the LLRs as they are."""
    return 1 - float(np.logaddexp(0, llr * (2 * bits.astype(np.float32) - 1)).mean() / np.log(2))


def receive(steps: GridSteps, tuning: Tuning, scene: Scene, rounds: int | None) -> float:
    """The information that the loop gets out of a scene."""
    plan = plan_frame(scene.frame, scene.constellations)
    state = engine.acquire(plan, scene.y, scene.adc_bits, steps, tuning)
    out = FrameOutputs(plan, scene.frame.subcarriers, 1, len(scene.y), "llr", 0)
    out.store(0, plan, state, engine.receive(plan, state, rounds))
    return information(out.arrays["llr"][0], scene.bits)


def _tuning(vector: Array) -> Tuning:
    values = dict(zip(START, np.array([*START.values()]) * np.exp(REACH * vector), strict=True))
    values["damping"] = min(values["damping"], 1)
    return Tuning(**{name: float(f"{value:.4g}") for name, value in values.items()})


def _fit(steps: GridSteps, bits: int | None, settings: Settings, progress: Progress) -> Tuning:
    rng = np.random.default_rng([settings.seed, bits or 0, 0])
    vector, mean, square, late = np.zeros(len(START)), np.zeros(len(START)), 0.0, []
    for step in progress.track(range(settings.steps), description=f"ADC bits: {bits or FULL}"):
        scene, rounds = draw_scene(rng, bits), int(rng.choice(ROUNDS))
        slope = np.zeros(len(START))
        for _ in range(settings.probes):
            change = settings.probe_size * rng.choice([-1, 1], len(START))
            up, down = (
                receive(steps, _tuning(vector + s * change), scene, rounds) for s in (1, -1)
            )
            # On a log scale, so that nearly clean scenes count too; one lost lock counts little.
            slope += np.clip(np.log((1.1 - down) / (1.1 - up)), -0.05, 0.05) * np.sign(change)
        mean, square = 0.9 * mean + 0.1 * slope, 0.99 * square + 0.01 * np.mean(slope**2)
        rate = settings.rate * (1 - 0.8 * step / settings.steps)
        vector = vector + rate * mean / np.sqrt(square / (1 - 0.99 ** (step + 1)) + 1e-12)
        vector = vector.clip(-1, 1)
        late.append(vector)
    return _tuning(np.mean(late[len(late) // 2 :], axis=0))


def _validate(
    steps: GridSteps, tuning: Tuning, bits: int | None, settings: Settings
) -> tuple[float, float]:
    rng = np.random.default_rng([settings.seed, bits or 0, 1])
    scenes = (draw_scene(rng, bits) for _ in range(settings.validation_scenes))
    found = [[receive(steps, t, scene, None) for t in (Tuning(), tuning)] for scene in scenes]
    untrained, trained = np.mean(found, axis=0).round(4).tolist()
    return untrained, trained


def train_ofdm(settings: Settings, out: Path, progress: Progress) -> Path:
    """Write ofdm.json into the folder of models `out`. A rerun keeps what was finished."""
    steps, checkpoints = grid_steps(None), out / ".ofdm.checkpoints"
    claim_folder(checkpoints, asdict(settings))
    tunings = {}
    for bits in (*UNIT_STEP, None):
        if not (saved := checkpoints / f"{bits or FULL}.json").exists():
            tuning = _fit(steps, bits, settings, progress)
            with atomic_file(saved) as temporary:
                temporary.write_text(tuning.model_dump_json())
        tunings[bits] = Tuning.model_validate_json(saved.read_bytes())
    checked = progress.track(tunings.items(), description="validation")
    validation = {bits or FULL: _validate(steps, each, bits, settings) for bits, each in checked}
    trained = Tunings(
        by_adc_bits={bits: tunings[bits] for bits in UNIT_STEP},
        full_resolution=tunings[None],
        settings=asdict(settings),
        validation=validation,
        replaces=RELEASED_VERSIONS,
    )
    with atomic_file(out / TUNING_FILE) as temporary:
        temporary.write_text(trained.model_dump_json(indent=1) + "\n")
    shutil.rmtree(checkpoints)
    return out / TUNING_FILE
