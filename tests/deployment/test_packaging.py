import os
import platform
import re
import subprocess
import sys
import sysconfig

import pytest
import yaml

from fewbit_rx.serving.local import free_port
from support import ROOT, SHIPPED, system_tool

pytestmark = pytest.mark.slow

PIP = [sys.executable, "-m", "pip"]
SHOW_BACKEND = "from fewbit_rx import Receiver; print(Receiver.load().backend)"


def run(folder, *command, status=0, **variables):
    environment = {**os.environ, **variables}
    options = {"capture_output": True, "text": True, "timeout": 600}
    done = subprocess.run(command, cwd=folder, env=environment, **options)
    assert done.returncode == status, done.stderr
    return done.stdout + done.stderr


def test_the_wheel_serves_from_any_folder_on_its_kernels_without_torch(tmp_path):
    run(ROOT, system_tool("make"), "build/wheel")
    run(tmp_path, sys.executable, "-m", "venv", "--without-pip", "env")
    (wheel,) = ROOT.glob("build/wheel/*.whl")
    run(tmp_path, *PIP, "--python", "env/bin/python", "install", "--no-compile", wheel)
    (package,) = tmp_path.glob("env/lib/*/site-packages/fewbit_rx")
    assert {path.name for path in (package / "models").iterdir()} == {
        *SHIPPED,
        "any-adc",
        "ofdm.json",
        "tracking.json",
    }
    if platform.machine() == "x86_64":
        built = {path.name.partition(".")[0] for path in package.glob("kernels/*.so")}
        assert built == {"_cpu", "_baseline", "_avx2", "_avx512"}
    assert not (package.parent / "torch").exists()
    assert run(tmp_path, "env/bin/python", "-c", SHOW_BACKEND) == "native\n"
    assert "/receive" in run(tmp_path, "env/bin/fewbit-rx", "demo", "--blocks=2", "--model=k8-b2")
    assert "SINR" in run(tmp_path, "env/bin/fewbit-rx", "demo", "--pusch")
    train = ["env/bin/fewbit-rx", "train", "--users=2", "--bits=1", "--out=."]
    assert "pip install 'fewbit-rx[training]'" in run(tmp_path, *train, status=1)


def test_without_a_compiler_it_installs_and_says_what_that_costs(tmp_path):
    install = [*PIP, "install", "--no-deps", "--no-compile", "--target=site", ROOT]
    run(tmp_path, *install, CXX=str(tmp_path / "no-compiler"))
    # -S keeps the checkout's own editable install out of it.
    python = [sys.executable, "-S"]
    path = {"PYTHONPATH": f"site:{sysconfig.get_path('purelib')}"}
    start = "from fewbit_rx.http.app import create_app; create_app()"
    logged = run(tmp_path, *python, "-c", f"{start}; {SHOW_BACKEND}", **path)
    assert logged.startswith("onnx\n")
    assert "about ten times slower" in logged
    assert "install a C++20 compiler" in logged
    refusal = run(
        tmp_path, *python, "-m", "fewbit_rx", "serve", "--backend=native", status=1, **path
    )
    assert "the native kernels were not built" in refusal


def test_compose_is_valid_and_stops_without_cutting_requests_off(tmp_path):
    check = [sys.executable, "-m", "check_jsonschema", "--builtin-schema=vendor.compose-spec"]
    text = (ROOT / "docker-compose.yml").read_text()
    run(ROOT, *check, "docker-compose.yml")
    (tmp_path / "wrong.yml").write_text(text.replace("stop_signal", "stop_sign"))
    assert "stop_sign" in run(tmp_path, *check, "wrong.yml", status=1)
    services = yaml.safe_load(text)["services"]
    (waits,) = re.findall(
        r"worker_shutdown_timeout (\d+)s", (ROOT / "deploy/nginx.conf").read_text()
    )
    seconds = {
        name: int(services[name]["stop_grace_period"][:-1]) for name in ("nginx", "receiver")
    }
    assert seconds["nginx"] > int(waits) >= seconds["receiver"]
    assert services["nginx"]["stop_signal"] == "SIGQUIT"
    assert all(p.startswith("127.0.0.1:") for s in services.values() for p in s.get("ports", []))


def test_the_containers_health_check(server):
    def status(port):
        command = [sys.executable, ROOT / "deploy/healthcheck.py"]
        environment = {**os.environ, "FEWBIT_PORT": str(port)}
        return subprocess.run(command, env=environment, capture_output=True).returncode

    assert (status(server.port), status(free_port())) == (0, 1)
