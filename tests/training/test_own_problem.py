"""Training on a researcher's own channels and pilots, and working with the trained networks."""

import csv
import json

import numpy as np
import onnx
import pytest
import torch

from commands import receive, run
from fewbit_rx import Receiver
from fewbit_rx.errors import FewbitError, InvalidInputError
from fewbit_rx.phy.arrays import complex_normal
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.phy.thresholds import uniform_thresholds
from fewbit_rx.runtime.sessions import Graph
from fewbit_rx.sim.flat import transmit
from fewbit_training import baselines
from fewbit_training.export.graphs import family_of
from fewbit_training.export.signatures import SIGNATURES, example_inputs, for_any_adc
from fewbit_training.loading import load_any_adc_networks, load_networks
from fewbit_training.networks.adc_models import AnyAdc
from fewbit_training.site import Site, channel_rows
from fewbit_training.stages.batches import tensor
from support import RELEASED, ROOT, SHIPPED, ber, distance, nmse_db, receiver_of, uplink

PILOT = 1.2 * CONSTELLATIONS["qpsk"].modulate(np.random.default_rng(3).integers(2, size=(2, 7, 2)))


@pytest.fixture(scope="module")
def own(tmp_path_factory):
    """A folder with site.npy, pilot.npy, and in models/ a k2-b2 of three layers for the two."""
    folder = tmp_path_factory.mktemp("own")
    np.save(folder / "site.npy", 1e-5 * complex_normal(np.random.default_rng(0), 30, 12))
    np.save(folder / "pilot.npy", PILOT)
    files = [f"--channels={folder / 'site.npy'}", f"--pilot={folder / 'pilot.npy'}"]
    run(["train", "--bits=2", "--layers=3", "--quick", *files, "--out", folder / "models"])
    return folder


def test_the_model_has_the_given_pilot_and_depth_and_serves_everywhere(own, monkeypatch):
    fast, reference = (
        Receiver.load("k2-b2", own / "models", backend=b) for b in ("native", "onnx")
    )
    assert fast.pilot().pilot.tobytes() == PILOT.astype("c8").tobytes()
    assert fast.pilot("dft").pilot.shape == (2, 7)
    assert fast.model.manifest.layers == {"paper": 3, "p-detnet": 3}
    assert len(fast.model.manifest.training["channels"]) == 64
    rng, link = np.random.default_rng(0), {"adc_bits": 2, "snr_db": 10, "modulation": "qpsk"}
    sent = transmit(rng, complex_normal(rng, 4, 32, 2), PILOT, data_symbols=30, **link)
    found, wanted = (rx.estimate(sent.y_pilot, snr_db=10) for rx in (fast, reference))
    assert (found.method, distance(found.h, wanted.h) < 0.01) == ("fbm-cenet", True)
    assert nmse_db(found.h, sent) < -7
    monkeypatch.chdir(own)
    np.savez("in.npz", y_pilot=sent.y_pilot, y_data=sent.y_data)
    for backend in ("native", "onnx"):
        flags = f"--models models --model k2-b2 --modulation qpsk --backend {backend}"
        assert ber(receive(f"in.npz {flags}")[0]["bits"], sent) == 0


def test_evaluate_takes_any_model(own):
    flags = ["--models", own / "models", "--channels", own / "site.npy", "--out", own / "results"]
    run(["evaluate", "--quick", "--jobs=1", *flags])
    tables = {p.stem: list(csv.DictReader(p.read_text().splitlines())) for p in own.glob("*/*.csv")}
    assert len(tables) == 6
    assert {row["model"] for rows in tables.values() for row in rows} == {"k2-b2"}
    assert {row["antennas"] for row in tables["models_nmse_measured"]} == {"12"}
    assert (own / "results/models_ber_16qam.png").exists()


@pytest.mark.slow
def test_a_shorter_pilot_is_learned_beside_shared_detectors(tmp_path):
    source = ROOT / "models/k4-b1"
    flags = ["--users=2", "--bits=1", "--pilot-length=4", f"--detectors-from={source}"]
    run(["train", "--quick", *flags, "--out", tmp_path])
    rx = Receiver.load("k2-b1", tmp_path)
    assert rx.pilot().pilot.shape == (2, 4)
    assert distance(rx.pilot().pilot, rx.pilot("dft").pilot) > 0.01
    assert rx.model.manifest.training["detectors"]["training"]["users"] == 4
    sent = uplink(pilot=rx.pilot().pilot)
    options = {"snr_db": 10, "h_error_var": 0.1, "outputs": "llr"}
    found, wanted = (r.detect(sent.y_data, sent.h, **options) for r in (rx, receiver_of("k4-b1")))
    assert np.array_equal(found.llr, wanted.llr)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--users 4 --bits 2 --pilot-length 3", "expected 4 .* to 4096"),
        ("--users 3 --bits 2 --pilot pilot.npy", "--pilot has 2 users and 7 symbols"),
        ("--bits 2 --pilot absent.npy", "not a file"),
        ("--bits 2 --pilot twins.npy", "depend on each other"),
        ("--users 16 --bits 2 --channels site.npy", "30 positions and 12 antennas"),
        ("--users 2 --bits 1 --detectors-from models/k2-b2", "holds a 2-bit model"),
        ("--bits 2 --pilot pilot.npy --from models/k2-b2", "keeps that model's pilot"),
        ("--users 2 --bits 2 --layers 5 --from models/k2-b2", "networks of 3 layers"),
    ],
)
def test_flags_that_contradict_each_other_are_refused(own, monkeypatch, flags, words):
    monkeypatch.chdir(own)
    np.save("twins.npy", PILOT[[0, 0]])
    with pytest.raises(FewbitError, match=words):
        run(f"train --quick --out refused {flags}")
    assert not (own / "refused").exists()


