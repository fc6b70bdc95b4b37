"""From a user's own network to the service."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from commands import run
from fewbit_rx import Client, Receiver
from fewbit_rx.errors import FewbitError, InvalidInputError, ModelError
from fewbit_rx.serving.local import local_server
from fewbit_training import added
from fewbit_training.comparison import compare
from support import RELEASED, ROOT, ber, llr_scale, receiver_of, uplink

EXAMPLE = f"{ROOT}/examples/my_detector.py:Unfolded"
NETWORK = """
import torch

class Net(torch.nn.Module):
    def __init__(self, antennas):
        super().__init__()
        self.weights = torch.nn.Parameter(torch.ones(2 * antennas, 1) / antennas)

    def forward(self, h, q_up, q_low, snr_db):
        y = self.weights * (q_up.clamp(max=4) + q_low.clamp(min=-4))
        return {}
"""


def train(*flags, detector=EXAMPLE, model="k4-b2", out="out"):
    return run(["train", "--detector", detector, "--model", model, "--out", out, *flags])


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_it_learns_and_is_served_without_its_python_under_the_old_version_too():
    shutil.copy(ROOT / "examples/my_detector.py", "mine.py")
    train("--name=raw", "--steps=1", "--learning-rate=1e-9", detector="mine.py:Unfolded")
    done = train("--steps=40", "--snr-db=0", "--antennas=16", detector="mine.py:Unfolded")
    assert "added-mine-qpsk: 20 of 40" in done.stderr
    Path("mine.py").unlink()
    sent, shipped = uplink("k4-b2", 0, blocks=40, antennas=16, symbols=60), receiver_of("k4-b2")
    link = {"snr_db": 0, "version": shipped.version, "outputs": "bits,llr", "h_error_var": 0}
    with local_server(models="out") as server, Client(server.url) as client:
        assert np.array_equal(client.pilot().pilot, shipped.pilot().pilot)
        assert client.models()["k4-b2"]["methods"][-2:] == ["raw", "mine"]
        raw, mine = (client.detect(sent.y_data, sent.h, method=m, **link) for m in ("raw", "Mine"))
        with pytest.raises(InvalidInputError, match="but mine has qpsk"):
            client.detect(sent.y_data, sent.h, method="mine", modulation="16qam")
    best = ber(shipped.detect(sent.y_data, sent.h, **link).bits, sent)
    assert ber(mine.bits, sent) < min(0.8 * ber(raw.bits, sent), 1.5 * best)
    assert 0.8 < llr_scale(mine.llr, sent.bits) < 1.25
    rows = compare(models="out", detectors="mine", snr_db=-5, most_blocks=8).tables["ber"]
    assert 0 < rows[0]["ber"] < 0.05
    record = json.loads(Path("out/k4-b2/manifest.json").read_text())["detectors"]["mine"]["qpsk"]
    assert (record["seed"], record["steps"], record["snr_db"]) == (0, 40, 0)
    with pytest.raises(FewbitError, match="holds another model"):
        train(model="k8-b2", out="out/k4-b2")
    with pytest.raises(FewbitError, match="added-mine-qpsk"):
        run("train --users 4 --bits 2 --quick --out out")


def test_an_interrupted_run_resumes_to_the_same_graph(monkeypatch):
    flags, draw, calls = ("--steps=110", "--snr-db=5", "--antennas=4"), added.draw_scene, []
    train(*flags, out="whole")

    def interrupted(*arguments):
        calls.append(1)
        if len(calls) == 105:
            raise torch.OutOfMemoryError
        return draw(*arguments)

    monkeypatch.setattr(added, "draw_scene", interrupted)
    with pytest.raises(torch.OutOfMemoryError):
        train(*flags)
    assert not Path("out/k4-b2").exists()
    train(*flags)
    assert len(calls) == 115
    whole, resumed = (Receiver.load("k4-b2", name).version for name in ("whole", "out"))
    assert whole == resumed


def test_a_network_for_one_array_joins_a_folder_of_format_1_and_refuses_other_arrays():
    Path("net.py").write_text(NETWORK.format("h.transpose(1, 2) @ y"))
    train("--quick", detector="net.py:Net", model=RELEASED)
    rx, sent, other = Receiver.load("k4-b1", "out"), uplink(), uplink(antennas=20)
    assert ber(rx.detect(sent.y_data, sent.h, snr_db=10, method="net").bits, sent) < 0.1
    with pytest.raises(InvalidInputError, match=r"on 20 antennas; it was trained for 4 on 32"):
        rx.detect(other.y_data, other.h, snr_db=10, method="net")
    Path("out/k4-b1/added-net-qpsk.onnx").write_bytes(b"")
    with pytest.raises(ModelError, match="does not match its checksum"):
        Receiver.load("k4-b1", "out")


@pytest.mark.parametrize(
    ("result", "flags", "words"),
    [
        ("y", (), r"gave \[3, 64, 7\] for \[3, 8, 7\]; expected forward"),
        ("h @ y", (), "net.py:Net raised RuntimeError in line 11"),
        ("h.transpose(1, 2) @ (self.weights * q_up).clamp(max=4)", (), "clamp q_up and q_low"),
        ("h.transpose(1, 2) @ y * float(snr_db)", (), "disagrees with torch.*no Python number"),
        ("torch.linalg.lstsq(h, y).solution", (), "operators that ONNX has"),
        ("y", ("--name=pdetnet",), "taken by p-detnet"),
        ("y", ("--name=../x",), "give it a --name"),
    ],
)
def test_what_could_not_be_served_is_refused_before_it_is_trained(result, flags, words):
    Path("net.py").write_text(NETWORK.format(result))
    with pytest.raises(InvalidInputError, match=words):
        train(*flags, detector="net.py:Net")
    assert not Path("out").exists()
