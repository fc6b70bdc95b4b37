"""The fields of each request. Pydantic checks names and scalars; arrays pass through to NumPy."""

import dataclasses
import difflib
from collections.abc import Iterable, Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    WithJsonSchema,
    create_model,
)

from fewbit_rx.errors import InvalidInputError, quoted
from fewbit_rx.flat.receiver import IMPAIRMENTS
from fewbit_rx.nr.carrier import Carrier
from fewbit_rx.nr.grant import Grant
from fewbit_rx.nr.pusch import Pusch
from fewbit_rx.nr.schedule import Placement
from fewbit_rx.phy.adc import WIDEBAND_STEP
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.runtime.inputs.packed import ALL_ENCODINGS, WIDEBAND_ENCODINGS
from fewbit_rx.runtime.manifest import ESTIMATORS, PILOT_KINDS
from fewbit_rx.runtime.outputs import MAX_ROUNDS, OFDM_OUTPUTS, UPLINK_OUTPUTS

ARRAY_FIELDS = {"y", "h", "y_pilot", "y_data", "pilot", "data_mask", "thresholds", "soft_buffers"}
ARRAY_FIELDS |= {"grid", "exponents"}
PER_BLOCK_FIELDS = {"snr_db", "step", "h_error_var", "carrier_offset"}


def nested(axes: int, item: str = "number") -> dict[str, Any]:
    """The JSON schema of an array with so many axes."""
    return {"type": "array", "items": nested(axes - 1, item)} if axes else {"type": item}


def _one_or_batch(axes: int) -> WithJsonSchema:
    return WithJsonSchema({"anyOf": [nested(axes), nested(axes - 1)]})


def _number_from_text(value: Any) -> Any:
    return float(value) if isinstance(value, str) else value


def _numbers_from_text(value: Any) -> Any:
    """A query string gives a list with commas."""
    return list(map(float, value.strip("[] ").split(","))) if isinstance(value, str) else value


def _joined(value: Any) -> Any:
    listed = isinstance(value, list) and all(isinstance(entry, str) for entry in value)
    return ",".join(value) if listed else value


def _option(default: str, options: Iterable[str], description: str) -> Any:
    return Field(default, description=description, json_schema_extra={"enum": list(options)})


Codes = Annotated[
    Any,
    WithJsonSchema({"anyOf": [nested(4), nested(3), nested(2)]}),
    Field(description="ADC codes [B, N, T, 2], I then Q; or packed bytes [B, N, ⌈2Tw/8⌉]."),
]
PerBlock = Annotated[Any, BeforeValidator(_number_from_text), _one_or_batch(1)]
Thresholds = Annotated[
    Any,
    BeforeValidator(_numbers_from_text),
    WithJsonSchema({"anyOf": [nested(1), nested(3)]}),
    Field(
        description="The ADC's 2^b - 1 ascending thresholds, in place of step: one list, or "
        "[N, 2, 2^b - 1] for each antenna's I and Q. ±1e30 is a comparator that is not there."
    ),
]
PilotChoice = Annotated[
    Any,
    WithJsonSchema({"anyOf": [{"type": "string", "enum": list(PILOT_KINDS)}, nested(3)]}),
    Field(description="The pilot that was sent: its name, or your own as complex [K, T, 2]."),
]


class ModelRequest(BaseModel):
    model_config = ConfigDict(extra="forbid")

    model: str | None = Field(None, description="A name from /models.")
    version: str | None = Field(None, description="Answer 409 unless this version is loaded.")


class PilotRequest(ModelRequest):
    pilot: str = _option("learned", PILOT_KINDS, "Which pilot.")


class SamplesRequest(ModelRequest):
    snr_db: PerBlock = Field(
        None, description="One user's SNR at one antenna: a number, or [B]. Measured by default."
    )
    encoding: str = _option("offset", ALL_ENCODINGS, "How the ADC codes are written.")
    step: PerBlock = Field(None, description="The ADC step; measured by default.")
    thresholds: Thresholds = None
    impairments: str = _option(
        "auto", IMPAIRMENTS, "auto tracks the blocks that do not hold still."
    )
    carrier_offset: PerBlock = Field(None, description="A known one, in cycles a symbol.")
    times: int | None = Field(None, ge=1, description="T, where a packed row ends within a byte.")


