"""The loop's trained constants, which `fewbit-rx train --tracking` writes for all models."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from fewbit_rx.flat.tracking.piece import Calibration
from fewbit_rx.runtime.manifest import read_description
from fewbit_rx.runtime.model import own_or_shipped

CALIBRATION_FILE = "tracking.json"
Constant = Annotated[float, Field(gt=0, lt=100)]


class StoredCalibration(BaseModel):
    model_config = ConfigDict(frozen=True)

    format_version: Literal[1] = 1
    scale: Constant
    tail: Constant
    tail_by_gain: Constant
    slip_spread: Constant
    settings: dict[str, int]  # of the command, with its seed
    # Bits of information in a bit's LLR, untrained and trained, on scenes that training never saw.
    validation: tuple[float, float]


def read_calibration(models: Path | None) -> Calibration:
    stored = read_description(
        own_or_shipped(models, CALIBRATION_FILE), StoredCalibration.model_validate
    )
    return Calibration(**stored.model_dump(include=set(Calibration._fields)))
