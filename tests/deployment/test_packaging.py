import os
import re
import subprocess
import sys

import yaml

from fewbit_rx.http.local import free_port
from support import ROOT, SHIPPED


def test_the_wheel_serves_from_any_folder_without_torch(tmp_path):
    def run(*command, status=0):
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=400)
        assert done.returncode == status, done.stderr
        return done.stdout + done.stderr

    pip = [sys.executable, "-m", "pip"]
    run(*pip, "wheel", "--no-deps", ROOT)
    run(sys.executable, "-m", "venv", "--without-pip", "env")
    run(*pip, "--python", "env/bin/python", "install", "--no-compile", *tmp_path.glob("*.whl"))
    (package,) = tmp_path.glob("env/lib/*/site-packages/fewbit_rx")
    assert {path.name for path in (package / "models").iterdir()} == set(SHIPPED)
    assert not (package.parent / "torch").exists()
    assert "/receive" in run("env/bin/fewbit-rx", "demo", "--blocks=2", "--model=k8-b2")
    refusal = run("env/bin/fewbit-rx", "train", "--users=2", "--bits=1", "--out=.", status=1)
    assert "pip install 'fewbit-rx[training]'" in refusal


def test_compose_and_dockerfile_refer_to_what_exists():
    dockerfile = (ROOT / "Dockerfile").read_text()
    stages = dict(re.findall(r"^FROM \S+ AS (\w+)\n(.*?)(?=^FROM|\Z)", dockerfile, re.M | re.S))
    allowed = [line[1:] for line in (ROOT / ".dockerignore").read_text().split() if line[0] == "!"]
    for sources in re.findall(r"^COPY (?!--from)(.*) \S+$", dockerfile, re.M):
        for source in sources.split():
            assert (ROOT / source).exists()
            assert source.startswith(tuple(allowed))
    assert list(stages)[-1] == "service"
    assert "HEALTHCHECK" in stages["service"]
    assert "training]" not in stages["base"] + stages["service"]

    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
    assert {name for name, s in services.items() if "profiles" in s} == {"locust", "training"}
    for service in services.values():
        if "build" in service:
            assert "USER 10001" in stages[service["build"]["target"]]
        assert all((ROOT / v.split(":")[0]).exists() for v in service.get("volumes", []))
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))


def test_the_containers_health_check(server):
    def status(port):
        command = [sys.executable, ROOT / "deploy/healthcheck.py"]
        environment = {**os.environ, "FEWBIT_PORT": str(port)}
        return subprocess.run(command, env=environment, capture_output=True).returncode

    assert (status(server.port), status(free_port())) == (0, 1)
