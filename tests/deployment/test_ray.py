import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from support import ROOT, system_tool

pytestmark = pytest.mark.slow


def loopback_only():
    """A command prefix for new network and process namespaces; every process ends with them."""
    unshare = [system_tool("unshare"), "--net", "--pid", "--fork", "--kill-child", "--mount-proc"]
    script = ["sh", "-c", f'{system_tool("ip")} link set lo up && "$@"', "sh"]
    for prefix in ([*unshare, *script], [*unshare, "--map-root-user", *script]):
        if subprocess.run([*prefix, "true"], capture_output=True).returncode == 0:
            return prefix
    return pytest.skip("Ray looks for outside addresses, and no network namespace can be made here")


def test_two_nodes_scale_push_back_and_survive_a_killed_replica():
    command = [*loopback_only(), sys.executable, Path(__file__).with_name("ray_scenario.py")]
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    # pytest's own temporary paths are too long for Ray's sockets.
    with tempfile.TemporaryDirectory() as folder:
        environment |= {"PYTHONPATH": str(ROOT / "tests"), "RAY_TMPDIR": folder}
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr[-4000:]
    assert json.loads(done.stdout.splitlines()[-1]) == {
        "equal": True,
        "replicas_at_first": 1,
        "refusal": 400,
        "request_ids": ["abc"],
        "backends": ["native", "native"],
        "ofdm": True,
        "pusch": True,
        "statuses_under_load": [[200, None], [503, "1"]],
        "nodes_with_a_replica": 2,
        "equal_after_kill": True,
        "replaced": True,
        "second_port_refused": True,
        "port_freed": True,
        "serves_on_a_new_port": True,
        "exit_status": 0,
    }
