import json
import re
import shlex
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
import scipy.io
import sigmf

from commands import run
from fewbit_rx.cli.common import progress_bar
from fewbit_rx.serving.settings import Settings
from support import ROOT, cli, receiver_of


def test_demo_starts_its_own_server():
    table = cli("demo", "--blocks", 16).stdout
    rates = [float(rate) for rate in re.findall(r"\d\.\d\de-\d\d", table)]
    assert len(rates) == 4
    assert rates[-1] < min(rates[:-1]) < 0.02


@pytest.mark.parametrize("name", ["a b.npz", "a.mat", "a.sigmf", "a.sigmf-meta", "a.iq"])
def test_simulate_prints_a_command_that_receives_it(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    printed = run(["simulate", "--out", name, "--blocks", 2, "--snr-db", 15]).stdout
    _, *arguments = shlex.split(printed.splitlines()[-1])
    assert "(0 of 2688 bits)" in run(arguments).stdout


READERS = {
    "p.npy": np.load,
    "p.mat": lambda path: scipy.io.loadmat(path)["pilot"],
    "p.csv": lambda path: np.loadtxt(path, delimiter=",", skiprows=1).view(complex).T,
    "p.sigmf-meta": lambda path: sigmf.fromfile(path).read_samples().T,
    "p.sigmf": lambda path: sigmf.fromfile(path).read_samples().T,
}


@pytest.mark.parametrize("name", READERS)
def test_pilot_files_read_back_exactly(tmp_path, name):
    run(["pilot", "--model", "k8-b2", "--out", tmp_path / name])
    found = READERS[name](tmp_path / name).astype(np.complex64)
    assert np.array_equal(found, receiver_of("k8-b2").pilot().pilot)


def test_errors_are_one_printable_line(tmp_path):
    done = cli("pilot", "--out", tmp_path / "a\x1b\n.txt", status=1)
    assert re.fullmatch(r"error: --out is .*a\\x1b\\n\.txt; expected \.npy.*\n", done.stderr)


def test_every_setting_is_documented():
    page = (ROOT / "docs/operations.md").read_text()
    assert [
        name for name in Settings.model_fields if f"--{name.replace('_', '-')}`" not in page
    ] == []


@pytest.mark.parametrize(
    ("tags", "routes"),
    [
        ([], {"/pilot", "/estimate", "/detect", "/receive", "/ofdm", "/pusch", "/uplink"}),
        (["--tags", "detect"], {"/detect"}),
    ],
)
def test_a_counted_locust_run_has_no_failures(server, tmp_path, tags, routes):
    command = [sys.executable, "-m", "locust", "-f", ROOT / "tests/load/locustfile.py", *tags]
    command += ["--headless", "-H", server.url, "-u", "2", "-r", "2", "--cycles=3", "--json"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    rows = json.loads(done.stdout)
    assert sum(row["num_failures"] for row in rows) == 0
    counts = {row["name"].partition("?")[0]: row["num_requests"] for row in rows}
    # Each user starts by asking for the models and the pilot.
    expected = Counter({"/models": 2, "/pilot": 2}) + Counter(dict.fromkeys(routes, 6))
    assert counts == expected


def test_a_step_with_nothing_to_do_shows_no_bar(capsys):
    with progress_bar() as progress:
        for name, steps in (("idle", []), ("busy", [1, 2])):
            list(progress.track(steps, len(steps), description=name))
    (line,) = capsys.readouterr().err.strip().splitlines()
    assert line.startswith("busy")
    assert "2/2" in line