class EstimateRequest(SamplesRequest):
    y: Codes
    pilot: PilotChoice = "learned"
    method: str = _option(
        "auto", ESTIMATORS, "auto runs FBM-CENet where it was trained for the call, and else EP."
    )


class SymbolsRequest(SamplesRequest):
    modulation: str = _option("qpsk", CONSTELLATIONS, "The users' constellation.")
    outputs: Annotated[str, BeforeValidator(_joined)] = Field(
        "symbols,bits",
        description="Comma-separated, of symbols, bits, llr, packed_bits, llr8, sinr_db, cfo "
        "and present.",
    )
    llr_positive: int = Field(0, ge=0, le=1, description="The bit that a positive LLR favours.")


class DetectRequest(SymbolsRequest):
    y: Codes
    h: Annotated[Any, _one_or_batch(4), Field(description="The channel, complex [B, N, K, 2].")]
    method: str = Field(
        "p-detnet", description="p-detnet, fbm-detnet, b-detnet, ep, or one that /models lists."
    )
    h_error_var: PerBlock = Field(
        None, description="Error power of one entry of h; by default /estimate's, 0 if exact."
    )


class ReceiveRequest(SymbolsRequest):
    y_pilot: Codes
    y_data: Codes
    pilot: PilotChoice = "learned"
    rounds: int = Field(2, ge=0, le=MAX_ROUNDS, description="Rounds of data-aided refinement.")


def _required(description: str) -> Any:
    return Field(description=description)


Numbers = Annotated[
    Any, WithJsonSchema({"anyOf": [{"type": "string"}, nested(0, "integer"), nested(1, "integer")]})
]


Waveforms = Annotated[
    Any,
    WithJsonSchema({"anyOf": [nested(4), nested(3), nested(2)]}),
    Field(description="ADC codes [B, N, S, 2], from the first cyclic prefix on; or packed."),
]


class WaveformRequest(BaseModel):
    model_config = ConfigDict(extra="forbid")

    y: Waveforms
    adc_bits: int | None = Field(
        None,
        ge=1,
        le=max(WIDEBAND_STEP),
        description="The ADC's resolution. Left out with encoding=linear.",
    )
    fft_size: int = _required("Samples in a symbol, without its prefix.")
    encoding: str = _option(
        "offset", WIDEBAND_ENCODINGS, "How the ADC codes are written; linear for full resolution."
    )
    version: str | None = Field(None, description="Answer 409 unless this version is loaded.")
    rounds: int | None = Field(
        None, ge=0, le=MAX_ROUNDS, description="0 is linear. By default they go on while they gain."
    )
    snr_db: PerBlock = Field(None, description="If stated, the LLRs are no surer than it allows.")


class WidebandRequest(WaveformRequest):
    modulation: Annotated[str, BeforeValidator(_joined)] = Field(
        "qpsk", description="qpsk to 256qam: one, or one for each user, comma-separated."
    )
    outputs: Annotated[str, BeforeValidator(_joined)] = Field(
        "symbols,bits", description=f"Comma-separated, of {', '.join(OFDM_OUTPUTS)}."
    )
    llr_positive: int = Field(0, ge=0, le=1, description="The bit that a positive LLR favours.")


class OfdmRequest(WidebandRequest):
    cyclic_prefix: Numbers = _required("Samples: one number, or one for each symbol.")
    subcarriers: Numbers = _required("The signed FFT bins in use, [F], in any order.")
    pilot: Annotated[Any, WithJsonSchema(nested(4))] = _required(
        "What each user sends outside the data, and 0 elsewhere: complex [K, M, F, 2]."
    )
    data_mask: Annotated[Any, WithJsonSchema({"type": "array", "items": {"type": "array"}})] = (
        _required("[M, F]: true, or 1, where every user sends data.")
    )


def _declared_fields(kind: Any) -> dict[str, Any]:
    """The schema of a dataclass of `nr.fields`. Ranges are the receiver's to check."""
    found = {}
    for each in dataclasses.fields(kind):
        annotation: Any = Numbers if "tuple" in str(each.type) else each.type
        default = ... if each.default is dataclasses.MISSING else each.default
        is_text = each.type in (str, str | None)
        options: Any = {"enum": list(each.metadata["allowed"])} if is_text else None
        field = Field(default, description=each.metadata["description"], json_schema_extra=options)
        found[each.name] = (annotation | None if default is None else annotation, field)
    return found


