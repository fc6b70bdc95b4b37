"""`fewbit-rx bench`, from the command to every table."""

import math

import pytest

from commands import run
from support import ROOT, rows_of


@pytest.mark.slow
def test_quick_benchmark_fills_its_tables(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    parts = "speed,sionna,scaling,slots,uplink,profile,soak,overload,load"
    run(["bench", "--quick", "--parts", parts, "--out", tmp_path])
    speed = rows_of(tmp_path / "speed.csv")
    assert len(speed) == 4 * 18
    assert all(0 < float(row["p50_ms"]) <= float(row["p99_ms"]) for row in speed)
    for name in ("targets", "growth", "parallel", "packed", "soak", "slots", "uplink_targets"):
        assert rows_of(tmp_path / f"{name}.csv")
        for row in rows_of(tmp_path / f"{name}.csv"):
            relation, limit = row["target"].split()
            margin = (float(row["measured"]) - float(limit)) * (1 if relation == ">=" else -1)
            assert math.isfinite(margin)
            assert row["met"] == ("yes" if margin >= 0 else "NO") or margin == 0
    assert all(float(row["share_decoded"]) > 0.7 for row in rows_of(tmp_path / "uplink.csv"))
    for row in rows_of(tmp_path / "sionna.csv"):
        ours, *theirs = (float(rate) for name, rate in row.items() if name.endswith("per_s"))
        assert float(row["lead"]) == pytest.approx(ours / max(theirs), rel=1e-3)
    assert rows_of(tmp_path / "load.csv")[0]["failures"] == "0"
    assert rows_of(tmp_path / "overload.csv")[0]["other_statuses"] == "0"
    assert all(int(row["matmul_percent"]) > 0 for row in rows_of(tmp_path / "profile.csv"))


def test_the_benchmark_of_adcs_times_each_route_against_gain_control(tmp_path):
    run(["bench", "--quick", "--parts", "adcs", "--out", tmp_path])
    rows = rows_of(tmp_path / "adcs.csv")
    assert len({(row["route"], row["adc"]) for row in rows}) == 3 * 3
    assert {float(row["times_as_long"]) for row in rows if row["adc"] == "gain control"} == {1}
