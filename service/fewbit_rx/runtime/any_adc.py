"""The networks for any ADC. They depend on neither users nor bits, so all models share them."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Literal
from weakref import WeakValueDictionary

from pydantic import BaseModel, ConfigDict, ValidationError

from fewbit_rx.errors import ModelError
from fewbit_rx.phy.arrays import Array
from fewbit_rx.runtime.manifest import METHODS, WEIGHTS_FILE, checksum, read_weights

FOLDER = "any-adc"
INDEX_FILE = "networks.json"
GRAPHS = (*(f"p-detnet-{modulation}" for modulation in METHODS["p-detnet"]), "refiner")
FILES = (*(f"{graph}.onnx" for graph in GRAPHS), WEIGHTS_FILE)


class Index(BaseModel):
    model_config = ConfigDict(frozen=True)

    format_version: Literal[1] = 1
    checksums: dict[str, str]  # SHA-256 by file name
    training: dict[str, Any]  # the seed and settings of `fewbit-rx train --any-adc`

    @property
    def version(self) -> str:
        return checksum(json.dumps(self.checksums, sort_keys=True).encode())[:16]


@dataclass(frozen=True, eq=False)
class AnyAdcNetworks:
    index: Index
    files: Mapping[str, bytes]

    @cached_property
    def weights(self) -> dict[str, Array]:
        return read_weights(self.files[WEIGHTS_FILE])


_IN_MEMORY: WeakValueDictionary[str, AnyAdcNetworks] = WeakValueDictionary()


def read_networks(folder: Path) -> AnyAdcNetworks:
    """Read and verify the folder. Models that find the same networks get the same object."""
    try:
        index = Index.model_validate_json((folder / INDEX_FILE).read_bytes())
        files = {name: (folder / name).read_bytes() for name in FILES}
    except OSError as error:
        name = Path(error.filename or "").name
        raise ModelError(f"{FOLDER} is refused: cannot read {name}: {error.strerror}") from error
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"])) or "its text"
        reason = f"{INDEX_FILE} is wrong at {place}: {first['msg']}"
        raise ModelError(f"{FOLDER} is refused: {reason}") from None
    for name, content in files.items():
        if checksum(content) != index.checksums.get(name):
            raise ModelError(f"{FOLDER} is refused: {name} does not match its checksum")
    return _IN_MEMORY.setdefault(index.version, AnyAdcNetworks(index, files))
