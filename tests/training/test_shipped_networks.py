"""Today's modules and losses, given the shipped weights: training must still mean what it did."""

import io
from dataclasses import asdict
from functools import cache

import numpy as np
import pytest
import torch

from fewbit_rx.phy.arrays import to_rows
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.runtime.manifest import SNR_GRID_DB
from fewbit_training.export import verify
from fewbit_training.kept import Kept
from fewbit_training.networks.b_detnet import BDetNet
from fewbit_training.networks.ep_estimator import EpEstimator
from fewbit_training.networks.fbm_cenet import FbmCeNet
from fewbit_training.networks.fbm_detnet import FbmDetNet
from fewbit_training.networks.p_detnet import PDetNet
from fewbit_training.networks.refiner import Refiner
from fewbit_training.recipe import Settings
from fewbit_training.signatures import SIGNATURES, family_of, verification_examples
from fewbit_training.stages import estimation, soft_detection
from fewbit_training.stages.batches import tensor
from fewbit_training.stages.scenes import FrontEnd
from fewbit_training.weights import weights_file
from support import ROOT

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
