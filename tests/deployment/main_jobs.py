"""Runs the main jobs through the given `fewbit-rx` command, and checks what they print."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

COMMAND = Path(sys.argv[1]).resolve()


def run(folder, line, status=0):
    done = subprocess.run([COMMAND, *line.split()], cwd=folder, capture_output=True, text=True)
    printed = done.stdout + done.stderr
    assert done.returncode == status, printed
    assert "Traceback" not in printed, printed
    return printed


with tempfile.TemporaryDirectory() as folder:
    for name in ("", "serve", "serve-ray", "demo", "receive", "pusch", "simulate", "train"):
        assert "Usage" in run(folder, f"{name} --help")
    assert "Missing" in run(folder, "receive", status=2)
    printed = run(folder, "demo --blocks 16")
    assert float(re.findall(r"\d\.\d\de[-+]\d\d", printed)[-1]) < 0.01, printed
    printed = run(folder, "demo --pusch")
    assert (printed.count(" right "), printed.count(" not sent ")) == (4, 1), printed
    run(folder, "simulate --out a.npz --blocks 2 --snr-db 15")
    assert "(0 of 2688 bits)" in run(folder, "receive a.npz --out b.npz")
print(f"the main jobs work with {COMMAND}")
