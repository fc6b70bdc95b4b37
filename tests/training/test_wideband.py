"""Training the OFDM receiver, and the peer that it is compared with."""

import numpy as np
import pytest
from rich.progress import Progress

from commands import run
from fewbit_rx import OfdmReceiver
from fewbit_rx.nr.rules import read_pusch
from fewbit_rx.ofdm.native import grid_steps
from fewbit_rx.ofdm.tuning import Tuning, read_tunings, tuning_file
from fewbit_training.wideband import train
from fewbit_training.wideband.scenes import draw_scene
from fewbit_training.wideband.sionna_receiver import SionnaReceiver, linearized
from support import distance, information
from wideband import CELL, send


def test_the_command_repeats_itself_and_resumes(tmp_path, monkeypatch):
    run(["train", "--ofdm", "--quick", "--seed", 3, "--out", tmp_path / "whole"])
    fit, fitted, settings = train._fit, [], train.Settings.quick(3)

    def interrupted_once(steps, bits, *rest):
        fitted.append(bits)
        if fitted == [1, 2, 3]:
            raise KeyboardInterrupt
        return fit(steps, bits, *rest)

    monkeypatch.setattr(train, "_fit", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        train.train_ofdm(settings, tmp_path / "resumed", Progress(disable=True))
    written = train.train_ofdm(settings, tmp_path / "resumed", Progress(disable=True))
    assert fitted == [1, 2, 3, 3, 4, None]
    assert OfdmReceiver.load(tmp_path / "whole").version == read_tunings(written).version
    assert read_tunings(written).by_adc_bits[1] != Tuning()
    assert read_tunings(written).settings["seed"] == 3
    assert list(written.parent.iterdir()) == [written]


def test_the_search_climbs_to_a_known_peak(monkeypatch):
    def information_of(steps, tuning, scene, rounds):
        return (
            0.9
            - 0.3 * np.log(tuning.llr_scale / 0.7) ** 2
            - 0.3 * np.log(tuning.later_noise / 1.3) ** 2
        )

    monkeypatch.setattr(train, "receive", information_of)
    monkeypatch.setattr(train, "draw_scene", lambda *_: None)
    found = train._fit(None, 1, train.Settings(steps=400), Progress(disable=True))
    assert (found.llr_scale, found.later_noise) == pytest.approx((0.7, 1.3), rel=0.05)


def test_a_scene_is_received_with_the_rounds_that_were_drawn():
    scene, steps = draw_scene(np.random.default_rng(0), 1), grid_steps(None)
    carried = [train.receive(steps, Tuning(), scene, rounds) for rounds in (0, 2)]
    assert carried[0] + 0.02 < carried[1]


def test_the_shipped_numbers_are_the_default_runs_and_beat_the_untrained():
    shipped, steps, rng = (
        read_tunings(tuning_file(None)),
        grid_steps(None),
        np.random.default_rng(7),
    )
    assert shipped.settings == vars(train.Settings())
    scenes = [draw_scene(rng, 1 + index % 4) for index in range(16)]
    gains = [
        train.receive(steps, shipped.by_adc_bits[s.adc_bits], s, 2)
        - train.receive(steps, Tuning(), s, 2)
        for s in scenes
    ]
    assert np.mean(gains) > 0.002


def test_sionna_gives_the_same_llrs_in_its_fast_form():
    pusch = read_pusch(**CELL)
    sent, paths = send(pusch.frame(), 3, 12)
    samples, distortion = linearized(sent.y, 3, float(np.mean(abs(sent.analog) ** 2)))
    assert np.mean(abs(samples - sent.analog) ** 2) == pytest.approx(distortion, rel=0.25)
    sionna, noise_var = SionnaReceiver(pusch, 14), 10**-1.2 + distortion
    default, reduced = sionna.default(samples, noise_var), sionna.reduced(samples, noise_var)
    assert distance(reduced, default) < 1e-3
    h = np.stack([paths.response(pusch.frame(), symbol) for symbol in range(14)])
    told = sionna.reduced(samples, noise_var, h)
    assert 0.85 < information(default, sent.bits) < information(told, sent.bits)