PuschRequest = create_model("PuschRequest", __base__=WidebandRequest, **_declared_fields(Pusch))
_GRANT = create_model(
    "Grant",
    __config__=ConfigDict(extra="forbid"),
    **_declared_fields(Placement),
    **_declared_fields(Grant),
).model_json_schema()


class ScheduleRequest(WaveformRequest):
    y: Waveforms = None
    grid: Annotated[Any, _one_or_batch(5)] = Field(
        None, description="In place of y: the resource grid, complex [B, N, 14, F, 2]."
    )
    mantissa_bits: int | None = Field(
        None, description="From 1 to 16, where grid holds mantissas of block floating point."
    )
    exponents: Annotated[Any, _one_or_batch(4)] = Field(
        None, description="[B, N, 14, PRBs]: those of such a grid."
    )
    grants: Annotated[
        Any, WithJsonSchema({"anyOf": [{"type": "array", "items": _GRANT}, nested(0, "string")]})
    ] = _required("One for each user in each slot: a list, or its JSON text.")
    soft_buffers: Annotated[Any, WithJsonSchema(nested(2, "integer"))] = Field(
        None, description="[G, W]: rows of earlier replies, to combine with; zeros for new data."
    )
    explain: bool = Field(
        True, description="Whether a strong grant that fails is searched for a wrong field."
    )
    early_stop: bool = Field(True, description="Whether the rounds stop once every CRC holds.")
    outputs: Annotated[str, BeforeValidator(_joined)] = Field(
        "", description=f"Further arrays, comma-separated, of {', '.join(UPLINK_OUTPUTS)}."
    )


_CARRIER: dict[str, Any] = _declared_fields(Carrier) | {
    "fft_size": (int | None, Field(None, description="Samples in a symbol; a grid needs none."))
}
UplinkRequest = create_model("UplinkRequest", __base__=ScheduleRequest, **_CARRIER)

WIDEBAND = ("ofdm", "pusch", "uplink")
REQUESTS: dict[str, type[BaseModel]] = {
    "pilot": PilotRequest,
    "estimate": EstimateRequest,
    "detect": DetectRequest,
    "receive": ReceiveRequest,
    "ofdm": OfdmRequest,
    "pusch": PuschRequest,
    "uplink": UplinkRequest,
}


def check_fields(
    operation: str, body: Mapping[str, Any], query: Iterable[tuple[str, Any]]
) -> dict[str, Any]:
    """The Receiver's keywords, from the body's fields and the query's. null means absent."""
    schema, pairs = REQUESTS[operation], [*body.items(), *query]
    if operation == "detect":  # it takes an estimate's whole reply
        pairs = [pair for pair in pairs if pair[0] != "warnings"]
    fields: dict[str, Any] = {}
    known = list(schema.model_fields)
    for name, _ in pairs:
        if name not in known:
            close = difflib.get_close_matches(name[:40].lower(), known, 1)
            advice = f"did you mean {close[0]}?" if close else f"expected {', '.join(known)}"
            raise InvalidInputError(f"{quoted(name)} is not a field of {operation}; {advice}", name)
    for name, value in pairs:
        # MATLAB and the inference protocol have no scalars, only arrays of one.
        if isinstance(value, np.ndarray) and value.size == 1 and name not in ARRAY_FIELDS:
            value = value if name in PER_BLOCK_FIELDS else value.item()
        if value is not None and not _agree(fields.setdefault(name, value), value):
            raise InvalidInputError(f"{name} is given twice, with different values", name)
    try:
        return dict(schema.model_validate(fields))
    except ValidationError as error:
        first = error.errors(include_url=False)[0]
        name, came = str(first["loc"][0]), first["input"]
        if first["type"] == "missing":
            raise InvalidInputError(f"{name} is missing; {operation} needs it", name) from None
        shown = quoted(came) if isinstance(came, str | int | float) else "an array or object"
        expected = "expected a number" if first["type"] == "value_error" else first["msg"].lower()
        raise InvalidInputError(f"{name} is {shown}; {expected}", name) from None


def _agree(first: Any, second: Any) -> bool:
    if first is second or not all(isinstance(v, str | int | float) for v in (first, second)):
        return first is second
    try:
        return bool(first == second or float(first) == float(second))
    except (ValueError, OverflowError):
        return False
