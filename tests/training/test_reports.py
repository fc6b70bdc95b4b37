"""`fewbit-rx evaluate` and `fewbit-rx bench`, from the command to every table."""

import csv
import math

import numpy as np
import pytest

from commands import run
from fewbit_rx.phy.uplink import complex_normal
from fewbit_training.evaluation.plots import STYLES
from support import ROOT


def rows_of(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
def test_quick_evaluation_covers_every_method_and_resumes(tmp_path):
    np.save(site := tmp_path / "site.npy", complex_normal(np.random.default_rng(0), 12, 24) * 1e-6)
    out = tmp_path / "out"
    command = ["evaluate", "--quick", "--jobs=1", "--out", out, "--channels", site]
    assert "left out k16-b3" in run(command).stdout
    tables = {path.stem: rows_of(path) for path in out.glob("*.csv")}
    slots = {(r["method"], r["adc_bits"], r["snr_db"]): r["errors"] for r in tables.pop("nr_bler")}
    assert int(slots["/pusch", "1", "4"]) < 2 < 5 < int(slots["Sionna", "1", "4"])
    assert int(slots["Sionna, true channel", "", "4"]) == 0 < int(slots["/pusch", "", "-8"])
    assert len(tables.pop("nr_bler_cost")) == 15
    assert {row["method"] for rows in tables.values() for row in rows} == set(STYLES)
    assert all((out / f"{name}.png").exists() for name in set(tables) - {"bler_gain"})
    for row in tables["ber_measured"]:
        assert float(row["ber"] or 0) < float(row["ci_high"])
        assert (row["ber"] == "") == (row["errors"] == "0") == (row["upper_bound_only"] == "1")

    points = sorted((out / ".points").glob("*.json"))
    first = next(path for path in points if '"/estimate"' in path.read_text())
    kept = [path for path in points if path != first]
    content, stamps = first.read_text(), [path.stat().st_mtime_ns for path in kept]
    first.unlink()
    run([*command, "--only=nmse_own"])
    assert first.read_text() == content
    assert [path.stat().st_mtime_ns for path in kept] == stamps


@pytest.mark.slow
def test_quick_benchmark_fills_its_tables(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    parts = "speed,scaling,slots,profile,soak,overload,load"
    run(["bench", "--quick", "--parts", parts, "--out", tmp_path])
    speed = rows_of(tmp_path / "speed.csv")
    assert len(speed) == 4 * 18
    assert all(0 < float(row["p50_ms"]) <= float(row["p99_ms"]) for row in speed)
    for name in ("targets", "growth", "parallel", "packed", "soak", "slots"):
        assert rows_of(tmp_path / f"{name}.csv")
        for row in rows_of(tmp_path / f"{name}.csv"):
            relation, limit = row["target"].split()
            margin = (float(row["measured"]) - float(limit)) * (1 if relation == ">=" else -1)
            assert math.isfinite(margin)
            assert row["met"] == ("yes" if margin >= 0 else "NO") or margin == 0
    assert rows_of(tmp_path / "load.csv")[0]["failures"] == "0"
    assert rows_of(tmp_path / "overload.csv")[0]["other_statuses"] == "0"
    assert all(int(row["matmul_percent"]) > 0 for row in rows_of(tmp_path / "profile.csv"))


def test_the_benchmark_of_adcs_times_each_route_against_gain_control(tmp_path):
    run(["bench", "--quick", "--parts", "adcs", "--out", tmp_path])
    rows = rows_of(tmp_path / "adcs.csv")
    assert len({(row["route"], row["adc"]) for row in rows}) == 3 * 3
    assert {float(row["times_as_long"]) for row in rows if row["adc"] == "gain control"} == {1}
