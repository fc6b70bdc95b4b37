"""The modules of each release still import, with each public name that they defined."""

import ast
import importlib
import pkgutil
import re
import subprocess
import sys

import pytest

from releases import RELEASES, git
from support import ROOT

# The inside of the second release's OFDM loop, which the engine has replaced. No document or
# example named any of it.
REPLACED = re.compile(
    r"phy/ofdm/(delays|phases|pilots|presence|smoothing|steps)"
    r"|runtime/ofdm/(channel|layout|loop|matched|noise|outputs|spectrum)"
    r"|runtime/backends/grid|receiver.frame_work|block_errors.AnalogSpectrum"
)


def text(release, file):
    return git("show", f"{release}:{file}").decode()


def files(release, *paths):
    return git("ls-tree", "-r", "--name-only", release, *paths).decode().split()


@pytest.mark.parametrize("release", RELEASES)
def test_released_functions_and_classes_keep_their_paths(release):
    missing = []
    for file in files(release, "service", "training"):
        if file.endswith(("__main__.py", "ray_serve.py")) or REPLACED.search(file):
            continue
        if file.endswith(".py"):
            path = file.partition("/")[2].removesuffix(".py").removesuffix("/__init__")
            module, tree = (
                importlib.import_module(path.replace("/", ".")),
                ast.parse(text(release, file)),
            )
            names = (n.name for n in tree.body if isinstance(n, ast.FunctionDef | ast.ClassDef))
            missing += [f"{path}.{n}" for n in names if n[0] != "_" and not hasattr(module, n)]
    assert [name for name in missing if not REPLACED.search(name)] == []


def names_in(prose):
    found = set(re.findall(r"(?<!from )\bfewbit_(?:rx|training)(?:\.\w+)+", prose))
    for module, names in re.findall(r"from (fewbit_[\w.]+) import ([\w, ]+)", prose):
        found |= {f"{module}.{name}" for name in names.split(", ")}
    return found


@pytest.mark.parametrize("release", RELEASES)
def test_every_name_in_a_releases_docs_and_examples_is_there_and_is_stated_as_public(release):
    documents = [f for f in files(release, "README.md", "docs", "examples") if f[-4:] != ".png"]
    names = names_in("\n".join(text(release, file) for file in documents))
    stated = names_in((ROOT / "docs/python.md").read_text())
    public = {id(pkgutil.resolve_name(name)) for name in stated}
    assert len(names) > 5
    assert [name for name in names if id(pkgutil.resolve_name(name)) not in public] == []


def test_an_old_path_gives_the_very_module_and_the_client_loads_no_server():
    script = """
import sys
from fewbit_rx import Client
assert not {"fastapi", "starlette", "onnxruntime", "fewbit_rx.http"} & sys.modules.keys()
from fewbit_rx.http import npz_format
from fewbit_rx.http.settings import Settings
import fewbit_rx.formats.npz_format, fewbit_rx.serving.settings
assert npz_format is fewbit_rx.formats.npz_format
assert Settings is fewbit_rx.serving.settings.Settings
"""
    subprocess.run([sys.executable, "-c", script], check=True)
