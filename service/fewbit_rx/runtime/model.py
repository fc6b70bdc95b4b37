"""A model in memory, and finding model folders on disk."""

import io
from pathlib import Path
from weakref import WeakValueDictionary

import numpy as np

from fewbit_rx.errors import ModelError, SetupError, UnknownModelError, quoted
from fewbit_rx.phy.arrays import Array
from fewbit_rx.runtime.manifest import GRAPHS, MANIFEST_FILE, PILOT_KINDS, SNR_GRID_DB, read_folder
from fewbit_rx.runtime.sessions import CPU_PROVIDER, Graph, check_provider

DEFAULT_MODEL = "k4-b1"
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
    return {path.name: path for path in folders if path.is_dir() and path.name[0] != "."}


def unknown_model(name: object, known: list[str]) -> UnknownModelError:
    return UnknownModelError(
        f"there is no model {quoted(name)}; the models are {', '.join(known) or 'none'}", "model"
    )


class Model:
    """One verified model folder. It never changes, and never reads the disk again."""

    def __init__(
        self, folder: Path, provider: str = CPU_PROVIDER, profile_folder: Path | None = None
    ) -> None:
        """With `profile_folder`, ONNX Runtime's profiler traces every graph into it."""
        check_provider(provider)
        self.name = folder.resolve().name if folder.name in ("", "..") else folder.name
        self.manifest, files = read_folder(folder)
        self.users, self.bits = self.manifest.users, self.manifest.bits
        self.graphs: dict[str, Graph] = {}
        self.pilots: dict[str, Array] = {}
        try:
            for kind in PILOT_KINDS:
                self.pilots[kind] = np.load(io.BytesIO(files[f"pilot-{kind}.npy"]))
                self.pilots[kind].flags.writeable = False
            for name in GRAPHS:
                file = f"{name}.onnx"
                prefix = str(profile_folder / name) if profile_folder else None
                key = (self.manifest.checksums[file], provider, prefix)
                graph = _SHARED_GRAPHS.get(key) or Graph(files[file], provider, prefix)
                self.graphs[name] = _SHARED_GRAPHS[key] = graph
        except SetupError:
            raise
        except Exception as error:  # ONNX Runtime's errors share no narrower base
            raise ModelError(f"model {quoted(self.name)} is refused: {error}") from error
        self._log_error_var = {k: np.log(v) for k, v in self.manifest.h_error_var.items()}

    def h_error_var(self, pilot_kind: str, snr_db: Array) -> Array:
        """FBM-CENet's measured error power of one entry, at each SNR."""
        log_power = np.interp(snr_db, SNR_GRID_DB, self._log_error_var[pilot_kind])
        return np.asarray(np.exp(log_power), dtype=np.float32)
