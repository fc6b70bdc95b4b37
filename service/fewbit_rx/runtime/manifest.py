"""The manifest of a model folder, and the names of the files beside it."""

import hashlib
import io
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from fewbit_rx.errors import ModelError, quoted
from fewbit_rx.phy.arrays import Array

FORMAT_VERSION = 2
MANIFEST_FILE = "manifest.json"
WEIGHTS_FILE = "weights.npz"  # from format 2: the graphs' weights, for the native kernels
SNR_GRID_DB = (-10.0, -5.0, 0.0, 5.0, 10.0, 15.0, 20.0, 25.0, 30.0)
MOST_USERS = 32
PILOT_KINDS = ("learned", "dft")
ESTIMATORS = ("auto", "fbm-cenet", "ep")
METHODS = {
    "p-detnet": ("qpsk", "16qam", "64qam"),
    "fbm-detnet": ("qpsk", "16qam"),
    "b-detnet": ("qpsk", "16qam"),
}
EP_METHOD = "ep"  # a detector without a graph
ADDED_NAME = "^[a-z][a-z0-9-]{0,31}$"  # it goes into a file's name, and into a header
GRAPHS = (
    *(f"fbm-cenet-{kind}" for kind in PILOT_KINDS),
    *(f"{method}-{modulation}" for method in METHODS for modulation in METHODS[method]),
    "ep-estimator",
    "snr-estimator",
    "refiner",
)
REQUIRED_FILES = (*(f"{g}.onnx" for g in GRAPHS), *(f"pilot-{k}.npy" for k in PILOT_KINDS))

ErrorPowers = Annotated[
    list[Annotated[float, Field(gt=0, allow_inf_nan=False)]],
    Field(min_length=len(SNR_GRID_DB), max_length=len(SNR_GRID_DB)),
]
AddedName = Annotated[str, Field(pattern=ADDED_NAME)]
Modulation = Annotated[str, Field(pattern=f"^({'|'.join(METHODS['p-detnet'])})$")]


class BerFigure(BaseModel):
    """A bit error rate on Rayleigh channels, estimated with the learned pilot."""

    method: str
    modulation: str
    antennas: int
    snr_db: float
    ber: float
    standard_error: float


class Validation(BaseModel):
    """Figures measured through the Receiver, on draws that training never saw."""

    snr_db: list[float] = list(SNR_GRID_DB)
    nmse_db: dict[str, list[float]] = {}
    ber: list[BerFigure] = []


Stored = TypeVar("Stored")


class Manifest(BaseModel):
    model_config = ConfigDict(frozen=True)

    format_version: int = FORMAT_VERSION
    version: str
    replaces: list[str] = []  # earlier versions with the same pilots
    users: int = Field(ge=1, le=MOST_USERS)
    bits: int = Field(ge=1, le=4)
    layers: dict[str, int]
    h_error_var: dict[str, ErrorPowers]  # by pilot kind, over SNR_GRID_DB
    checksums: dict[str, str]  # SHA-256 by file name
    training: dict[str, Any]
    validation: Validation = Validation()
    # How each detector that a user has added was trained, by its name and its modulation.
    detectors: dict[AddedName, dict[Modulation, dict[str, Any]]] = {}

    @property
    def files(self) -> tuple[str, ...]:
        """Those that a folder of this format must hold, besides the manifest."""
        added = [f"{added_graph(n, m)}.onnx" for n, own in self.detectors.items() for m in own]
        return (*REQUIRED_FILES, *[WEIGHTS_FILE] * (self.format_version > 1), *added)

    @property
    def methods(self) -> dict[str, tuple[str, ...]]:
        """Every detector, with the modulations that it takes."""
        added = {name: tuple(own) for name, own in self.detectors.items()}
        return METHODS | {EP_METHOD: METHODS["p-detnet"]} | added

    def content_hash(self) -> str:
        """The version: a hash of everything that decides the model's answers."""
        decisive = [self.users, self.bits, self.h_error_var, self.checksums]
        return checksum(json.dumps(decisive, sort_keys=True).encode())[:16]

    def write(self, folder: Path) -> None:
        (folder / MANIFEST_FILE).write_text(self.model_dump_json(indent=1) + "\n")


def added_graph(method: str, modulation: str) -> str:
    return f"added-{method}-{modulation}"


def checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def read_weights(content: bytes) -> dict[str, Array]:
    """A weights file's arrays, by names such as "refiner/per_user.last.bias"."""
    with np.load(io.BytesIO(content)) as archive:
        return dict(archive)


def read_folder(folder: Path) -> tuple[Manifest, Mapping[str, bytes]]:
    """Read a model's manifest and files, all verified against each other."""
    try:
        manifest = _parse((folder / MANIFEST_FILE).read_bytes())
        contents = {name: (folder / name).read_bytes() for name in manifest.files}
        for name, content in contents.items():
            if checksum(content) != manifest.checksums.get(name):
                raise ValueError(f"{name} does not match its checksum")
    except OSError as error:
        reason = f"cannot read {Path(error.filename or '').name}: {error.strerror}"
        raise ModelError(f"model {quoted(folder.name)} is refused: {reason}") from error
    except (ValueError, RecursionError) as error:
        raise ModelError(f"model {quoted(folder.name)} is refused: {error}") from error
    return manifest, contents


def read_description(path: Path, validate: Callable[[object], Stored]) -> Stored:
    """A JSON file of trained constants. Raises ModelError, which names the file and the fault."""
    try:
        return validate(json.loads(path.read_bytes()))
    except OSError as error:
        raise ModelError(f"{path} cannot be read: {error.strerror}") from error
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"])) or "its text"
        raise ModelError(f"{path} is refused at {place}: {first['msg']}") from None
    except (ValueError, RecursionError) as error:
        raise ModelError(f"{path} is refused at its text: {error}") from None


def _parse(text: bytes) -> Manifest:
    try:
        fields = json.loads(text)
    except ValueError as error:
        raise ValueError(f"{MANIFEST_FILE} is not valid JSON: {error}") from error
    found = fields.get("format_version") if isinstance(fields, dict) else None
    if found not in range(1, FORMAT_VERSION + 1):
        advice = "; upgrade fewbit-rx" if isinstance(found, int) and found > FORMAT_VERSION else ""
        raise ValueError(
            f"its format version is {quoted(found)}; this release reads 1 to "
            f"{FORMAT_VERSION}{advice}"
        )
    try:
        manifest = Manifest.model_validate(fields)
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"]))
        raise ValueError(f"{MANIFEST_FILE} is wrong at {place}: {first['msg']}") from error
    if manifest.version != manifest.content_hash() or set(manifest.h_error_var) != {*PILOT_KINDS}:
        raise ValueError(f"{MANIFEST_FILE} does not match its own version hash")
    return manifest
