"""The OpenAPI document. Routes read raw bodies, so their schemas and examples are added here."""

from typing import Any

import numpy as np
import orjson
from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi

from fewbit_rx.http import json_format, problems
from fewbit_rx.http.bodies import JSON, NPZ
from fewbit_rx.http.schemas import REQUESTS, nested
from fewbit_rx.http.service import Service
from fewbit_rx.http.tensors import InferRequest
from fewbit_rx.phy.uplink import complex_normal, transmit
from fewbit_rx.runtime.receiver import Receiver

ARRAY_FIELDS = {"y", "h", "y_pilot", "y_data"}
_NPZ_BODY = {
    "type": "string",
    "format": "binary",
    "description": "What numpy.savez or savez_compressed writes, with the JSON form's fields. "
    "Scalars are 0-d arrays, and complex arrays may be complex.",
}
_DETECTED = {"symbols": "complex [B, K, T, 2]", "bits": "[B, K, T, Q]", "llr": "[B, K, T, Q]"}
_DETECTED |= {"packed_bits": "uint8 [B, K, ⌈TQ/8⌉]", "llr8": "int8 [B, K, T, Q]: 4·llr, rounded"}
_CHANNEL = {"h": "complex [B, N, K, 2]"}
REPLIES = {
    "pilot": {"pilot": "complex [K, 5K, 2]"},
    "estimate": {**_CHANNEL, "h_error_var": "Expected error power of one entry of h."},
    "detect": _DETECTED,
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
    examples = _examples(receiver) if receiver else {}
    for operation in REQUESTS:
        (described,) = document["paths"][f"/{operation}"].values()
        described.update(_describe(operation, examples.get(operation, {})))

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


def _describe(operation: str, example: dict[str, Any]) -> dict[str, Any]:
    schema = REQUESTS[operation].model_json_schema()
    parameters = [
        {"name": name, "in": "query", "description": field.get("description", "")}
        | {"schema": _scalar_form(field)}
        for name, field in schema["properties"].items()
        if name not in ARRAY_FIELDS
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
    content = {JSON: {"schema": reply}, NPZ: {"schema": _NPZ_BODY}}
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
    form = next(f for f in field.get("anyOf", [field]) if f["type"] not in ("array", "null"))
    return {key: form[key] for key in ("type", "enum", "minimum", "maximum") if key in form}


def _examples(receiver: Receiver) -> dict[str, dict[str, Any]]:
    """One small simulated block for each POST."""
    rng = np.random.default_rng(0)
    h = complex_normal(rng, 1, 2 * receiver.users, receiver.users)
    pilot = receiver.pilot().pilot
    sent = transmit(
        rng, h, pilot, adc_bits=receiver.bits, snr_db=10, modulation="qpsk", data_symbols=2
    )
    common = {"model": receiver.name, "snr_db": 10}
    examples = {
        "estimate": {**common, "y": sent.y_pilot},
        "detect": {**common, "modulation": "qpsk", "y": sent.y_data, "h": h.round(2)},
        "receive": {**common, "modulation": "qpsk", "y_pilot": sent.y_pilot, "y_data": sent.y_data},
    }
    return {name: orjson.loads(json_format.encode(fields)) for name, fields in examples.items()}
