"""Helpers that the tests share."""

import csv
import io
import json
import os
import shutil
import socket
import subprocess
import sys
import time
from dataclasses import replace
from functools import cache
from pathlib import Path

import httpx
import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from fewbit_rx import Receiver
from fewbit_rx.flat.estimator import Estimator
from fewbit_rx.flat.refinement import first_fit, refine_fit
from fewbit_rx.phy.adc import default_step, quantize
from fewbit_rx.phy.arrays import complex_normal, to_pairs
from fewbit_rx.runtime.backends.interface import Observed
from fewbit_rx.runtime.inputs.codes import Codes
from fewbit_rx.sim import troubles
from fewbit_rx.sim.flat import transmit

ROOT = Path(__file__).parent.parent
SHIPPED = tuple(f"k{users}-b{bits}" for users in (4, 8, 16) for bits in (1, 2, 3, 4))
QUICK = ("k4-b1", "k8-b2", "k16-b4")
SOME_THEN_ALL = [m if m in QUICK else pytest.param(m, marks=pytest.mark.slow) for m in SHIPPED]
RELEASED = ROOT / "tests/released/format-1/k4-b1"
NPZ = "application/x-npz"
receiver_of = cache(Receiver.load)


def uplink(
    model="k4-b1",
    snr_db=10.0,
    modulation="qpsk",
    blocks=3,
    antennas=32,
    symbols=12,
    seed=0,
    h=None,
    pilot=None,
    thresholds=None,
):
    receiver, rng = receiver_of(model), np.random.default_rng(seed)
    pilot = receiver.pilot().pilot if pilot is None else pilot
    h = complex_normal(rng, blocks, antennas, len(pilot)) if h is None else h
    link = {"adc_bits": receiver.bits, "snr_db": snr_db, "modulation": modulation}
    return transmit(rng, h, pilot, data_symbols=symbols, thresholds=thresholds, **link)


def impaired(
    model,
    snr_db,
    modulation,
    *,
    blocks=8,
    antennas=32,
    symbols=168,
    pilot=None,
    dc_dbc=None,
    cfo=0.0,
    interference_db=None,
    noise_spread_db=0,
):
    """An uplink with radio faults ahead of the ADC. Interference is over the noise."""
    sent = uplink(model, snr_db, modulation, blocks, antennas, symbols, pilot=pilot)
    rx, rng = receiver_of(model), np.random.default_rng(1)
    pilot = rx.pilot().pilot if pilot is None else pilot
    (users, length), each = pilot.shape, (blocks, antennas, 1)
    x = np.concatenate([np.broadcast_to(pilot, (blocks, users, length)), sent.symbols], axis=2)
    analog = sent.h @ (x * np.exp(2j * np.pi * np.outer(cfo, np.arange(x.shape[2]))))
    noise = complex_normal(rng, *analog.shape) * 10 ** (rng.normal(0, noise_spread_db, each) / 20)
    if interference_db is not None:
        source = complex_normal(rng, *each) @ complex_normal(rng, blocks, 1, x.shape[2])
        noise += source * 10 ** (interference_db / 20)
    analog += noise * 10 ** (-snr_db / 20)
    if dc_dbc is not None:
        analog += np.exp(2j * np.pi * rng.random(each)) * np.sqrt(users * 10 ** (dc_dbc / 10))
    codes = quantize(to_pairs(analog), rx.bits, default_step(rx.bits, users, snr_db))
    return replace(sent, y_pilot=codes[:, :, :length], y_data=codes[:, :, length:])


def troubled(model, snr_db, modulation, antennas=32, symbols=168, blocks=16, like=0, **sizes):
    """An uplink with `Troubles`. `like` is the correlation of the first two users' channels."""
    rx, rng = receiver_of(model), np.random.default_rng(0)
    h = complex_normal(rng, blocks, antennas, rx.users)
    h[..., 1] = like * h[..., 0] + (1 - like**2) ** 0.5 * h[..., 1]
    link = {"adc_bits": rx.bits, "snr_db": snr_db, "modulation": modulation}
    by = troubles.Troubles(**sizes)
    return troubles.transmit(rng, h, rx.pilot().pilot, by, data_symbols=symbols, **link)


