"""Running `fewbit-rx` inside the test's process, in the current folder."""

import json
from functools import cache
from pathlib import Path

import numpy as np
from typer.testing import CliRunner

from fewbit_rx.cli import build_cli

TYPES = {
    "cu8": "u1",
    "ci8": "i1",
    "ci16_le": "<i2",
    "ci16_be": ">i2",
    "cu16_le": "<u2",
    "cf32_le": "<f4",
}
application = cache(build_cli)


def run(line):
    """`line` is split at spaces, unless it is a list."""
    arguments = line.split() if isinstance(line, str) else [*map(str, line)]
    return CliRunner().invoke(application(), arguments, catch_exceptions=False)


def receive(line):
    """The result file's members, and the lines on standard error that are not the progress bar."""
    done = run(f"receive {line} --out out.npz")
    assert done.exit_code == 0, done.output
    with np.load("out.npz") as archive:
        return dict(archive), "\n".join(s for s in done.stderr.splitlines() if "━" not in s)


def as_stream(sent):
    """Its blocks end to end, as codes [times, N, 2]."""
    codes = np.concatenate([sent.y_pilot, sent.y_data], axis=2)
    return codes.swapaxes(1, 2).reshape(-1, codes.shape[1], 2)


def sigmf(name, values, datatype="cu8", captures=({"sample_start": 0},), **info):
    """Written by hand, so that it can hold what the sigmf library would refuse or add."""
    info = {"version": "1.2.0", "datatype": datatype, "num_channels": values.shape[1], **info}
    head, *parts = ({f"core:{k}": d[k] for k in d if d[k] is not None} for d in (info, *captures))
    Path(f"{name}.sigmf-meta").write_text(json.dumps({"global": head, "captures": parts}))
    values.astype(TYPES[datatype]).tofile(f"{name}.sigmf-data")
    return f"{name}.sigmf-meta"
