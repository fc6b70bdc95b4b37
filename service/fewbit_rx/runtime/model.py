"""A model in memory, and finding model folders on disk."""

import io
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from weakref import WeakValueDictionary

import numpy as np

from fewbit_rx import kernels
from fewbit_rx.errors import ModelError, SetupError, UnknownModelError, quoted
from fewbit_rx.phy.adc import UNIT_STEP
from fewbit_rx.phy.arrays import Array
from fewbit_rx.runtime import any_adc
from fewbit_rx.runtime.backends.choice import NO_WEIGHTS, check_backend, obstacle
from fewbit_rx.runtime.backends.interface import Backend
from fewbit_rx.runtime.backends.native import NativeBackend
from fewbit_rx.runtime.backends.onnx import OnnxBackend
from fewbit_rx.runtime.manifest import (
    MANIFEST_FILE,
    MOST_USERS,
    PILOT_KINDS,
    SNR_GRID_DB,
    WEIGHTS_FILE,
    added_graph,
    checksum,
    read_folder,
    read_weights,
)
from fewbit_rx.runtime.sessions import CPU_PROVIDER, Graph, check_provider

DEFAULT_MODEL = "k4-b1"
MODEL_NAME = re.compile(r"k([0-9]{1,3})-b([0-9]{1,2})")
# A session costs 5 kB a node, and the largest graphs are the same in every model.
_SHARED_GRAPHS: WeakValueDictionary[object, Graph] = WeakValueDictionary()


def shipped_models() -> Path:
    """The models inside the wheel, or those of the checkout in an editable install."""
    package = Path(__file__).resolve().parent.parent
    inside = package / "models"
    return inside if inside.is_dir() else package.parent.parent / "models"


def find_models(root: Path | None = None) -> dict[str, Path]:
    """Model folders by name. `root` holds model folders, or is one; hidden ones are skipped."""
    root = shipped_models() if root is None else root
    if (root / MANIFEST_FILE).exists():
        return {root.resolve().name: root}
    try:
        folders = sorted(root.iterdir())
    except OSError as error:
        raise SetupError(f"cannot list the models in {root}: {error.strerror}") from error
    folders = [path for path in folders if path.name[0] != "." and path.name != any_adc.FOLDER]
    return {path.name: path for path in folders if path.is_dir()}


def own_or_shipped(models: Path | None, name: str) -> Path:
    """The file or folder of that name among a user's models, if it is there, or else ours."""
    own = models / name if models else None
    return own if own and own.exists() else shipped_models() / name


def any_adc_folder(models: Path | None) -> Path:
    return own_or_shipped(models, any_adc.FOLDER)


def unknown_model(name: object, known: list[str]) -> UnknownModelError:
    listed = f"the models are {', '.join(known) or 'none'}"
    return UnknownModelError(
        f"there is no model {quoted(name)}; {listed}{_advice(str(name), known)}", "model"
    )


def _advice(name: str, known: list[str]) -> str:
    """For a name such as k6-b2: the smallest model that has room for its users, and the command."""
    if not (wanted := MODEL_NAME.fullmatch(name)):
        return ""
    users, bits = map(int, wanted.groups())
    if not (1 <= users <= MOST_USERS and bits in UNIT_STEP):
        return f". A model has 1 to {MOST_USERS} users and 1 to {max(UNIT_STEP)} bits"
    sizes = [tuple(map(int, found.groups())) for found in map(MODEL_NAME.fullmatch, known) if found]
    command = f"`fewbit-rx train --users {users} --bits {bits} --out DIR`"
    if not (roomy := [size for size, depth in sizes if depth == bits and size >= users]):
        return f". Train it with {command}, and serve it with --models DIR"
    return (
        f". The nearest that would do is k{min(roomy)}-b{bits}: send the first {users} rows of its "
        f"pilot, and give them as `pilot`. Or train your own with {command}"
    )


