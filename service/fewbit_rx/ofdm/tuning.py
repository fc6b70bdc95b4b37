"""The engine's trained constants, and the file that holds them."""

from pathlib import Path
from typing import Annotated, Any, Final, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from fewbit_rx.phy.adc import UNIT_STEP
from fewbit_rx.runtime.manifest import checksum, read_description
from fewbit_rx.runtime.model import own_or_shipped

TUNING_FILE = "ofdm.json"
VERSION_DIGITS = 12
Factor = Annotated[float, Field(gt=0.001, lt=100)]
FULL: Final = "full"  # stands for the bits of full resolution
Resolution = int | Literal["full"]
# The constants of format 1, with today's names.
FORMAT_1_NAMES = {
    "damping": "damping",
    "caution": "prior_variance",
    "own_share": "symbol_onsager",
    "channel_step": "channel_step",
    "channel_own": "channel_onsager",
    "channel_noise": "smoothing",
    "first_noise": "first_noise",
    "noise": "later_noise",
    "llr_scale": "llr_scale",
    "llr_tail": "llr_tail",
}


class Tuning(BaseModel):
    """For one ADC resolution. A factor of 1 is what the equation in algorithms.md gives."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    damping: float = Field(0.9, gt=0, le=1)  # of expectation propagation, eq. 12
    prior_variance: Factor = 1  # on the variance of the dequantizer's prior, eq. 7
    symbol_onsager: Factor = 1  # on the share of a sample that the soft symbols absorb, eq. 8
    channel_step: Factor = 1  # the step size of eq. 20
    channel_onsager: Factor = 1  # on its Onsager term
    channel_damping: Factor = 0.5  # how far unsure symbols shorten that step
    smoothing: Factor = 1  # on the noise that the channel is smoothed against, eq. 21
    first_noise: Factor = 1  # the least factor on the linear receiver's equalised noise, eq. 14
    later_noise: Factor = 1  # and that of the later rounds
    distortion_colour: Factor = 0.2  # the distortion's correlation between antennas, eq. 26
    llr_scale: Factor = 1  # eq. 13, as is the next
    llr_tail: float = Field(100, gt=0.01, lt=1e6)


class DecoderTuning(Tuning):
    """The same with the decoders in the loop, where the symbols are surer."""

    decoder_trust: Factor = 1  # on the decoder's extrinsic LLRs, eq. 34
    pooling: float = Field(0.5, gt=0, le=1)  # the layer's share in an element's variance, eq. 36


class Tunings(BaseModel):
    model_config = ConfigDict(frozen=True)

    format_version: Literal[1, 2] = 2
    by_adc_bits: dict[int, Tuning]
    full_resolution: Tuning
    with_decoder: dict[Resolution, DecoderTuning] = {}  # where one is missing, the above serve
    settings: dict[str, int | float]  # of `fewbit-rx train --ofdm`, with its seed
    # Bits of information in a coded bit, untrained and trained, on scenes that training never saw.
    validation: dict[Resolution, tuple[float, float]]
    # The share of such scenes' transport blocks that decode, before and after `with_decoder`.
    decoder_validation: dict[Resolution, tuple[float, float]] = {}
    replaces: tuple[str, ...] = ()  # earlier versions, whose callers this one serves too

    @model_validator(mode="after")
    def _covers_every_adc(self) -> Self:
        if self.by_adc_bits.keys() != UNIT_STEP.keys():
            raise ValueError("by_adc_bits must have 1, 2, 3 and 4")
        return self

    @property
    def version(self) -> str:
        constants = self.model_dump_json(include={"by_adc_bits", "full_resolution", "with_decoder"})
        return checksum(constants.encode())[:VERSION_DIGITS]

    def of(self, adc_bits: int | None) -> Tuning:
        """An ADC finer than those that were trained for is taken as one of full resolution."""
        return self.by_adc_bits.get(adc_bits or 0, self.full_resolution)

    def for_decoder(self, adc_bits: int | None) -> DecoderTuning:
        trained = self.with_decoder.get(adc_bits if adc_bits and adc_bits in UNIT_STEP else FULL)
        return trained or DecoderTuning(**self.of(adc_bits).model_dump())


def tuning_file(models: Path | None) -> Path:
    return own_or_shipped(models, TUNING_FILE)


def read_tunings(path: Path) -> Tunings:
    def validate(stored: object) -> Tunings:
        if isinstance(stored, dict) and stored.get("format_version", 1) == 1:
            return _from_format_1(stored)
        return Tunings.model_validate(stored)

    return read_description(path, validate)


class _Format1(BaseModel):
    by_adc_bits: dict[int, dict[str, float]]


def _from_format_1(stored: dict[str, Any]) -> Tunings:
    """Its constants keep their roles, and the finest ADC's serve full resolution too."""
    by_adc_bits = {
        bits: {FORMAT_1_NAMES.get(name, name): value for name, value in constants.items()}
        for bits, constants in _Format1.model_validate(stored).by_adc_bits.items()
    }
    finest = by_adc_bits.get(max(UNIT_STEP), {})
    return Tunings.model_validate(stored | {"by_adc_bits": by_adc_bits, "full_resolution": finest})
