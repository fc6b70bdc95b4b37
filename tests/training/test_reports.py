"""`fewbit-rx evaluate`, from the command to every table."""

import json

import numpy as np
import pytest

from commands import run
from fewbit_rx.phy.arrays import complex_normal
from fewbit_training.evaluation import tracking
from fewbit_training.evaluation.plots import STYLES
from fewbit_training.wideband import fronthaul, requirements
from fewbit_training.wideband.block_errors import OURS, SIONNA
from fewbit_training.wideband.cells import CELLS
from support import rows_of


def untimed(path):
    return [point | {"seconds": None} for point in json.loads(path.read_text())]


@pytest.mark.slow
def test_quick_evaluation_covers_every_method_and_resumes(tmp_path):
    np.save(site := tmp_path / "site.npy", complex_normal(np.random.default_rng(0), 12, 24) * 1e-6)
    out = tmp_path / "out"
    command = ["evaluate", "--quick", "--jobs=1", "--out", out, "--channels", site]
    assert "left out k16-b3" in run(command).stdout
    tables = {path.stem: rows_of(path) for path in out.glob("*.csv")}
    for cell in CELLS:
        lost = {(r["method"], r["adc_bits"], r["snr_db"]): r for r in tables.pop(cell.figure)}
        first, last = (str(cell.snrs_db[end]) for end in (0, -1))
        for receiver in (OURS, SIONNA):
            assert lost[receiver, "", last]["errors"] == "0" != lost[receiver, "1", first]["errors"]
        assert len(tables.pop(f"{cell.figure}_cost")) == 25
    assert {row["method"] for row in tables.pop(tracking.NAME)} == set(tracking.STYLES)
    lost = {(r["mcs"], r["mantissa_bits"], r["method"]): r for r in tables.pop(fronthaul.NAME)}
    assert lost["22", "9", fronthaul.OURS]["errors"] == "0"
    assert int(lost["22", "2", fronthaul.OURS]["errors"]) < int(
        lost["22", "2", "conventional"]["errors"]
    )
    needed = {row["receiver"]: row["snr_db"] for row in tables.pop(requirements.NAME)}
    assert set(needed) == set(requirements.RECEIVERS)
    assert float(needed["no ADC"]) < requirements.REQUIREMENTS[0].required_db
    assert {row["method"] for rows in tables.values() for row in rows} == set(STYLES)
    assert all((out / f"{name}.png").exists() for name in set(tables) - {"bler_gain"})
    for row in tables["ber_measured"]:
        assert float(row["ber"] or 0) < float(row["ci_high"])
        assert (row["ber"] == "") == (row["errors"] == "0") == (row["upper_bound_only"] == "1")

    points = sorted((out / ".points").glob("*.json"))
    first = next(path for path in points if '"/estimate"' in path.read_text())
    kept = [path for path in points if path != first]
    content, stamps = untimed(first), [path.stat().st_mtime_ns for path in kept]
    first.unlink()
    run([*command, "--only=nmse_own"])
    assert untimed(first) == content
    assert [path.stat().st_mtime_ns for path in kept] == stamps