def llr_scale(llr, bits):
    """The factor that minimises the LLRs' cross-entropy: 1 when they are calibrated."""
    scales = np.geomspace(0.25, 4, 33)
    return scales[np.argmin([np.logaddexp(0, -s * llr * (1.0 - 2 * bits)).mean() for s in scales])]


def information(llr, bits):
    return 1 - np.logaddexp(0, llr * (2.0 * bits - 1)).mean() / np.log(2)


def ber(bits, sent):
    assert bits.shape == sent.bits.shape
    return np.mean(bits != sent.bits)


def nmse_db(h, sent):
    assert h.shape == sent.h.shape
    return 10 * np.log10(np.mean(abs(h - sent.h) ** 2))


def distance(found, wanted):
    """The RMS difference, as a share of the RMS of what is wanted."""
    assert np.shape(found) == np.shape(wanted)
    return np.linalg.norm(found - wanted) / (np.linalg.norm(wanted) + 1e-9)


def rows_of(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def npz(save=np.savez, **fields):
    buffer = io.BytesIO()
    save(buffer, **fields)
    return buffer.getvalue()


def as_json(**fields):
    def plain(array):
        return (to_pairs(array) if np.iscomplexobj(array) else array).tolist()

    return json.dumps(fields, default=plain).encode()


def fields_of(reply):
    assert reply.status_code == 200, reply.text
    if reply.headers["content-type"] == NPZ:
        return dict(np.load(io.BytesIO(reply.content)))
    return {name: np.array(value) for name, value in reply.json().items()}


def assert_problem(reply, status, *words):
    assert reply.status_code == status, reply.text[:300]
    assert reply.headers["content-type"] == "application/problem+json"
    assert len(reply.content) < 2000
    assert reply.json()["status"] == status
    for word in words:
        assert word in reply.json()["detail"]


def connect(server, **options):
    return httpx.Client(base_url=server.url, trust_env=False, timeout=60, **options)


def post_once(server, path, body):
    """On a connection of its own, so that any worker may answer."""
    with connect(server, verify=False) as http:
        return http.post(path, content=body)


def raw_post(server, path, body, length=None, header="Accept: */*"):
    """An open socket on which the request has been sent."""
    connection = socket.create_connection(("127.0.0.1", server.port), timeout=60)
    head = f"POST {path} HTTP/1.1\r\nHost: test\r\n{header}\r\n"
    head += f"Content-Length: {length or len(body)}\r\n\r\n"
    connection.sendall(head.encode() + body)
    return connection


def metric(http, name, **labels):
    families = text_string_to_metric_families(http.get("/metrics").text)
    samples = (s for family in families for s in family.samples if s.name == name)
    return sum(s.value for s in samples if labels.items() <= s.labels.items())


def log_entries(server):
    lines = server.log.read_text().splitlines(keepends=True)
    return [json.loads(line) for line in lines if line.endswith("\n")]


def eventually(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)
    return value


def cli(*arguments, status=0, **options):
    command = [sys.executable, "-m", "fewbit_rx", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == status, done.stderr[-2000:]
    assert "Traceback" not in done.stderr
    return done


def system_tool(name):
    found = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin:/sbin")
    if not found:
        (pytest.fail if os.environ.get("REQUIRE_SYSTEM_TOOLS") else pytest.skip)(f"needs {name}")
    return found


def refined(rx, pilot, modulation, sent, at, rounds):
    """The fit of `receive`'s trained networks, and the symbols on it before the LLRs' scale."""
    estimator = Estimator(rx.model, *pilot)
    training, data = (Observed(Codes.of(y, at.bits), at) for y in (sent.y_pilot, sent.y_data))
    fit = refine_fit(estimator, modulation, training, data, first_fit(estimator, training), rounds)
    return fit, rx.model.backend.detector(
        "p-detnet", modulation, fit.h_detect, at, fit.h_error_var
    ).soft(data)
