"""Today's modules and losses, given the shipped weights: training must still mean what it did."""

import io
from dataclasses import asdict
from functools import cache

import numpy as np
import pytest
import torch

from fewbit_rx.phy.arrays import complex_normal, to_rows
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.runtime.manifest import SNR_GRID_DB
from fewbit_rx.sim.flat import transmit
from fewbit_training.baselines import retrained
from fewbit_training.export.graphs import family_of, verify
from fewbit_training.export.signatures import SIGNATURES, verification_examples
from fewbit_training.export.weights import weights_file
from fewbit_training.kept import Kept
from fewbit_training.networks.b_detnet import BDetNet
from fewbit_training.networks.ep_estimator import EpEstimator
from fewbit_training.networks.fbm_cenet import FbmCeNet
from fewbit_training.networks.fbm_detnet import FbmDetNet
from fewbit_training.networks.p_detnet import PDetNet
from fewbit_training.networks.refiner import Refiner
from fewbit_training.networks.soft_quantizer import soft_bounds
from fewbit_training.recipe import Settings
from fewbit_training.stages import estimation, paper_detection, soft_detection
from fewbit_training.stages.batches import tensor
from fewbit_training.stages.scenes import FrontEnd
from support import ROOT, distance, receiver_of, uplink

GRAPHS = ["fbm-cenet-learned", "fbm-detnet-16qam", "b-detnet-16qam", "p-detnet-qpsk"]
GRAPHS += ["p-detnet-64qam", "refiner", "ep-estimator", "snr-estimator"]


@cache
def load_stored(bits):
    with np.load(ROOT / f"models/k4-b{bits}/weights.npz") as archive:
        return Kept.read(ROOT / f"models/k4-b{bits}"), dict(archive)


def shipped(graph, bits):
    (kept, weights), family = load_stored(bits), family_of(graph)
    layers, constellation = kept.manifest.layers["paper"], CONSTELLATIONS.get(graph.split("-")[-1])
    network = {
        "fbm-cenet": lambda: FbmCeNet(tensor(to_rows(kept.pilot("learned"))), bits, layers),
        "fbm-detnet": lambda: FbmDetNet(4, bits, layers, constellation),
        "b-detnet": lambda: BDetNet(layers, constellation),
        "p-detnet": lambda: PDetNet(
            bits,
            constellation=constellation,
            **asdict(Settings(4, bits).unfolding(constellation.name)),
        ),
        "refiner": lambda: Refiner(bits),
    }.get(family, lambda: EpEstimator(learn_noise=graph == "snr-estimator"))()
    if isinstance(network, FbmCeNet | FbmDetNet | BDetNet):
        kept.restore(graph, network)
    else:
        for name, parameter in network.requires_grad_(False).named_parameters():
            parameter.copy_(tensor(weights[f"{graph}/{name}"]))
    return network


def front_end(bits):
    return FrontEnd(shipped("fbm-cenet-learned", bits), bits, 0, error_vars(bits))


def error_vars(bits):
    return load_stored(bits)[0].manifest.h_error_var["learned"]


@pytest.mark.parametrize("bits", [1, 3])
@pytest.mark.parametrize("graph", GRAPHS)
def test_a_module_gives_its_shipped_graphs_results_and_weights(graph, bits):
    network = shipped(graph, bits)
    content = (ROOT / f"models/k4-b{bits}/{graph}.onnx").read_bytes()
    for example in verification_examples(graph, 4, bits):
        inputs = [tensor(example[key]) for key in SIGNATURES[family_of(graph)].inputs]
        verify(graph, content, network, inputs)
    wanted = {k: v for k, v in load_stored(bits)[1].items() if k.startswith(f"{graph}/")}
    with np.load(io.BytesIO(weights_file({graph: network}))) as found:
        assert found.keys() == wanted.keys()
        assert all(np.allclose(found[name], wanted[name], atol=1e-6) for name in wanted)


@pytest.mark.parametrize("bits", [1, 3])
def test_the_estimators_losses_are_the_logarithm_of_its_stated_error(bits):
    network, rng = shipped("fbm-cenet-learned", bits), np.random.default_rng(0)
    stated = np.log(np.array(error_vars(bits)) / 2)
    fixed = estimation.fixed_pilot_loss(rng, network, 300, bits)
    assert fixed.item() == pytest.approx(stated.mean(), abs=0.15)
    soft = estimation.trained_pilot_loss(rng, network, 600, bits)
    wanted = np.interp(estimation.PILOT_SNRS_DB, SNR_GRID_DB, stated).mean()
    assert soft.item() == pytest.approx(wanted, abs=0.08)
    assert FrontEnd(network, bits, 1).error_var == pytest.approx(error_vars(bits), rel=0.06)


