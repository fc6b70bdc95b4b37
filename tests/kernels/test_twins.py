"""The header that gives the kernels their twins' constants."""

import importlib
import re
import runpy

import pytest

from support import ROOT

TWINS = runpy.run_path(str(ROOT / "twins.py"))


def test_each_constant_has_the_value_that_python_gives_it():
    found = re.findall(r"namespace twin::(\w+) {\n(.*?)\n}\n", TWINS["header"](), re.S)
    assert found
    for module, lines in found:
        paths = [path for each in TWINS["PACKAGES"] for path in each.rglob(f"{module}.py")]
        names = [".".join(path.relative_to(ROOT).with_suffix("").parts[1:]) for path in paths]
        own = {k: v for name in names for k, v in vars(importlib.import_module(name)).items()}
        for name, text in re.findall(r"(\w+)(?: = |{)(.+?)}?;", lines):
            values = tuple(float(each.rstrip("F")) for each in text.split(","))
            assert own[name] in (values, values[0]), name


def test_a_constant_without_a_definition_stops_the_build():
    with pytest.raises(SystemExit, match="twin::noise::NOTHING has 0 definitions"):
        TWINS["definition"]("noise", "NOTHING")
