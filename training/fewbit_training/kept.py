"""What a new model keeps of an earlier one: its pilots, and the paper's networks."""

import io
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import onnx
from onnx import numpy_helper

from fewbit_rx.errors import ModelError
from fewbit_rx.phy.arrays import Array
from fewbit_rx.runtime.manifest import PILOT_KINDS, REQUIRED_FILES, Manifest, read_folder
from fewbit_training.export.graphs import family_of, verify
from fewbit_training.export.signatures import SIGNATURES, verification_examples
from fewbit_training.networks.b_detnet import BDetNet
from fewbit_training.networks.fbm_cenet import FbmCeNet
from fewbit_training.networks.fbm_detnet import FbmDetNet
from fewbit_training.stages.batches import tensor

PILOT_FILES = tuple(f"pilot-{kind}.npy" for kind in PILOT_KINDS)
KEPT_FILES = tuple(name for name in REQUIRED_FILES if name.startswith(("pilot-", "fbm-", "b-")))


@dataclass(frozen=True)
class Kept:
    """A model folder of any format."""

    manifest: Manifest
    files: Mapping[str, bytes]

    @classmethod
    def read(cls, folder: Path) -> Self:
        manifest, files = read_folder(folder)
        return cls(manifest, {name: files[name] for name in KEPT_FILES})

    def pilot(self, kind: str) -> Array:
        return np.asarray(np.load(io.BytesIO(self.files[f"pilot-{kind}.npy"])))

    def restore(self, name: str, network: FbmCeNet | FbmDetNet | BDetNet) -> None:
        """Give an untrained network the weights of its graph, and check that the two agree."""
        content, table = self.files[f"{name}.onnx"], network.table.initial
        constants = onnx.load_from_string(content).graph.initializer
        found = [entry for entry in constants if tuple(entry.dims) == table.shape]
        if len(found) != 1:
            raise ModelError(f"{name}.onnx was not exported by `fewbit-rx train`: it has no table")
        table.copy_(tensor(numpy_helper.to_array(found[0])))
        network.requires_grad_(False)
        sizes = (self.manifest.users, self.manifest.bits, self.pilot("learned").shape[1])
        for example in verification_examples(name, *sizes):
            inputs = [tensor(example[key]) for key in SIGNATURES[family_of(name)].inputs]
            verify(name, content, network, inputs)

    def provenance(self) -> dict[str, Any]:
        """The run that made the kept files, however many models have passed them on."""
        training = self.manifest.training
        first = {"files": KEPT_FILES, "version": self.manifest.version, "training": training}
        return dict(training.get("kept", first))

    def versions_served_by(self, checksums: Mapping[str, str]) -> list[str]:
        """This model's version and those that it replaced, if these files have its pilots."""
        same = all(checksums[name] == self.manifest.checksums[name] for name in PILOT_FILES)
        return [*self.manifest.replaces, self.manifest.version] if same else []
