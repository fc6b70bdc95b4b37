"""KERNELS_UNDER_TEST names a folder with another build of the modules, such as a sanitized one."""

import os
import sys
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path

import pytest

from fewbit_rx import kernels


def substitute(folder, module):
    name = f"{kernels.__name__}.{module}"
    assert name not in sys.modules
    (path,) = folder.glob(f"{module}.*so")
    spec = spec_from_file_location(name, path)
    sys.modules[name] = module_from_spec(spec)
    spec.loader.exec_module(sys.modules[name])
    return sys.modules[name]


if folder := os.environ.get("KERNELS_UNDER_TEST"):
    names = substitute(Path(folder), "_baseline").wider_sets()
    for name in names + ["sixteen_lanes"] * any(Path(folder).glob("_sixteen_lanes.*so")):
        substitute(Path(folder), f"_{name}")
        kernels._usable()[name] = f"_{name}"


@pytest.fixture(params=kernels.instruction_sets())
def instruction_set(request):
    return request.param