def test_the_estimators_rows_come_from_the_site():
    positions = np.array([[3, 0], [1j, 0], [-2, 0]]) * 1e-6
    rows = channel_rows(np.random.default_rng(0), Site(positions), 2, 500, 3)
    assert set(np.round(abs(rows) ** 2).sum(axis=2).ravel()) == {0, 6}  # one antenna to a row
    assert abs(rows.mean()) < 0.1


@pytest.mark.slow
def test_the_networks_for_any_adc_train_and_serve(models):
    run(["train", "--any-adc", "--quick", "--seed=3", "--out", models])
    assert json.loads((models / "any-adc/networks.json").read_text())["training"]["seed"] == 3
    sent, options = uplink(thresholds=[0.5]), {"thresholds": [0.5], "outputs": "bits,llr"}
    found, shipped = (
        rx.receive(sent.y_pilot, sent.y_data, **options)
        for rx in (Receiver.load("k4-b1", models), receiver_of("k4-b1"))
    )
    assert ber(found.bits, sent) < 0.01
    assert distance(found.llr, shipped.llr) > 0.05


@pytest.mark.parametrize("folder", ["k4-b1", "k8-b2", "any-adc"])
def test_loaded_networks_are_the_graphs_for_any_bounds_and_have_finite_gradients(folder):
    shared = folder == "any-adc"
    networks = load_any_adc_networks() if shared else load_networks(folder)
    users, bits = (4, 3) if shared else (receiver_of(folder).users, receiver_of(folder).bits)
    assert {f"{name}.onnx" for name in networks} == {
        p.name for p in (ROOT / "models" / folder).glob("*.onnx")
    }
    for name, network in networks.items():
        signature = SIGNATURES[family_of(name)]
        example = example_inputs(name, bits, (2, 3 * users, users, 9), -3.0)
        graph = Graph((ROOT / "models" / folder / f"{name}.onnx").read_bytes())
        names = (for_any_adc(signature) if shared else signature).inputs
        unmoved = graph(*(tensor(example[key]).numpy() for key in names))[0]
        offsets = np.random.default_rng(0).normal(0, 3, example["q_up"].shape)
        example |= {key: example[key] + offsets for key in ("q_up", "q_low")}
        inputs = [tensor(example[key]) for key in names]
        wanted = graph(*(x.numpy() for x in inputs))[0]
        outputs = network(*inputs)
        found = outputs[0] if isinstance(outputs, tuple) else outputs
        assert distance(found.detach().numpy(), wanted) < 0.01, name
        assert "q_up" not in names or distance(wanted, unmoved) > 0.002, name
        if parameters := [p for p in network.parameters() if p.requires_grad]:
            gradients = torch.autograd.grad(found.square().sum(), parameters)
            assert all(gradient.isfinite().all() for gradient in gradients), name
            assert any(gradient.any() for gradient in gradients), name


def test_a_folder_of_format_1_gives_the_papers_networks():
    assert {"fbm-cenet-dft", "b-detnet-qpsk"} < load_networks(RELEASED).keys()


@pytest.mark.parametrize("folder", [*SHIPPED, "any-adc"])
def test_every_graph_input_and_output_has_a_description(folder):
    paths = list((ROOT / "models" / folder).glob("*.onnx"))
    assert len(paths) == (4 if folder == "any-adc" else 12)
    for graph in (onnx.load(path).graph for path in paths):
        assert all(len(part.doc_string) > 20 for part in (graph, *graph.input, *graph.output))


@pytest.mark.parametrize(("bits", "gain", "noise"), [(1, 1, 0.01), (3, 3, 0.05), (4, 0.4, 0.02)])
def test_the_adcs_information_is_near_the_exact_one(bits, gain, noise):
    thresholds = uniform_thresholds(bits, 0.5 / gain)
    inputs = np.random.default_rng(0).standard_normal((20_000, 1))
    edges = torch.tensor((np.r_[-1e3, thresholds[0, 0, 0], 1e3] - inputs) / noise**0.5)
    slopes = (torch.exp(-(edges**2) / 2) / (2 * np.pi) ** 0.5).diff()
    exact = (slopes**2 / (torch.special.ndtr(edges).diff() + 1e-12)).sum(dim=1).mean() / noise
    found = AnyAdc(tensor(thresholds), torch.ones(1, 1, 1)).information(
        torch.full((1, 1, 1), noise)
    )
    assert found.item() == pytest.approx(exact.item(), rel=0.12)


@pytest.mark.parametrize("method", ["bzf", "bwzf", "bmmse", "svm", "ep", "ml"])
def test_the_baselines_take_what_the_receiver_takes(method):
    sent, link = uplink(snr_db=5, blocks=2), {"adc_bits": 1, "snr_db": 5}
    symbols, bits = baselines.detect(method, sent.y_data, sent.h, **link)
    assert ber(bits, sent) < 0.02
    assert distance(symbols, sent.symbols) < 0.5
    if method != "ml":
        h = baselines.estimate(method, sent.y_pilot, receiver_of("k4-b1").pilot(), **link)
        assert nmse_db(h, sent) < -5
    if method != "ep":
        with pytest.raises(InvalidInputError, match="only ep takes thresholds"):
            baselines.detect(method, sent.y_data, sent.h, thresholds=[0.1], **link)
