"""KERNELS_UNDER_TEST names a folder with another build of one module, such as a sanitized one."""

import os
import sys
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path

import pytest

from fewbit_rx import kernels


def substitute(folder):
    (path,) = folder.glob("_*.so")
    module = path.name.partition(".")[0]
    name = f"{kernels.__name__}.{module}"
    assert name not in sys.modules
    spec = spec_from_file_location(name, path)
    sys.modules[name] = module_from_spec(spec)
    spec.loader.exec_module(sys.modules[name])
    kernels._usable = lambda: (module.removeprefix("_"),)


if folder := os.environ.get("KERNELS_UNDER_TEST"):
    substitute(Path(folder))
FASTEST, *OTHERS = kernels.instruction_sets()


@pytest.fixture(params=[FASTEST, *(pytest.param(name, marks=pytest.mark.slow) for name in OTHERS)])
def instruction_set(request):
    return request.param
