"""Whatever the manual names, and the last release's did, can be imported."""

import pkgutil
import re

from releases import LAST_RELEASE, git
from support import ROOT


def names_in(prose):
    found = set(re.findall(r"(?<!from )\bfewbit_(?:rx|training)(?:\.\w+)+", prose))
    for module, names in re.findall(r"from (fewbit_[\w.]+) import ([\w, ]+)", prose):
        found |= {f"{module}.{name}" for name in names.split(", ")}
    return found


def test_every_name_in_the_last_releases_docs_and_examples_is_there_and_is_stated_as_public():
    text = git("grep", "-hI", "fewbit_", LAST_RELEASE, "--", "README.md", "docs", "examples")
    names, stated = names_in(text.decode()), names_in((ROOT / "docs/python.md").read_text())
    assert len(names) > 30
    for name in names | stated:
        pkgutil.resolve_name(name)
        assert {name, name.rpartition(".")[0]} & stated, name
