"""The documentation's examples, run as they are printed."""

import dataclasses
import inspect
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from fewbit_rx import OfdmReceiver
from fewbit_rx.nr.carrier import Carrier
from fewbit_rx.nr.grant import Grant
from fewbit_rx.runtime.outputs import UPLINK_OUTPUTS
from fewbit_rx.serving.local import free_port
from support import ROOT, eventually, metric, rows_of, system_tool

PAGES = [*ROOT.glob("*.md"), *sorted((ROOT / "docs").glob("*.md"))]


def run_blocks(page, language, interpreter, server, folder):
    blocks = re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)
    script = "\n".join(blocks).replace("127.0.0.1:8000", f"127.0.0.1:{server.port}")
    script = script.replace("8001", str(free_port())) if "--port 8001" in script else script
    environment = {**os.environ, "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    done = subprocess.run(
        [*interpreter, script], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def in_a_checkout(folder):
    for name in ("examples", "models", "tests"):
        (folder / name).symlink_to(ROOT / name)
    return folder


def test_the_readmes_python(server, tmp_path):
    printed = run_blocks("README.md", "python", [sys.executable, "-c"], server, tmp_path)
    assert printed.startswith("fbm-cenet p-detnet BER ")
    assert 0 < float(printed.split()[-1]) < 0.01


def test_the_readmes_load_test(server, http, tmp_path):
    def answered():
        return metric(http, "fewbit_requests_total", route="/detect", status="200")

    before = answered()
    run_blocks("README.md", "bash", ["bash", "-euc"], server, in_a_checkout(tmp_path))
    eventually(lambda: answered() - before == 4 * 20)


def test_recordings(server, tmp_path):
    printed = run_blocks("docs/recordings.md", "bash", ["bash", "-euc"], server, tmp_path)
    assert "wrote result.npz: 16 blocks" in printed
    assert (tmp_path / "capture.png").exists()


def test_real_adcs(server, tmp_path):
    printed = run_blocks("docs/adcs.md", "python", [sys.executable, "-c"], server, tmp_path)
    assert float(printed.split()[-1]) < 0.002


def test_a_detector_of_ones_own_is_compared_trained_served_and_load_tested(server, tmp_path):
    system_tool("curl")
    folder = in_a_checkout(tmp_path)
    printed = run_blocks("docs/research.md", "bash", ["bash", "-euc"], server, folder)
    needed = {
        row["method"]: float(row["snr_db"]) for row in rows_of(folder / "results/summary.csv")
    }
    assert needed["p-detnet"] - 0.3 < needed["mine"] < needed["bmmse"]
    nmse_db, ber = map(float, re.findall(r": (\S+)", printed)[-2:])
    assert nmse_db < -7
    assert ber < 0.002
    assert "fewbit" not in (ROOT / "examples/plain_onnxruntime.py").read_text()


def test_the_torch_modules(capsys):
    page = (ROOT / "docs/research.md").read_text()
    with torch.random.fork_rng():
        torch.manual_seed(0)
        exec("\n".join(re.findall(r"^```python\n(.*?)^```", page, re.M | re.S)), {})
    ber, gradient = map(float, capsys.readouterr().out.split()[1::2])
    assert 0 < ber < 0.03
    assert gradient > 0


def run_example(monkeypatch, name, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
    runpy.run_path(str(ROOT / f"examples/{name}.py"), run_name="__main__")


def test_behind_real_adcs_the_claimed_error_is_the_true_one(capsys, monkeypatch):
    run_example(monkeypatch, "real_adcs", 8)
    errors_db = np.array(re.findall(r"(\S+) dB \| (\S+) dB", capsys.readouterr().out), float)
    assert len(errors_db) == 6
    assert abs(np.diff(errors_db)).max() < 1


def test_the_sites_channels_come_from_its_street(monkeypatch, tmp_path):
    run_example(monkeypatch, "site_channels", tmp_path / "a.npy")
    beams = abs(np.fft.fft(np.load(tmp_path / "a.npy"))) ** 2
    in_street = abs(2 * np.fft.fftfreq(64)) < np.sin(np.radians(17))
    assert beams[:, in_street].sum() > 0.9 * beams.sum()


def test_quick_start_in_curl(server, tmp_path):
    system_tool("curl")
    printed = run_blocks("docs/quickstart.md", "bash", ["bash", "-euc"], server, tmp_path)
    assert "bit errors: 0 of 128" in printed


def test_quick_start_in_python(server, tmp_path):
    printed = run_blocks("docs/quickstart.md", "python", [sys.executable, "-c"], server, tmp_path)
    plain, joint = map(float, re.findall(r"BER (\S+)", printed))
    assert joint < plain < 0.02


def test_triton_example(server, tmp_path):
    page = "docs/inference-protocol.md"
    assert "(16, 4, 168, 2) 0" in run_blocks(
        page, "python", [sys.executable, "-c"], server, tmp_path
    )


def test_ofdm_example(server, tmp_path):
    printed = run_blocks("docs/ofdm.md", "python", [sys.executable, "-c"], server, tmp_path)
    shape, _, errors = printed.rpartition(" ")
    assert shape == "(4, 3744, 4)"
    assert int(errors) < 6


def test_uplink_in_python_and_in_curl(server, tmp_path):
    system_tool("curl")
    printed = run_blocks("docs/nr.md", "python", [sys.executable, "-c"], server, tmp_path)
    assert re.findall("True|False", printed) == ["True", "True", "False", "True"]
    printed = run_blocks("docs/nr.md", "bash", ["bash", "-euc"], server, tmp_path)
    assert printed == '"crc_ok":[true]\n'


@pytest.mark.slow
def test_from_a_cell_to_decoded_blocks(server, tmp_path):
    page = "docs/nr-recordings.md"
    printed = run_blocks(page, "bash", ["bash", "-euc"], server, in_a_checkout(tmp_path))
    text, lines = (ROOT / page).read_text(), printed.splitlines()
    assert all(line in text for line in lines if line.startswith(("wrote grants", "wrote blocks")))
    assert all(line[:39] in text for line in lines[1:5])
    assert printed.count("6 of 6 CRCs hold") == 4
    assert (tmp_path / "blocks.jsonl").read_text().count('"crc_ok": true') == 60


@pytest.mark.slow
def test_a_base_stations_files(server, tmp_path):
    page = "docs/base-stations.md"
    printed = run_blocks(page, "bash", ["bash", "-euc"], server, in_a_checkout(tmp_path))
    shown = re.search(r"^```text\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)[1]
    for wanted, line in zip(shown.splitlines(), printed.splitlines(), strict=False):
        start, _, cause = wanted.partition("...")
        assert line.startswith(start)
        assert line.endswith(cause)
    assert all((tmp_path / name).stat().st_size for name in ("users.png", "mac.pcap", "bits.png"))


def test_every_field_of_uplink_is_on_its_page():
    named = set(re.findall(r"`(\w+)", (ROOT / "docs/nr.md").read_text()))
    declared = {each.name for kind in (Carrier, Grant) for each in dataclasses.fields(kind)}
    keywords = set(inspect.signature(OfdmReceiver.uplink).parameters) - {"self", "carrier"}
    assert (declared | keywords | set(UPLINK_OUTPUTS)) - named == set()


def test_ldpc_example(capsys):
    runpy.run_path(str(ROOT / "examples/ldpc_decoding.py"), run_name="__main__")
    before, after = map(float, re.findall(r"decoding: (\S+)", capsys.readouterr().out))
    assert after == 0 < 0.01 < before


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#([^)]+)", page.read_text()):
        headings = re.findall(
            r"^#+ (.*)", (page.parent / target if target else page).read_text(), re.M
        )
        assert anchor in {re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings}
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
