"""The OpenAPI document. Routes read raw bodies, so their schemas and examples are added here."""

from typing import Any

import numpy as np
import orjson
from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi

from fewbit_rx.flat.receiver import Receiver
from fewbit_rx.formats import json_format
from fewbit_rx.formats.tensors import InferRequest
from fewbit_rx.http import problems
from fewbit_rx.http.bodies import JSON, NPZ
from fewbit_rx.http.schemas import REQUESTS, nested
from fewbit_rx.http.service import Service
from fewbit_rx.nr.rules import read_pusch
from fewbit_rx.ofdm.inputs import read_frame
from fewbit_rx.phy.arrays import complex_normal
from fewbit_rx.sim import multipath
from fewbit_rx.sim.flat import transmit
from fewbit_rx.sim.schedule import simulate_slot

_NPZ_BODY = {
    "type": "string",
    "format": "binary",
    "description": "What numpy.savez or savez_compressed writes, with the JSON form's fields. "
    "Scalars are 0-d arrays, and complex arrays may be complex.",
}
_DETECTED = {"symbols": "complex [B, K, T, 2]", "bits": "[B, K, T, Q]", "llr": "[B, K, T, Q]"}
_DETECTED |= {"packed_bits": "uint8 [B, K, ⌈TQ/8⌉]", "llr8": "int8 [B, K, T, Q]: 4·llr, rounded"}
_CHANNEL = {"h": "complex [B, N, K, 2]"}
_METHOD = {"method": "What ran. It is also the Fewbit-Method header."}
_WIDEBAND = {name: shape.replace("T", "R") for name, shape in _DETECTED.items()} | {
    "equalized": "complex [B, K, R, 2]: each symbol plus its noise",
    "h": "complex [B, N, K, F, 2]",
    "sinr_db": "[B, K], after detection",
    "cfo": "[B, K], in cycles a sample",
    "delay": "[B, K], in samples",
    "snr_db": "[B], as estimated",
}
REPLIES = {
    "ofdm": _WIDEBAND,
    "pusch": _WIDEBAND,
    "uplink": {
        "crc_ok": "[G]",
        "tb_size": "[G], in bits",
        "transport_blocks": "uint8 [G, bytes], first bit highest, padded with zeros",
        "present": "[G]: false for a user that did not transmit",
        "sinr_db": "[G], after detection, as the decoder met it",
        "power_db": "[G], on one antenna and one element, over that of a sample at the ADC",
        "cfo_hz": "[G]",
        "timing_us": "[G]: the paths' mean delay after the slot's start",
        **dict.fromkeys(("harq_ack", "csi1", "csi2"), "[G, bits], where any grant has control"),
        "uci_ok": "[G, 3]: whether each of those three is good",
        "soft_buffers": "int16 [G, W], to send back with a retransmission",
        "combined": "[G]: whether a soft buffer was sent, and held this block",
        "llr": "[G, coded bits], descrambled",
        "equalized": "complex [G, symbols, 2], with the layers in turn",
    },
    "pilot": {"pilot": "complex [K, T, 2]; T is 5K in the shipped models"},
    "estimate": {**_CHANNEL, "h_error_var": "Expected error power of one entry of h."} | _METHOD,
    "detect": _DETECTED | _METHOD,
    "receive": {**_DETECTED, **_CHANNEL, "snr_db": "As it was given, or estimated: [B]."}
    | {"sinr_db": "[B, K], after detection", "cfo": "[B, K], in cycles a symbol"},
}
ERRORS = {
    "400": "Unreadable body",
    "401": "Missing or wrong key",
    "404": "No such model",
    "408": "The upload was too slow",
    "409": "Another version is loaded",
    "413": "Past a size or work limit",
    "415": "Unsupported content type or encoding",
    "422": "Wrong content",
    "503": "Overloaded; see Retry-After",
}
_TEXTS = dict.fromkeys(("type", "title", "detail", "field"), nested(0, "string"))
_PROBLEM = {"type": "object", "properties": {**_TEXTS, "status": nested(0, "integer")}}


def build_document(app: FastAPI, service: Service) -> dict[str, Any]:
    """Built for each request, so that the examples suit the model that is loaded now."""
    document = get_openapi(
        title=app.title, version=app.version, description=app.description, routes=app.routes
    )
    receivers = service.registry.receivers
    receiver = receivers.get(service.registry.default) or next(iter(receivers.values()), None)
    examples = {**(_examples(receiver) if receiver else {}), **_wideband_examples()}
    examples = {name: orjson.loads(json_format.encode(each)) for name, each in examples.items()}
    for operation in REQUESTS:
        (described,) = document["paths"][f"/{operation}"].values()
        example = examples.get(operation)
        reply = None if example is None else _reply_to(service, operation, example)
        described.update(_describe(operation, example or {}, reply))

    infer = InferRequest.model_json_schema(ref_template="#/components/schemas/{model}")
    document["components"] = {"schemas": infer.pop("$defs")}
    for path, methods in document["paths"].items():
        if path.endswith("/infer"):
            methods["post"]["requestBody"] = {
                "required": True,
                "content": {JSON: {"schema": infer}},
            }
    if service.settings.api_key:
        document["components"]["securitySchemes"] = {"key": {"type": "http", "scheme": "bearer"}}
        document["security"] = [{"key": []}]
    return document


