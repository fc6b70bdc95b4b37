"""The models of one folder, kept in step with the disk."""

import contextlib
import logging
import os
import threading
from pathlib import Path

from fewbit_rx.errors import FewbitError, ModelError, SetupError, UnknownModelError
from fewbit_rx.files import atomic_folder
from fewbit_rx.flat.receiver import Receiver
from fewbit_rx.ofdm.tuning import tuning_file
from fewbit_rx.runtime.manifest import read_folder
from fewbit_rx.runtime.model import DEFAULT_MODEL, Model, any_adc_folder, find_models, unknown_model
from fewbit_rx.runtime.sessions import CPU_PROVIDER
from fewbit_rx.uplink.receiver import OfdmReceiver

# A folder that is being replaced is absent for a moment.
LOOKS_BEFORE_UNLOADING = 5
log = logging.getLogger("fewbit_rx")


class Registry:
    """A changed folder is loaded beside the old model, which it replaces only if it is sound."""

    def __init__(
        self,
        root: Path | None,
        default: str | None,
        provider: str,
        spares: Path | None = None,
        backend: str | None = None,
    ) -> None:
        """`spares` keeps each last good model for a worker that starts while its folder is bad."""
        self._root, self._provider, self._spares = root, provider, spares
        self._backend = backend
        self.receivers: dict[str, Receiver] = {}
        self.refused: dict[str, str] = {}  # the reason, by name
        self._stamps: dict[str, object] = {}
        self._absences: dict[str, int] = {}
        self._lock = threading.Lock()
        self._update(find_models(root))
        if not self.receivers:
            reasons = "; ".join(self.refused.values()) or "it holds no model folder"
            raise SetupError(f"no model can be served from {root or 'the package'}: {reasons}")
        self.wideband = OfdmReceiver.load(root, backend=backend)
        self._wideband_stamp = _file_stamp(tuning_file(root))
        # Settled once: a default that moved to another model would change results in silence.
        only = next(iter(self.receivers)) if len(self._stamps) == 1 else DEFAULT_MODEL
        self.default = default or only
        if default and default not in self.receivers:
            raise SetupError(f"the default model is wrong: {self._unknown(default)}")

    def get(self, name: str | None) -> Receiver:
        name = self.default if name is None else name
        if receiver := self.receivers.get(name):
            return receiver
        raise self._unknown(name)

    def refresh(self) -> None:
        with self._lock:
            try:
                self._update(find_models(self._root))
                if (stamp := _file_stamp(tuning_file(self._root))) != self._wideband_stamp:
                    self._wideband_stamp = stamp
                    self.wideband = OfdmReceiver.load(self._root, backend=self._backend)
            except (SetupError, ModelError) as error:
                log.error("models are kept as they are: %s", error)

    def _unknown(self, name: str) -> FewbitError:
        if reason := self.refused.get(name):
            return UnknownModelError(reason, "model")
        return unknown_model(name, list(self.receivers))

    def _update(self, folders: dict[str, Path]) -> None:
        # Requests read these without a lock, so they are replaced and never changed.
        receivers, refused = dict(self.receivers), dict(self.refused)
        self._absences = {n: self._absences.get(n, 0) + 1 for n in self._stamps if n not in folders}
        for name, looks in self._absences.items():
            if looks >= LOOKS_BEFORE_UNLOADING:
                del self._stamps[name]
                receivers.pop(name, None)
                refused.pop(name, None)
                log.info("model unloaded", extra={"fields": {"model": name}})
        parents = {folder.parent for folder in folders.values()}
        shared = {parent: _stamp(any_adc_folder(parent)) for parent in parents}
        for name, folder in folders.items():
            stamp = (_stamp(folder), shared[folder.parent])
            if self._stamps.get(name) == stamp:
                continue
            self._stamps[name] = stamp
            try:
                receivers[name] = self._load(name, folder)
                refused.pop(name, None)
                self._keep_spare(name, folder)
            except ModelError as error:
                refused[name] = str(error)
                log.error("%s", error, extra={"fields": {"model": name}})
                if self._spares and name not in receivers:
                    with contextlib.suppress(ModelError):
                        receivers[name] = self._load(name, self._spares / name)
        self.receivers, self.refused = receivers, refused

    def _load(self, name: str, folder: Path) -> Receiver:
        receiver = Receiver(Model(folder, self._provider, backend=self._backend))
        fields: dict[str, object] = {
            "model": name,
            "version": receiver.version,
            "backend": receiver.backend,
        }
        fields |= {"instruction_set": receiver.instruction_set}
        log.info("model loaded", extra={"fields": fields})
        if receiver.model.slow_reason and self._provider == CPU_PROVIDER:
            log.warning(
                "this model runs on ONNX Runtime, about ten times slower than on the native "
                "kernels: %s",
                receiver.model.slow_reason,
                extra={"fields": {"model": name}},
            )
        return receiver

    def _keep_spare(self, name: str, folder: Path) -> None:
        if self._spares is None:
            return
        # Another worker may be writing the same copy, or the folder may have changed again.
        with contextlib.suppress(OSError, ModelError), atomic_folder(self._spares / name) as copy:
            manifest, files = read_folder(folder)
            manifest.write(copy)
            for file, content in files.items():
                (copy / file).write_bytes(content)


def _stamp(folder: Path) -> object:
    """Something that changes whenever a file in the folder does."""
    try:
        with os.scandir(folder) as entries:
            return {entry.name: _file_stamp(entry) for entry in entries}
    except OSError as error:
        return error.errno


def _file_stamp(path: Path | os.DirEntry[str]) -> object:
    try:
        status = path.stat()
    except OSError as error:
        return error.errno
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
