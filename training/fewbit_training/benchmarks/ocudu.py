"""OCUDU's PUSCH receiver as a peer: our driver, linked to the reader's own build of it."""

import re
import subprocess
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fewbit_rx.errors import FewbitError
from fewbit_rx.nr.carrier import Carrier
from fewbit_rx.nr.coding.codeword import Codeword
from fewbit_rx.nr.mcs import RATE_UNIT
from fewbit_rx.nr.rules import read_grant
from fewbit_rx.phy.arrays import Array

DRIVER = Path(__file__).with_name("ocudu_driver.cpp")
INCLUDES = ("include", "external", "external/fmt/include")
RELEASE_FLAGS = ("-std=gnu++17", "-O3", "-march=native", "-DNDEBUG", "-fno-rtti")  # OCUDU's own


class Settings(NamedTuple):
    """By default, those of its base station."""

    iterations: int = 6
    mmse: bool = False
    interpolates: bool = False  # over time; otherwise it averages the DMRS symbols


class Outcome(NamedTuple):
    seconds: float  # in its PUSCH processor, without the pipe and the copy into its grid
    blocks: list[bytes | None]


def build_driver(build: Path, out: Path) -> Path:
    """`build` is the folder in which CMake has built OCUDU's static libraries."""
    cache, libraries = build / "CMakeCache.txt", sorted(build.resolve().rglob("*.a"))
    if not (cache.is_file() and libraries):
        raise FewbitError(f"{build} is not a folder in which CMake has built OCUDU")
    (source,) = re.findall(r"^CMAKE_HOME_DIRECTORY:\w+=(.*)", cache.read_text(), re.MULTILINE)
    includes = [f"-isystem{Path(source, folder)}" for folder in INCLUDES]
    linked = ["-Wl,--start-group", *map(str, libraries), "-Wl,--end-group", "-lfftw3f", "-pthread"]
    driver = out / DRIVER.stem
    command = ["c++", *RELEASE_FLAGS, *includes, str(DRIVER), *linked, "-o", str(driver)]
    if (done := subprocess.run(command, capture_output=True, text=True, check=False)).returncode:
        raise FewbitError(f"the driver does not build with {build}: {done.stderr}")
    return driver


class Ocudu:
    """A running driver. A grant's place in its slot is its HARQ process."""

    def __init__(self, process: "subprocess.Popen[bytes]") -> None:
        assert process.stdin
        assert process.stdout
        self._requests, self._replies = process.stdin, process.stdout

    def decode(self, carrier: Carrier, grants: Sequence[Mapping[str, Any]], grid: Array) -> Outcome:
        numbers = [carrier.slot_number, carrier.cell_id, len(grants)]
        for stated in grants:
            grant = read_grant(stated, carrier)
            parts, (order, rate) = Codeword(grant).segmentation, grant.scheme
            assert parts
            assert rate
            numbers += [grant.rnti, grant.first_prb, grant.prbs, grant.layers, order]
            numbers += [int(RATE_UNIT * rate), parts.size, parts.base_graph, grant.rv]
            numbers.append(sum(1 << symbol for symbol in grant.dmrs_symbol_numbers))
        self._requests.write(np.array(numbers, np.uint32).tobytes() + grid.astype("c8").tobytes())
        self._requests.flush()
        if not (reply := self._replies.readline().decode().split()):
            raise FewbitError("OCUDU has stopped, without a reply")
        return Outcome(float(reply[0]), [None if b == "-" else bytes.fromhex(b) for b in reply[1:]])


@contextmanager
def running(driver: Path, prbs: int, antennas: int, settings: Settings) -> Iterator[Ocudu]:
    command = [str(driver), *(str(int(each)) for each in (prbs, antennas, *settings))]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        yield Ocudu(process)
