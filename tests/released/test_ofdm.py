"""What users of the OFDM receiver's releases hold: ofdm.json, a cell file and an example."""

import json
import subprocess
import sys

import numpy as np
import pytest

from commands import run
from fewbit_rx import OfdmReceiver
from fewbit_rx.ofdm.tuning import FORMAT_1_NAMES, read_tunings
from releases import LAST_RELEASE, SECOND_RELEASE, unpack
from wideband import slot, wideband

RELEASED_VERSION = "ad71c3d1a317"


def test_a_file_of_format_1_opens_whole(tmp_path):
    unpack(SECOND_RELEASE, "models/ofdm.json", tmp_path)
    path = tmp_path / "models/ofdm.json"
    stored, found = json.loads(path.read_text()), read_tunings(path)
    for bits, constants in stored["by_adc_bits"].items():
        own = found.of(int(bits))
        assert {old: getattr(own, new) for old, new in FORMAT_1_NAMES.items()} == constants
    assert (found.settings, found.validation[2]) == (stored["settings"], (0.655, 0.6781))
    sent, fields = slot(snr_db=15)
    assert (OfdmReceiver.load(path.parent).pusch(sent.y, **fields).bits == sent.bits).all()


def test_the_shipped_file_serves_callers_of_the_version_that_it_replaces():
    sent, fields = slot(snr_db=15)
    assert (wideband().pusch(sent.y, version=RELEASED_VERSION, **fields).bits == sent.bits).all()


@pytest.mark.slow
@pytest.mark.parametrize("release", [SECOND_RELEASE, LAST_RELEASE])
def test_the_last_releases_example_and_every_cell_file_still_decode(tmp_path, release):
    unpack(LAST_RELEASE, "examples", tmp_path)
    unpack(release, "examples/cell.toml", tmp_path)
    cell, capture = tmp_path / "examples/cell.toml", tmp_path / "capture.sigmf-meta"
    subprocess.run(
        [sys.executable, tmp_path / "examples/nr_recording.py", cell, capture], check=True
    )
    run(["pusch", capture, "--cell", cell, "--out", tmp_path / "blocks.npz"])
    assert np.load(tmp_path / "blocks.npz")["crc_ok"].sum() == 24
