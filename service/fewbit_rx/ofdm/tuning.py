"""The OFDM loop's learned numbers, and the file that holds them."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from fewbit_rx.errors import ModelError
from fewbit_rx.phy.adc import UNIT_STEP
from fewbit_rx.runtime.manifest import checksum
from fewbit_rx.runtime.model import own_or_shipped

TUNING_FILE = "ofdm.json"
Factor = Annotated[float, Field(gt=0.05, lt=20)]


class Tuning(BaseModel):
    """For one ADC resolution. The defaults are what the theory gives, and where training starts."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    damping: float = Field(0.6, gt=0, le=1)  # of expectation propagation's steps
    caution: Factor = 1  # on the variance of the dequantizer's prior
    own_share: Factor = 1  # on what the detected symbols absorb of each sample
    channel_step: Factor = 1  # the damping of the data-aided channel estimate
    channel_own: Factor = 1  # on its Onsager term
    channel_noise: Factor = 1  # on the noise that it is smoothed against
    first_noise: Factor = 1  # on the noise that the linear round detects in
    noise: Factor = 1  # and the later ones
    llr_scale: Factor = 1
    llr_tail: float = Field(100, gt=0.5, lt=1e4)  # see `ofdm.steps.demap`


class Tunings(BaseModel):
    model_config = ConfigDict(frozen=True)

    format_version: Literal[1] = 1
    by_adc_bits: dict[int, Tuning]
    settings: dict[str, int | float]  # of `fewbit-rx train --ofdm`, with its seed
    # Bits of information in a coded bit, untrained and trained, on scenes that training never saw.
    validation: dict[int, tuple[float, float]]

    @model_validator(mode="after")
    def _covers_every_adc(self) -> Self:
        if self.by_adc_bits.keys() != UNIT_STEP.keys():
            raise ValueError("by_adc_bits must have 1, 2, 3 and 4")
        return self

    @property
    def version(self) -> str:
        return checksum(self.model_dump_json(include={"by_adc_bits"}).encode())[:12]


def tuning_file(models: Path | None) -> Path:
    return own_or_shipped(models, TUNING_FILE)


def read_tunings(path: Path) -> Tunings:
    try:
        return Tunings.model_validate_json(path.read_bytes())
    except OSError as error:
        raise ModelError(f"{path} cannot be read: {error.strerror}") from error
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"])) or "its text"
        raise ModelError(f"{path} is refused at {place}: {first['msg']}") from None
