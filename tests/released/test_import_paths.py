"""Every module of each release still imports, with each public name that it defined."""

import ast
import importlib
import subprocess
import sys

import pytest

from support import ROOT

# The inside of the second release's OFDM loop. No document or example named it.
REPLACED = ("service/fewbit_rx/runtime/ofdm/layout.py",)


def git(*arguments):
    done = subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, text=True)
    return done.stdout if done.returncode == 0 else pytest.skip("needs the repository's history")


@pytest.mark.parametrize("release", ["83820db", "3f3b2ed"])
def test_released_functions_and_classes_keep_their_paths(release):
    missing = []
    for file in git("ls-tree", "-r", "--name-only", release, "service", "training").split():
        if file.endswith(".py") and not file.endswith(("__main__.py", "ray_serve.py", *REPLACED)):
            path = file.partition("/")[2].removesuffix(".py").removesuffix("/__init__")
            module = importlib.import_module(path.replace("/", "."))
            tree = ast.parse(git("show", f"{release}:{file}"))
            names = (n.name for n in tree.body if isinstance(n, ast.FunctionDef | ast.ClassDef))
            missing += [f"{path}.{n}" for n in names if n[0] != "_" and not hasattr(module, n)]
    assert missing == []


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
