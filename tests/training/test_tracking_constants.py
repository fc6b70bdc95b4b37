"""Training the tracking loop's constants."""

import json
import shutil

import pytest

from commands import run
from fewbit_rx import Receiver
from fewbit_rx.errors import FewbitError
from fewbit_rx.flat.tracking.calibration import read_calibration
from fewbit_rx.flat.tracking.piece import Calibration
from support import ROOT


def test_the_command_repeats_itself_and_its_file_is_served(tmp_path):
    for name in ("first", "second"):
        run(["train", "--tracking", "--quick", "--seed", 3, "--out", tmp_path / name])
    trained, written = read_calibration(tmp_path / "first"), tmp_path / "first/tracking.json"
    assert trained == read_calibration(tmp_path / "second") != Calibration()
    assert json.loads(written.read_text())["settings"]["seed"] == 3
    shutil.copytree(ROOT / "models/k4-b1", tmp_path / "first/k4-b1")
    assert Receiver.load("k4-b1", tmp_path / "first").tracker.calibration == trained
    written.write_text('{"scale": -1}')
    with pytest.raises(FewbitError, match=r"tracking\.json"):
        Receiver.load("k4-b1", tmp_path / "first")
