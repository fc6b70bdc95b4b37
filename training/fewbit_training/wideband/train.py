"""`fewbit-rx train --ofdm`: the OFDM engine's constants, for each ADC resolution.

They are trained without the decoders first, and from there with the decoders in the loop.
"""

import shutil
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path

import numpy as np
from rich.progress import Progress

from fewbit_rx.files import atomic_file
from fewbit_rx.nr.coding.codeword import Codeword
from fewbit_rx.nr.coding.native import coding_steps
from fewbit_rx.ofdm import engine
from fewbit_rx.ofdm.native import grid_steps
from fewbit_rx.ofdm.plan import GridPlan, plan_frame
from fewbit_rx.ofdm.state import State, Symbols
from fewbit_rx.ofdm.steps import GridSteps
from fewbit_rx.ofdm.tuning import FULL, TUNING_FILE, DecoderTuning, Tuning, Tunings
from fewbit_rx.phy.adc import UNIT_STEP
from fewbit_rx.phy.arrays import Array
from fewbit_rx.uplink.feedback import DecoderFeedback
from fewbit_rx.uplink.outputs import FrameOutputs
from fewbit_training.resume import claim_folder
from fewbit_training.wideband.coded import decoders_of, draw_codewords
from fewbit_training.wideband.scenes import Scene, draw_scene
from fewbit_training.wideband.search import Settings, Tuned, search

ROUNDS = (0, 1, 2, 2, 3, 3, 4, 5)  # one is drawn for each scene
TRAINING, VALIDATION, DECODER_TRAINING, DECODER_VALIDATION = range(4)  # streams of random draws


def information(llr: Array, bits: Array) -> float:
    """The bits of information in a coded bit, for a decoder that takes the LLRs as they are."""
    return 1 - float(np.logaddexp(0, llr * (2 * bits.astype(np.float32) - 1)).mean() / np.log(2))


def scene_llr(
    steps: GridSteps,
    tuning: Tuning,
    scene: Scene,
    rounds: int | None,
    feedback: engine.Feedback | None = None,
) -> Array:
    """[K, R, Q], from the last equalizer."""
    plan = plan_frame(scene.frame, scene.constellations)
    state = engine.acquire(steps, plan, scene.y, scene.adc_bits, tuning)
    out = FrameOutputs(plan, scene.frame.subcarriers, 1, len(scene.y), "llr", 0)
    out.store(0, steps, plan, state, engine.receive(steps, plan, state, rounds, feedback))
    return np.asarray(out.arrays["llr"][0])


def receive(steps: GridSteps, tuning: Tuning, scene: Scene, rounds: int | None) -> float:
    """The information that the loop gets out of a scene."""
    return information(scene_llr(steps, tuning, scene, rounds), scene.bits)


class _Tireless(DecoderFeedback):
    """It goes on when all have decoded: an early end would leave less information, not more."""

    def is_done(self, plan: GridPlan, state: State, symbols: Symbols) -> bool:
        super().is_done(plan, state, symbols)
        return False

    def is_nearly_done(self, plan: GridPlan) -> bool:
        return False


def _decode(
    steps: GridSteps,
    scene: Scene,
    codewords: Sequence[Codeword],
    rounds: int,
    tuning: DecoderTuning,
) -> float:
    feedback = _Tireless(steps, decoders_of(coding_steps(steps.name), scene, codewords), tuning)
    return information(scene_llr(steps, tuning, scene, rounds, feedback), scene.bits)


def _coded_scenes(
    rng: np.random.Generator, steps: GridSteps, plain: Tuning, bits: int | None, count: int
) -> Iterator[tuple[Scene, list[Codeword]]]:
    for _ in range(count):
        scene = draw_scene(rng, bits, only_nr=True)
        carried = list(map(information, scene_llr(steps, plain, scene, None), scene.bits))
        yield scene, draw_codewords(rng, scene, carried)


def _fit(steps: GridSteps, bits: int | None, settings: Settings, progress: Progress) -> Tuning:
    rng = np.random.default_rng([settings.seed, bits or 0, TRAINING])
    trials = (
        partial(receive, steps, scene=draw_scene(rng, bits), rounds=int(rng.choice(ROUNDS)))
        for _ in progress.track(range(settings.steps), description=f"ADC bits: {bits or FULL}")
    )
    return search(rng, Tuning(), trials, settings.steps, settings)


