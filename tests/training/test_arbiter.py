"""Training the arbiter between the tracking loop and the networks."""

import json
import shutil

import numpy as np
import pytest

from commands import run
from fewbit_rx import Receiver
from fewbit_rx.errors import FewbitError
from fewbit_rx.flat.tracking.arbiter import FEATURES, Arbiter
from support import ROOT


def test_the_command_repeats_itself_and_its_file_is_served(tmp_path):
    for name in ("first", "second"):
        run(["train", "--tracking", "--quick", "--seed", 3, "--out", tmp_path / name])
    written = tmp_path / "first/tracking.json"
    stored = json.loads(written.read_text())
    assert written.read_text() == (tmp_path / "second/tracking.json").read_text()
    assert stored["settings"]["seed"] == 3
    shutil.copytree(ROOT / "models/k4-b1", tmp_path / "first/k4-b1")
    served = Receiver.load("k4-b1", tmp_path / "first").tracker.arbiter.layers[-1]
    assert served[:-1].any()
    assert np.allclose(served, stored["layers"][-1])
    written.write_text(json.dumps(stored | {"layers": stored["layers"][:-1]}))
    with pytest.raises(FewbitError, match=r"tracking\.json"):
        Receiver.load("k4-b1", tmp_path / "first")


def test_the_order_of_the_users_does_not_matter():
    inputs = np.random.default_rng(0).standard_normal((20, 5, FEATURES), "f4")
    found, turned = (Arbiter.read(None).judge(each) for each in (inputs, inputs[:, ::-1]))
    assert np.allclose(found.odds, turned.odds, atol=1e-3)
    assert np.allclose(found.llr_limit, turned.llr_limit[:, ::-1], rtol=1e-3)
    assert np.ptp(found.llr_limit) > 1