def test_the_pilot_trains_in_the_stated_noise_behind_a_narrow_ramp(monkeypatch):
    given = []
    monkeypatch.setattr(estimation, "PILOT_SNRS_DB", np.array([-10.0]))
    monkeypatch.setattr(estimation, "soft_bounds", lambda *a: given.extend(a) or soft_bounds(*a))
    estimation.trained_pilot_loss(np.random.default_rng(0), shipped("fbm-cenet-learned", 3), 500, 3)
    analog, _, step, ramp, _ = given
    assert 2 * analog.var().item() == pytest.approx(4 + 10, rel=0.03)
    assert (ramp / step).item() == pytest.approx(0.025)


def test_scenes_state_the_error_of_their_channels_under_any_pilot():
    front, rng = front_end(3), np.random.default_rng(0)
    scenes = [front.draw(rng, "qpsk", 4, 8000) for _ in range(15)]
    assert {scene.pilot is front.pilot for scene in scenes} == {True, False}
    for scene in scenes:
        errors = 2 * (scene.h - scene.true_h).square().mean(dim=(1, 2))
        assert 0.6 < (errors / scene.h_error_var).median() < 1.6


def test_calibrated_llrs_minimise_the_bit_loss():
    rng, scale = np.random.default_rng(0), torch.ones(1, requires_grad=True)
    bits = rng.integers(2, size=(2, 3, 4000, 4))
    llr = (1 - 2 * bits) * np.reshape([2, 6], (2, 1, 1, 1))
    llr = llr + np.sqrt(2 * abs(llr)) * rng.standard_normal(bits.shape)
    rows = np.stack([to_rows(llr[..., i] + 1j * llr[..., i + 1]) for i in (0, 2)], axis=1)
    (loss := soft_detection.bit_loss(tensor(rows) * scale, bits)).backward()
    assert loss.item() == pytest.approx(0.96, abs=0.025)
    assert abs(scale.grad.item()) < 0.025


def test_trained_detectors_and_refiners_beat_untrained_ones_at_their_losses():
    front, detector = front_end(1), shipped("p-detnet-qpsk", 1)
    torch.manual_seed(0)

    def mean(loss, *arguments):
        rng = np.random.default_rng(0)
        return np.mean([loss(rng, *arguments).item() for _ in range(6)])

    untrained = PDetNet(
        1, constellation=CONSTELLATIONS["qpsk"], **asdict(Settings(4, 1).unfolding("qpsk"))
    )
    found, plain = (
        mean(soft_detection.p_detnet_loss, n, 20000, front) for n in (detector, untrained)
    )
    assert 0.3 < found < min(1, plain)
    found, plain = (
        mean(soft_detection.refiner_loss, n, 20000, [detector], front)
        for n in (shipped("refiner", 1), Refiner(1))
    )
    assert found < min(0.85, plain)


@pytest.mark.parametrize("method", ["fbm-detnet", "b-detnet"])
@pytest.mark.parametrize(("modulation", "antennas"), [("qpsk", 32), ("16qam", 64)])
def test_the_papers_detectors_train_on_the_error_that_the_service_makes(
    monkeypatch, method, modulation, antennas
):
    snr_db, links = np.repeat(SNR_GRID_DB, 2), []
    monkeypatch.setattr(
        paper_detection, "stratified_snr", lambda _, n, held: np.repeat(SNR_GRID_DB, n)
    )
    monkeypatch.setattr(
        paper_detection, "transmit", lambda *a, **k: links.append(transmit(*a, **k)) or links[0]
    )
    network, rng = shipped(f"{method}-{modulation}", 1), np.random.default_rng(0)
    loss = paper_detection.detection_loss(rng, network, 32, front_end(1))
    (sent,), rx = links, receiver_of("k4-b1")
    assert sent.y_data.shape == (18, antennas, 16, 2)
    h = rx.estimate(sent.y_pilot, snr_db=snr_db).h
    found = rx.detect(sent.y_data, h, snr_db=snr_db, modulation=modulation, method=method).symbols
    errors = np.mean(abs(found - sent.symbols).reshape(9, -1) ** 2, axis=1) / 2
    assert loss.item() == pytest.approx(np.log(errors + 3e-4).mean(), abs=0.005)


