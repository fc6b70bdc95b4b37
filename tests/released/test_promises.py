"""What users hold from earlier releases: pilots, versions, model folders and clients."""

import hashlib
import json
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pytest

from fewbit_rx import Client, Receiver
from fewbit_rx.errors import ModelError
from fewbit_rx.serving.local import local_server
from releases import LAST_RELEASE, SECOND_RELEASE, unpack
from support import RELEASED, ROOT, ber, log_entries, receiver_of, uplink

SHIPPED = json.loads(Path(__file__).with_name("shipped.json").read_text())
PROGRAM = """
import sys
import numpy as np
import fewbit_rx
from fewbit_rx.sim.flat import complex_normal, transmit

assert fewbit_rx.__file__.startswith(sys.argv[3]), "this is not the released package"
client = fewbit_rx.Client(sys.argv[1], "k4-b2", max_request_bytes=9000)
rng = np.random.default_rng(0)
link = {"adc_bits": 2, "snr_db": 10, "modulation": "qpsk", "data_symbols": 40}
sent = transmit(rng, complex_normal(rng, 8, 32, 4), client.pilot().pilot, **link)
pinned = {"version": sys.argv[2], "snr_db": 10}
h = client.estimate(sent.y_pilot, **pinned).h
for found in (
    client.detect(sent.y_data, h, outputs="symbols,bits,llr", **pinned),
    client.receive(sent.y_pilot, sent.y_data, **pinned),
):
    print((found.bits != sent.bits).sum())
"""


@pytest.mark.parametrize("model", SHIPPED)
def test_shipped_pilots_and_versions_stand(model, server):
    for name, digest in SHIPPED[model]["pilots"].items():
        assert hashlib.sha256((ROOT / "models" / model / name).read_bytes()).hexdigest() == digest
    with Client(server.url, model) as client:
        for version in SHIPPED[model]["versions"]:
            assert client.pilot(version=version).version == receiver_of(model).version
            listed = client.models()[model]
            assert version in (listed["version"], *listed["replaces"])


def test_a_folder_of_format_1_runs_on_onnx_and_the_log_says_how_to_make_it_fast(tmp_path):
    shutil.copytree(RELEASED, tmp_path / "k4-b1")
    sent = uplink(snr_db=0, blocks=20, symbols=100)
    with local_server(models=tmp_path) as server, Client(server.url) as client:
        assert client.models()["k4-b1"]["backend"] == "onnx"
        found = client.receive(sent.y_pilot, sent.y_data, version=SHIPPED["k4-b1"]["versions"][0])
        (warning,) = (e["message"] for e in log_entries(server) if e["level"] == "warning")
    assert 0 < ber(found.bits, sent) < 0.004
    assert "ten times slower" in warning
    assert "--from FOLDER" in warning
    with pytest.raises(ModelError, match=r"cannot run on the native back end.*format 1"):
        Receiver.load(RELEASED, backend="native")


def test_the_last_releases_client_works(server, tmp_path):
    unpack(LAST_RELEASE, "service", tmp_path)
    path = f"{tmp_path / 'service'}:{sysconfig.get_path('purelib')}"
    version = SHIPPED["k4-b2"]["versions"][0]
    command = [sys.executable, "-S", "-c", PROGRAM, server.url, version, tmp_path]
    printed = subprocess.check_output(command, env={**os.environ, "PYTHONPATH": path}, text=True)
    assert printed.split() == ["0", "0"]


def test_a_folder_of_format_2_runs_on_the_kernels_as_it_did(tmp_path):
    unpack(SECOND_RELEASE, "models/k8-b2", tmp_path)
    old, new = Receiver.load("k8-b2", tmp_path / "models", backend="native"), receiver_of("k8-b2")
    sent = uplink("k8-b2", 5, "16qam", symbols=40)
    options = {"modulation": "16qam", "outputs": "llr", "version": old.version}
    found, wanted = (rx.receive(sent.y_pilot, sent.y_data, **options) for rx in (old, new))
    assert old.version != new.version
    assert np.array_equal(found.llr, wanted.llr)
