"""What `train` is given besides numbers: channels, a pilot, and networks of other models."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from torch import nn

from fewbit_rx.errors import InvalidInputError, SetupError
from fewbit_rx.phy.arrays import Array
from fewbit_rx.recordings.readers.pilots import read_pilot_file
from fewbit_rx.runtime.inputs.checks import complex_array
from fewbit_rx.runtime.inputs.matrices import MAX_PILOT_LENGTH, check_own_pilot
from fewbit_rx.runtime.manifest import MOST_USERS, WEIGHTS_FILE, checksum, read_folder, read_weights
from fewbit_training.channels import load_positions
from fewbit_training.loading import soft_networks
from fewbit_training.site import Site


def read_pilot(path: Path) -> Array:
    if not path.is_file():
        raise InvalidInputError(f"--pilot is {path}, which is not a file")
    given = complex_array("--pilot", read_pilot_file(path), "K, T")
    return check_own_pilot(given, MOST_USERS, "--pilot")


@dataclass(frozen=True)
class SharedDetectors:
    """Another model's P-DetNets and refiner. They hardly depend on its number of users."""

    bits: int
    layers: int
    networks: dict[str, nn.Module]
    provenance: dict[str, Any]  # the run that trained them, however many models passed them on

    @classmethod
    def read(cls, folder: Path) -> Self:
        manifest, files = read_folder(folder)
        if WEIGHTS_FILE not in files:
            raise SetupError(f"--detectors-from: {folder} is of format 1, which has no weights")
        networks = soft_networks(read_weights(files[WEIGHTS_FILE]), manifest.bits)
        training = {key: value for key, value in manifest.training.items() if key != "kept"}
        first = {"version": manifest.version, "training": training}
        frozen = {name: network.requires_grad_(False) for name, network in networks.items()}
        return cls(
            manifest.bits, manifest.layers["p-detnet"], frozen, training.get("detectors", first)
        )


@dataclass(frozen=True)
class Problem:
    """By default: synthetic channels, a pilot that is learned, and detectors that are trained."""

    site: Site | None = None
    pilot: Array | None = None  # complex64 [K, T]
    detectors: SharedDetectors | None = None

    @classmethod
    def read(cls, channels: Path | None, pilot: Path | None, detectors: Path | None) -> Self:
        problem = cls(detectors=SharedDetectors.read(detectors) if detectors else None)
        if channels:
            problem = replace(problem, site=Site(load_positions(channels)))
        if pilot:
            problem = replace(problem, pilot=read_pilot(pilot))
        return problem

    def check(self, users: int, bits: int, pilot_length: int) -> None:
        """Raise where the flags contradict each other."""
        if not users <= pilot_length <= MAX_PILOT_LENGTH:
            raise InvalidInputError(
                f"--pilot-length is {pilot_length}; expected {users} (one symbol a user) to "
                f"{MAX_PILOT_LENGTH}"
            )
        if self.pilot is not None and self.pilot.shape != (users, pilot_length):
            raise InvalidInputError(
                f"--pilot has {len(self.pilot)} users and {self.pilot.shape[1]} symbols, but the "
                f"flags ask for {users} and {pilot_length}"
            )
        if self.pilot is not None and np.linalg.matrix_rank(self.pilot) < users:
            raise InvalidInputError("--pilot has rows that are zero or depend on each other")
        if self.site and min(self.site.positions.shape) < users:
            raise InvalidInputError(
                f"--channels has {len(self.site.positions)} positions and {self.site.antennas} "
                f"antennas; {users} users need at least {users} of each"
            )
        if self.detectors and self.detectors.bits != bits:
            raise SetupError(
                f"--detectors-from holds a {self.detectors.bits}-bit model; this one has {bits}"
            )

    def describe(self) -> dict[str, Any]:
        """For the manifest. An array is named by the SHA-256 of its values."""
        arrays = {"channels": self.site and self.site.positions, "pilot": self.pilot}
        return {
            name: None if array is None else checksum(np.asarray(array).tobytes())
            for name, array in arrays.items()
        }