class Graphs(Mapping[str, Graph]):
    """A model's graphs by name. Each gets its session when it is first asked for."""

    def __init__(
        self, files: Mapping[str, bytes], provider: str, profile_folder: Path | None
    ) -> None:
        self._files, self._provider, self._profile_folder = files, provider, profile_folder
        self._names = [name.removesuffix(".onnx") for name in files if name.endswith(".onnx")]
        self._open: dict[str, Graph] = {}

    def __getitem__(self, name: str) -> Graph:
        if name not in self._open:
            content = self._files[f"{name}.onnx"]
            prefix = str(self._profile_folder / name) if self._profile_folder else None
            key = (checksum(content), self._provider, prefix)
            graph = _SHARED_GRAPHS.get(key) or Graph(content, self._provider, prefix)
            self._open[name] = _SHARED_GRAPHS[key] = graph
        return self._open[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


class Model:
    """One verified model folder. It never changes, and never reads the disk again."""

    def __init__(
        self,
        folder: Path,
        provider: str = CPU_PROVIDER,
        profile_folder: Path | None = None,
        *,
        backend: str | None = None,
        instruction_set: str | None = None,
    ) -> None:
        """With `profile_folder`, ONNX Runtime runs every graph, and traces it into that folder.

        backend is auto, native or onnx. The kernels' instruction set is by default the fastest.
        """
        check_provider(provider)
        backend = check_backend("onnx" if profile_folder else backend, provider)
        self.name = folder.resolve().name if folder.name in ("", "..") else folder.name
        self.folder, self.asked_backend = folder.absolute(), backend
        self.manifest, files = read_folder(folder)
        self.users, self.bits = self.manifest.users, self.manifest.bits
        self.methods = self.manifest.methods
        self.graphs: Mapping[str, Graph] = Graphs(files, provider, profile_folder)
        self.any_adc = any_adc.read_networks(any_adc_folder(self.folder.parent))
        self.any_adc_graphs: Mapping[str, Graph] = Graphs(self.any_adc.files, provider, None)
        self.pilots: dict[str, Array] = {}
        # Why the kernels do not run it, unless that was asked for.
        self.slow_reason = obstacle(provider) if backend == "auto" else None
        if backend != "onnx" and WEIGHTS_FILE not in files:
            self.slow_reason = self.slow_reason or NO_WEIGHTS
        if backend == "native" and self.slow_reason:
            raise ModelError(
                f"model {quoted(self.name)} cannot run on the native back end: {self.slow_reason}"
            )
        try:
            for kind in PILOT_KINDS:
                self.pilots[kind] = np.load(io.BytesIO(files[f"pilot-{kind}.npy"]))
                self.pilots[kind].flags.writeable = False
            if backend == "onnx" or self.slow_reason:
                self.backend: Backend = OnnxBackend(dict(self.graphs), self.any_adc_graphs)
            else:
                self.backend = NativeBackend(
                    kernels.load(instruction_set),
                    read_weights(files[WEIGHTS_FILE]),
                    self.bits,
                    self.pilots,
                    OnnxBackend(self.graphs, self.any_adc_graphs),
                    self.any_adc.weights,
                )
            for method, modulations in self.manifest.detectors.items():
                for modulation in modulations:  # a bad graph shows now, and not in a call
                    _ = self.graphs[added_graph(method, modulation)]
        except SetupError:
            raise
        except Exception as error:  # ONNX Runtime's errors share no narrower base
            raise ModelError(f"model {quoted(self.name)} is refused: {error}") from error
        self._log_error_var = {k: np.log(v) for k, v in self.manifest.h_error_var.items()}

    def h_error_var(self, pilot_kind: str, snr_db: Array) -> Array:
        """FBM-CENet's measured error power of one entry, at each SNR."""
        log_power = np.interp(snr_db, SNR_GRID_DB, self._log_error_var[pilot_kind])
        return np.asarray(np.exp(log_power), dtype=np.float32)