def test_scenes_cover_the_snrs_arrays_and_pilots_that_are_served(monkeypatch):
    monkeypatch.setattr("fewbit_training.stages.scenes.training_mix", complex_normal)
    front, rng = front_end(1), np.random.default_rng(0)
    scenes = [front.draw(rng, "16qam", 8, 8000) for _ in range(80)]
    own = [scene.pilot.shape for scene in scenes if scene.pilot is not front.pilot]
    assert len(own) == pytest.approx(16, abs=6)
    assert (min(own)[0], max(own)[0]) == (1, 4)
    assert all(1.5 * users <= length <= 8 * users for users, length in own)
    blocks, antennas = np.transpose([scene.sent.y_data.shape[:2] for scene in scenes])
    assert antennas.min() < 10 < 55 < np.median(antennas) < 70 < 300 < antennas.max()
    assert np.array_equal(blocks, np.maximum(8000 // (16 * antennas), 4))
    snr_db = np.concatenate([scene.adc.snr_db for scene in scenes])
    assert np.allclose(np.quantile(snr_db, [0.02, 0.25, 0.75, 0.98]), [-10, -1, 21, 30], atol=1.5)


@pytest.mark.parametrize("modulation", ["qpsk", "64qam"])
def test_p_detnet_is_told_the_error_of_the_channel_that_it_gets(monkeypatch, modulation):
    front, network, scenes, given = front_end(3), shipped(f"p-detnet-{modulation}", 3), [], []
    draw = front.draw
    monkeypatch.setattr(front, "draw", lambda *a: scenes.append(draw(*a)) or scenes[0])
    network.register_forward_pre_hook(lambda _, inputs: given.extend(inputs))
    soft_detection.p_detnet_loss(np.random.default_rng(0), network, 100_000, front)
    (scene,), h, stated = scenes, given[0][:, 0::2], given[-1]
    true = scene.true_h * torch.tensor([1, -1] * 4)
    whole, left = ((a - b).square().sum((1, 2)) for a, b in ((scene.h, scene.true_h), (h, true)))
    assert torch.allclose(stated / scene.h_error_var, left / whole, atol=1e-3)
    assert 0.1 < (stated == 0).float().mean() < 0.35 < (stated == scene.h_error_var).float().mean()


def test_the_refiner_learns_from_its_last_round_and_from_the_channels_error(monkeypatch):
    front, network, scenes, found = front_end(1), shipped("refiner", 1).requires_grad_(), [], []
    draw, detectors = front.draw, [shipped("p-detnet-qpsk", 1)]
    monkeypatch.setattr(front, "draw", lambda *a: scenes.append(draw(*a)) or scenes[-1])
    monkeypatch.setattr(soft_detection, "bit_loss", lambda *_: 0)
    network.register_forward_hook(lambda *call: found.append(call[2][0]))
    rng, rounds = np.random.default_rng(0), set()
    for _ in range(4):
        found.clear()
        loss = soft_detection.refiner_loss(rng, network, 8000, detectors, front)
        assert [h.requires_grad for h in found] == [False] * (len(found) - 1) + [True]
        after, before = (
            (h - scenes[-1].true_h).norm(dim=(1, 2)) for h in (found[-1], scenes[-1].h)
        )
        assert loss.item() == pytest.approx(0.6 * (after / before).log().mean().item(), rel=1e-4)
        rounds.add(len(found))
    assert rounds >= {1, 2}


def test_the_retrained_rival_starts_from_the_served_one_and_moves_on(tmp_path):
    sent, rx = uplink("k4-b3", 0, "16qam"), receiver_of("k4-b3")
    options = {"snr_db": 0, "modulation": "16qam", "method": "fbm-detnet", "h_error_var": 0}
    served = to_rows(rx.detect(sent.y_data, sent.h, **options).symbols)
    same = retrained.detect(shipped("fbm-detnet-16qam", 3), sent.y_data, sent.h, 3, 0)
    assert distance(same, served) < 0.005
    network = retrained.retrained_detector(ROOT / "models/k4-b3", "16qam", 0, True, tmp_path)
    assert 0.005 < distance(retrained.detect(network, sent.y_data, sent.h, 3, 0), served) < 0.1
    (saved,) = tmp_path.iterdir()
    curve = torch.load(saved)["curve"]
    assert len(curve) == Settings(4, 3, quick=True).budget("p-detnet").steps
    assert np.log(retrained.ERROR_FLOOR) < np.median(curve) < np.log(0.1)