def _fit_with_decoder(
    steps: GridSteps, plain: Tuning, bits: int | None, settings: Settings, progress: Progress
) -> DecoderTuning:
    rng, count = (
        np.random.default_rng([settings.seed, bits or 0, DECODER_TRAINING]),
        settings.decoder_steps,
    )
    scenes = _coded_scenes(rng, steps, plain, bits, count)
    trials = (
        partial(_decode, steps, *scene, int(rng.choice(ROUNDS)))
        for scene in progress.track(scenes, count, description="with the decoders")
    )
    return search(rng, DecoderTuning(**plain.model_dump()), trials, count, settings)


def _validate(
    steps: GridSteps, tuning: Tuning, bits: int | None, settings: Settings
) -> tuple[float, float]:
    rng = np.random.default_rng([settings.seed, bits or 0, VALIDATION])
    scenes = (draw_scene(rng, bits) for _ in range(settings.validation_scenes))
    found = [[receive(steps, t, scene, None) for t in (Tuning(), tuning)] for scene in scenes]
    untrained, trained = np.mean(found, axis=0).round(4).tolist()
    return untrained, trained


def _validate_decoder(
    steps: GridSteps, plain: Tuning, tuning: DecoderTuning, bits: int | None, settings: Settings
) -> tuple[float, float]:
    rng = np.random.default_rng([settings.seed, bits or 0, DECODER_VALIDATION])
    passed: tuple[list[bool], list[bool]] = ([], [])
    for scene, codewords in _coded_scenes(rng, steps, plain, bits, settings.validation_scenes):
        for own, each in zip(passed, (DecoderTuning(**plain.model_dump()), tuning), strict=True):
            decoders = decoders_of(coding_steps(steps.name), scene, codewords)
            scene_llr(steps, each, scene, None, DecoderFeedback(steps, decoders, each))
            own += [decoder.block.crc_ok for decoder in decoders]
    before, after = np.mean(passed, axis=1).round(4).tolist()
    return before, after


def _resumed(saved: Path, kind: type[Tuned], fit: Callable[[], Tuned]) -> Tuned:
    if not saved.exists():
        tuning = fit()
        with atomic_file(saved) as temporary:
            temporary.write_text(tuning.model_dump_json())
    return kind.model_validate_json(saved.read_bytes())


def train_ofdm(settings: Settings, out: Path, progress: Progress) -> Path:
    """Write ofdm.json into the folder of models `out`. A rerun keeps what was finished."""
    steps, checkpoints = grid_steps(None), out / ".ofdm.checkpoints"
    claim_folder(checkpoints, asdict(settings))
    plain, with_decoder = {}, {}
    for bits in (*UNIT_STEP, None):
        fit = partial(_fit, steps, bits, settings, progress)
        plain[bits] = _resumed(checkpoints / f"{bits or FULL}.json", Tuning, fit)
        refit = partial(_fit_with_decoder, steps, plain[bits], bits, settings, progress)
        with_decoder[bits] = _resumed(
            checkpoints / f"{bits or FULL}.decoder.json", DecoderTuning, refit
        )
    validation, decoder_validation = {}, {}
    for bits in progress.track(plain, description="validation"):
        validation[bits or FULL] = _validate(steps, plain[bits], bits, settings)
        both = (plain[bits], with_decoder[bits])
        decoder_validation[bits or FULL] = _validate_decoder(steps, *both, bits, settings)
    trained = Tunings(
        by_adc_bits={bits: plain[bits] for bits in UNIT_STEP},
        full_resolution=plain[None],
        with_decoder={bits or FULL: each for bits, each in with_decoder.items()},
        settings=asdict(settings),
        validation=validation,
        decoder_validation=decoder_validation,
    )
    with atomic_file(out / TUNING_FILE) as temporary:
        temporary.write_text(trained.model_dump_json(indent=1) + "\n")
    shutil.rmtree(checkpoints)
    return out / TUNING_FILE
