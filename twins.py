"""Writes the header that gives the kernels the constants of their Python twins.

A constant is defined once, beside its equation in NumPy or torch. Where a kernel says
`twin::noise::SUB_BAND`, this finds the literal `SUB_BAND` in a module `noise.py`. CMake runs it.
"""

import ast
import re
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).parent
KERNELS = ROOT / "service/fewbit_rx/kernels"
PACKAGES = [ROOT / "service/fewbit_rx" / name for name in ("phy", "flat", "ofdm", "nr", "uplink")]
PACKAGES += [ROOT / "training/fewbit_training/networks"]
REFERENCE = re.compile(r"\btwin::(\w+)::(\w+)")
ALIAS = re.compile(r"\bnamespace (\w+) = twin::(\w+);")


def assignments(path: Path) -> Iterator[tuple[str, ast.expr]]:
    """A module's own, with those of the form `A, B = 1, 2` taken apart."""
    for statement in ast.parse(path.read_bytes()).body:
        match statement:
            case ast.Assign([ast.Tuple(targets)], ast.Tuple(values)):
                yield from zip(map(ast.unparse, targets), values, strict=True)
            case ast.Assign([ast.Name(name)], value):
                yield name, value


def definition(module: str, name: str) -> str:
    """A whole number becomes an index, and any other number a float."""
    paths = (path for package in PACKAGES for path in package.rglob(f"{module}.py"))
    found = [value for path in paths for own, value in assignments(path) if own == name]
    if len(found) != 1:
        sys.exit(f"twin::{module}::{name} has {len(found)} definitions in modules of that name")
    value = ast.literal_eval(found[0])
    if isinstance(value, tuple):
        return f"constexpr std::array {name}{{{', '.join(f'{float(v)}F' for v in value)}}};"
    if isinstance(value, int):
        return f"constexpr std::ptrdiff_t {name} = {value};"
    return f"constexpr float {name} = {value}F;"


def without_aliases(path: Path) -> str:
    """A kernel's text, with `namespace x = twin::y;` written out."""
    text = path.read_text("utf-8")
    for alias, module in ALIAS.findall(text):
        text = re.sub(rf"(?<![:\w]){alias}::", f"twin::{module}::", text)
    return text


def header() -> str:
    sources = "".join(map(without_aliases, KERNELS.glob("*/*.[ch]pp")))
    definitions = defaultdict(list)
    for module, name in sorted({*REFERENCE.findall(sources)}):
        definitions[module].append(definition(module, name))
    lines = ["// Written by twins.py.", "#pragma once", "#include <array>", "#include <cstddef>"]
    for module, own in definitions.items():
        lines += [f"namespace twin::{module} {{", *own, "}"]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    out, text = Path(sys.argv[1]), header()
    if not out.exists() or out.read_text() != text:  # or everything would be compiled again
        out.parent.mkdir(parents=True, exist_ok=True)
        out.write_text(text)
