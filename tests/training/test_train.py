import json

import numpy as np
import onnx
import pytest
import torch
from rich.progress import Progress

from commands import run
from fewbit_rx import Client, Receiver
from fewbit_rx.errors import ModelError, SetupError
from fewbit_rx.phy.arrays import complex_normal
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.runtime.sessions import Graph
from fewbit_rx.serving.local import local_server
from fewbit_rx.sim.flat import transmit
from fewbit_training.export.graphs import export_graph, verify
from fewbit_training.export.signatures import SIGNATURES, example_inputs, verification_examples
from fewbit_training.networks.fbm_detnet import FbmDetNet
from fewbit_training.recipe import Settings
from fewbit_training.resume import claim_folder
from fewbit_training.stages.batches import tensor
from fewbit_training.stages.fit import Fitter, Schedule
from fewbit_training.train import model_folder
from support import RELEASED, ROOT, ber, cli, distance, uplink


@pytest.mark.slow
def test_quick_train_export_serve_and_detect(tmp_path):
    cli("train", "--users", 3, "--bits", 2, "--out", tmp_path, "--quick", "--seed", 7)
    assert [path.name for path in tmp_path.iterdir()] == ["k3-b2"]
    manifest = json.loads((tmp_path / "k3-b2/manifest.json").read_text())
    assert (manifest["format_version"], manifest["training"]["seed"]) == (2, 7)
    assert (tmp_path / "k3-b2/loss.png").read_bytes().startswith(b"\x89PNG")
    with local_server(models=tmp_path) as server, Client(server.url) as client:
        rng = np.random.default_rng(0)
        link = {"adc_bits": 2, "snr_db": 10, "modulation": "qpsk", "data_symbols": 30}
        sent = transmit(rng, complex_normal(rng, 8, 32, 3), client.pilot().pilot, **link)
        h = client.estimate(sent.y_pilot, snr_db=10).h
        for method in ("p-detnet", "fbm-detnet", "b-detnet"):
            assert ber(client.detect(sent.y_data, h, snr_db=10, method=method).bits, sent) == 0
        assert ber(client.receive(sent.y_pilot, sent.y_data).bits, sent) == 0
    fast, reference = (Receiver.load("k3-b2", tmp_path, backend=b) for b in ("native", "onnx"))
    found, wanted = (
        rx.receive(sent.y_pilot, sent.y_data, outputs="llr") for rx in (fast, reference)
    )
    assert distance(found.llr, wanted.llr) < 0.01
    assert manifest["replaces"] == []


def test_retraining_makes_a_released_model_fast_and_keeps_its_pilots(tmp_path, monkeypatch):
    # The test above covers the steps and the export, which take most of a run's time.
    monkeypatch.setattr("fewbit_training.recipe.QUICK_STEPS", 1)
    monkeypatch.setattr(
        "fewbit_training.train.export_graph",
        lambda name, *_: (ROOT / f"models/k4-b1/{name}.onnx").read_bytes(),
    )
    old, arguments = Receiver.load(RELEASED), ["train", "--users=4", "--bits=1", "--quick"]
    run([*arguments, "--from", RELEASED, "--out", tmp_path])
    first = Receiver.load(tmp_path / "k4-b1", backend="native")
    for name in ("pilot-learned.npy", "pilot-dft.npy"):
        assert (tmp_path / "k4-b1" / name).read_bytes() == (RELEASED / name).read_bytes()
    sent = uplink(snr_db=0)
    found, wanted = (
        rx.estimate(sent.y_pilot, snr_db=0, version=old.version) for rx in (first, old)
    )
    assert distance(found.h, wanted.h) < 0.005
    assert (found.h_error_var, found.version) == (wanted.h_error_var, first.version)
    assert first.model.manifest.training["kept"]["training"] == old.model.manifest.training

    run([*arguments, "--out", tmp_path])  # the same settings, so it keeps them without --from
    again = Receiver.load(tmp_path / "k4-b1")
    assert again.pilot(version=old.version).pilot.tobytes() == old.pilot().pilot.tobytes()
    run([*arguments, "--out", tmp_path, "--seed=1"])
    assert Receiver.load(tmp_path / "k4-b1").model.manifest.replaces == []
    with pytest.raises(SetupError, match="--from holds a k4-b1 model"):
        run(["train", "--users=4", "--bits=2", "--from", RELEASED, "--out", tmp_path])