def _reply_to(service: Service, operation: str, example: dict[str, Any]) -> Any:
    """What this service really answers to the example."""
    return orjson.loads(json_format.encode(service.compute(operation, example)[1].fields()))


def _describe(operation: str, example: dict[str, Any], answer: Any) -> dict[str, Any]:
    schema = REQUESTS[operation].model_json_schema()
    parameters = [
        {"name": name, "in": "query", "description": field.get("description", "")}
        | {"schema": form}
        for name, field in schema["properties"].items()
        if (form := _scalar_form(field))
    ]
    properties = {name: {"description": text} for name, text in REPLIES[operation].items()}
    properties |= dict.fromkeys(("model", "version"), nested(0, "string"))
    if operation != "pilot":
        properties["warnings"] = {
            **nested(1, "string"),
            "description": "Why the result is probably wrong, if it is. Each is also a "
            "Fewbit-Warning header; an npz reply has only those.",
        }
    reply = {"type": "object", "properties": properties, "required": ["model", "version"]}
    shown = {} if answer is None else {"example": answer}
    content = {JSON: {"schema": reply, **shown}, NPZ: {"schema": _NPZ_BODY}}
    responses = {"200": {"description": "In the request's format, or Accept's", "content": content}}
    for status, meaning in ERRORS.items():
        problem = {problems.MEDIA_TYPE: {"schema": _PROBLEM}}
        responses[status] = {"description": meaning, "content": problem}
    if operation == "pilot":
        return {"parameters": parameters, "responses": responses}
    forms = {JSON: {"schema": schema, "example": example}, NPZ: {"schema": _NPZ_BODY}}
    body = {"required": True, "content": forms}
    return {"parameters": parameters, "requestBody": body, "responses": responses}


def _scalar_form(field: dict[str, Any]) -> dict[str, Any]:
    """Without its default, which the docs page would send beside the body's own value."""
    forms = (f for f in field.get("anyOf", [field]) if f["type"] not in ("array", "null"))
    form: dict[str, Any] = next(forms, {})
    return {key: form[key] for key in ("type", "enum", "minimum", "maximum") if key in form}


def _examples(receiver: Receiver) -> dict[str, dict[str, Any]]:
    """One small simulated block for each POST."""
    rng = np.random.default_rng(0)
    h = complex_normal(rng, 1, 4 * receiver.users, receiver.users)
    pilot = receiver.pilot().pilot
    sent = transmit(
        rng, h, pilot, adc_bits=receiver.bits, snr_db=10, modulation="qpsk", data_symbols=2
    )
    common = {"model": receiver.name, "snr_db": 10}
    return {
        "pilot": {"model": receiver.name},
        "estimate": {**common, "y": sent.y_pilot},
        "detect": {**common, "modulation": "qpsk", "y": sent.y_data, "h": h.round(2)},
        "receive": {**common, "modulation": "qpsk", "y_pilot": sent.y_pilot, "y_data": sent.y_data},
    }


def _wideband_examples() -> dict[str, dict[str, Any]]:
    """One user on two antennas, in a slot of two PRBs and in a frame of three short symbols."""
    rng, cell = np.random.default_rng(0), {"carrier_prbs": 2, "fft_size": 128, "dmrs_ports": [0]}
    pilot, mask = np.zeros((1, 3, 12), np.complex64), np.ones((3, 12), bool)
    pilot[0, 0], mask[0] = 1 - 2 * rng.integers(2, size=12), False
    grid = {"subcarriers": np.arange(-6, 6), "pilot": pilot, "data_mask": mask}
    layout = {"fft_size": 16, "cyclic_prefix": 4, **grid}
    frames = {"ofdm": (layout, read_frame(**layout)), "pusch": (cell, read_pusch(**cell).frame())}
    examples = {}
    for name, (fields, frame) in frames.items():
        paths = multipath.scattered_paths(rng, 1, 2, 0.5)
        sent = multipath.transmit(rng, frame, paths, adc_bits=3, snr_db=15, modulation="qpsk")
        examples[name] = {"adc_bits": 3, "modulation": "qpsk", **fields, "y": sent.y}
    carrier = {"carrier_prbs": 2, "fft_size": 128}
    grants = [{"rnti": 17921, "mcs": 4, "dmrs_ports": [0], "harq_ack_bits": 1}]
    slot = simulate_slot(rng, carrier, grants, antennas=2, adc_bits=3, snr_db=15)
    return examples | {"uplink": {"adc_bits": 3, **carrier, "grants": grants, "y": slot.y}}
