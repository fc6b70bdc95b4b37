"""The Open Inference Protocol (KServe, Triton) under /v2, over the same service."""

import re
import zlib
from importlib.metadata import version
from typing import Any

from fastapi import FastAPI, Request, Response

from fewbit_rx.errors import InvalidInputError, UnknownModelError, quoted
from fewbit_rx.flat.receiver import Receiver
from fewbit_rx.formats import tensors
from fewbit_rx.http import bodies
from fewbit_rx.http.model_metadata import OPERATIONS, configuration, metadata
from fewbit_rx.http.routes import RawRoute, check_ready
from fewbit_rx.http.schemas import WIDEBAND
from fewbit_rx.http.service import Service
from fewbit_rx.runtime.slicing import Supervision
from fewbit_rx.uplink.receiver import OfdmReceiver

TRITON_PARAMETERS = ("binary_data_output", "priority", "timeout")
WINDOW_BITS = {"gzip": 31, "deflate": 15}


def add_protocol_routes(app: FastAPI, service: Service) -> None:
    async def server_metadata() -> dict[str, Any]:
        extensions = ["binary_tensor_data", "model_configuration", "parameters"]
        return {"name": "fewbit-rx", "version": version("fewbit-rx"), "extensions": extensions}

    async def live() -> dict[str, bool]:
        return {"live": True}

    async def ready() -> dict[str, bool]:
        check_ready(service)
        return {"ready": True}

    async def model_metadata(request: Request) -> dict[str, Any]:
        receiver, operation = _resolve(service, request)
        return metadata(request.path_params["name"], receiver.version, OPERATIONS[operation])

    async def model_config(request: Request) -> dict[str, Any]:
        return configuration(request.path_params["name"], OPERATIONS[_resolve(service, request)[1]])

    async def model_ready(request: Request) -> dict[str, Any]:
        _resolve(service, request)
        check_ready(service)
        return {"name": request.path_params["name"], "ready": True}

    async def infer(request: Request) -> Response:
        return await service.admission.run(request, lambda *job: _infer(service, request, *job))

    def add(path: str, endpoint: Any, method: str = "GET") -> None:
        text = {"in": "path", "required": True, "schema": {"type": "string"}}
        extra: dict[str, Any] = {
            "parameters": [{"name": n, **text} for n in re.findall(r"{(\w+)}", path)]
        }
        app.router.add_api_route(
            f"/v2{path}",
            endpoint,
            methods=[method],
            tags=["inference protocol"],
            openapi_extra=extra,
            route_class_override=RawRoute if method == "POST" else None,
        )

    add("", server_metadata)
    add("/health/live", live)
    add("/health/ready", ready)
    for model in ("/models/{name}", "/models/{name}/versions/{version}"):
        add(model, model_metadata)
        add(f"{model}/config", model_config)
        add(f"{model}/ready", model_ready)
        add(f"{model}/infer", infer, "POST")


def _resolve(service: Service, request: Request) -> tuple[Receiver | OfdmReceiver, str]:
    """The model and operation that the path names. A stale version in it is a 409."""
    name = request.path_params["name"]
    model, _, operation = name.rpartition("-")
    if operation not in OPERATIONS:
        raise UnknownModelError(
            f"there is no model {quoted(name)}; names are like k4-b1-detect, and end in one of "
            f"{', '.join(OPERATIONS)}; {', '.join(WIDEBAND)} need no model before them"
        )
    if operation in WIDEBAND:
        if model:
            service.registry.get(model)
        service.registry.wideband.check_version(request.path_params.get("version"))
        return service.registry.wideband, operation
    receiver = service.registry.get(model)
    receiver.check_identity(model, request.path_params.get("version"))
    return receiver, operation


def _infer(service: Service, request: Request, body: bytes, watcher: Supervision) -> Response:
    receiver, operation = _resolve(service, request)
    settings, headers = service.settings, request.headers
    body = bodies.decompress(body, headers, settings.max_body_bytes)
    message, arrays = tensors.read_request(
        body, headers.get(tensors.LENGTH_HEADER), settings.max_json_depth
    )
    parameters, offered = message.parameters or {}, OPERATIONS[operation].outputs
    options: list[tuple[str, Any]] = [
        p for p in parameters.items() if p[0] not in TRITON_PARAMETERS
    ]
    options += [*request.query_params.items(), ("version", request.path_params.get("version"))]
    if operation not in WIDEBAND:
        options.append(("model", receiver.name))
    wanted = {output.name: output.parameters or {} for output in message.outputs or []}
    for name, details in wanted.items():
        if name not in offered or set(details) - {"binary_data"}:
            raise InvalidInputError(
                f"output {quoted(name)} cannot be given as asked; {operation} has "
                f"{', '.join(offered)}, and their one parameter is binary_data"
            )
    options = _with_outputs(options, OPERATIONS[operation].selectable, list(wanted))
    all_binary = parameters.get("binary_data_output", False)
    binary = {n for n in offered if wanted.get(n, {}).get("binary_data", all_binary)}
    if not binary.issuperset(wanted or offered):
        watcher.expansion = bodies.JSON_EXPANSION

    result = service.perform(operation, arrays, options, watcher)
    header = {"model_name": request.path_params["name"], "model_version": result["version"]}
    if message.id is not None:
        header["id"] = message.id.encode(errors="replace").decode()
    notes = {"method": result.get("method"), "warnings": "\n".join(result.get("warnings", ()))}
    if any(notes.values()):
        header["parameters"] = {name: text for name, text in notes.items() if text}
    if absent := [name for name in wanted if name not in result]:
        raise InvalidInputError(
            f"output {absent[0]} cannot be given, since no grant has control bits"
        )
    chosen = {name: result[name] for name in wanted or offered if name in result}
    reply = _reply(*tensors.write_response(header, chosen, binary), request)
    return bodies.with_warnings(reply, result)


def _with_outputs(
    options: list[tuple[str, Any]], selectable: tuple[str, ...], wanted: list[str]
) -> list[tuple[str, Any]]:
    """Where neither the request nor a parameter names outputs, all are due."""
    stated = dict(options)
    if not selectable or (not wanted and "outputs" in stated):
        return options
    wanted = wanted or list(selectable)
    cheapest = "bits" if "bits" in selectable else ""  # a detector must be asked for something
    names = ",".join(name for name in selectable if name in wanted) or cheapest
    return [*(option for option in options if option[0] != "outputs"), ("outputs", names)]


def _reply(content: bytes, json_length: int | None, request: Request) -> Response:
    headers = {} if json_length is None else {tensors.LENGTH_HEADER: str(json_length)}
    accepted = request.headers.get("accept-encoding", "").lower().replace(" ", "").split(",")
    if encoding := next((name for name in accepted if name in WINDOW_BITS), None):
        content = zlib.compress(content, 1, WINDOW_BITS[encoding])
        headers["Content-Encoding"] = encoding
    media_type = bodies.JSON if json_length is None else "application/octet-stream"
    return Response(content, headers=headers, media_type=media_type)