@pytest.mark.parametrize("bits", [1, 2])
def test_onnx_agrees_with_torch_and_export_notices_when_it_does_not(bits):
    name, signature = "fbm-detnet-16qam", SIGNATURES["fbm-detnet"]
    network = FbmDetNet(4, bits, 4, CONSTELLATIONS["16qam"]).requires_grad_(False)
    content = export_graph(name, network, signature, verification_examples(name, 4, bits))
    example = example_inputs(name, bits, (1, 9, 2, 1), 0)
    given = [tensor(example[key]) for key in signature.inputs]
    assert given[1].isinf().any()
    assert np.allclose(Graph(content)(*(x.numpy() for x in given))[0], network(*given), atol=1e-4)
    network.table.shared += 0.3
    with pytest.raises(ModelError, match="disagrees with torch"):
        verify(name, content, network, given)


def test_shipped_graphs_are_standard_onnx_with_the_papers_depths():
    for model, layers in {"k4-b1": 8, "k8-b2": 16, "k16-b3": 24}.items():
        for path in (ROOT / "models" / model).glob("*.onnx"):
            graph = onnx.load(path).graph
            assert {node.domain for node in graph.node} == {""}
            if path.name.startswith("fbm-"):
                assert {"q_up", "q_low"} <= {entry.name for entry in graph.input}
                sigmoids = sum(node.op_type == "Sigmoid" for node in graph.node)
                assert sigmoids == 2 * layers


def test_a_resumed_stage_equals_an_uninterrupted_one(tmp_path):
    def fit(folder, fail_at=None):
        torch.manual_seed(0)
        network, steps = torch.nn.Linear(3, 1), []

        def loss(rng):
            steps.append(None)
            if len(steps) == fail_at:
                raise KeyboardInterrupt
            return network(tensor(rng.standard_normal((4, 3)))).square().mean()

        Fitter(0, folder, Progress(disable=True)).fit("stage", network, loss, Schedule(150, 0.01))
        return network.weight, len(steps)

    with pytest.raises(KeyboardInterrupt):
        fit(tmp_path / "resumed", fail_at=120)
    weight, steps = fit(tmp_path / "resumed")
    assert steps == 50
    assert torch.equal(weight, fit(tmp_path / "whole")[0])


def test_checkpoints_of_other_settings_are_not_resumed(tmp_path):
    for _ in range(2):
        claim_folder(tmp_path, Settings(4, 1).describe())
    with pytest.raises(SetupError, match=r"other settings \(seed\)"):
        claim_folder(tmp_path, Settings(4, 1, seed=1).describe())


def test_the_papers_schedule():
    rates = [Schedule(1000, 0.03, "paper").rate(step) for step in (0, 99, 100, 250)]
    assert rates == pytest.approx([0.002, 0.002, 0.002 * 0.97, 0.002 * 0.97**2])


def test_the_fast_schedule_warms_up_and_falls_as_a_cosine():
    rates = [Schedule(1000, 0.03).rate(step) for step in (0, 9, 500, 1000)]
    assert rates == pytest.approx([0.003, 0.03, 0.015, 0], abs=1e-5)


def test_training_never_replaces_other_files(tmp_path):
    folder = tmp_path.resolve() / "k4-b1"
    assert model_folder(tmp_path, Settings(4, 1)) == model_folder(folder, Settings(4, 1)) == folder
    with pytest.raises(SetupError, match="named for another model"):
        model_folder(folder, Settings(8, 2))
    folder.mkdir()
    (folder / "notes.txt").touch()
    with pytest.raises(SetupError, match=r"'notes\.txt' in it is no part of a model"):
        model_folder(tmp_path, Settings(4, 1))
