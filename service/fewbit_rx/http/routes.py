"""The native routes."""

from collections.abc import Awaitable, Callable, Coroutine
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.routing import APIRoute
from prometheus_client import CONTENT_TYPE_LATEST

from fewbit_rx.errors import OverloadedError
from fewbit_rx.flat.receiver import Receiver
from fewbit_rx.http import bodies
from fewbit_rx.http.service import Service
from fewbit_rx.phy.constellations import CONSTELLATIONS, OFDM_CONSTELLATIONS
from fewbit_rx.runtime.manifest import ESTIMATORS, PILOT_KINDS, SNR_GRID_DB
from fewbit_rx.runtime.slicing import Supervision

POSTS = {
    "estimate": "Estimate the channel from pilot samples, with FBM-CENet or EP",
    "detect": "Detect symbols on a given channel, with P-DetNet or another detector",
    "receive": "Estimate and detect jointly, refining the channel with the symbols",
    "ofdm": "Receive any CP-OFDM frame",
    "pusch": "Receive 5G NR uplink slots",
    "uplink": "Decode a 5G NR schedule into transport blocks",
}


class RawRoute(APIRoute):
    """Of an endpoint from a Request to a Response, which has no use for FastAPI's dependencies.

    Solving them takes a seventh of a small request's time.
    """

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        return self.endpoint


def add_native_routes(app: FastAPI, service: Service) -> None:
    @app.get("/pilot", summary="The learned pilot that the users transmit", tags=["receiver"])
    async def pilot(request: Request) -> Response:
        fields = service.perform("pilot", {}, request.query_params.multi_items())
        return bodies.write_reply(fields, bodies.reply_type(request.headers, bodies.JSON))

    for operation, summary in POSTS.items():
        app.router.add_api_route(
            f"/{operation}",
            _computation(service, operation),
            methods=["POST"],
            name=operation,
            summary=summary,
            tags=["receiver"],
            route_class_override=RawRoute,
        )

    @app.get("/models", summary="The loaded models, and any that are refused", tags=["receiver"])
    async def models() -> dict[str, Any]:
        registry = service.registry
        described = [_describe(receiver) for receiver in registry.receivers.values()]
        wideband = registry.wideband
        ofdm = {key: getattr(wideband, key) for key in ("version", "backend", "instruction_set")}
        listing = {"default": registry.default, "models": described, "refused": registry.refused}
        return {**listing, "ofdm": {**ofdm, "modulations": list(OFDM_CONSTELLATIONS)}}

    @app.get("/healthz", summary="Liveness", tags=["operation"])
    async def healthz() -> dict[str, str]:
        return {"status": "ok"}

    @app.get("/readyz", summary="Readiness: 503 while shutting down", tags=["operation"])
    async def readyz() -> dict[str, str]:
        check_ready(service)
        return {"status": "ready"}

    @app.get("/metrics", summary="Prometheus metrics", tags=["operation"], response_class=Response)
    def metrics() -> Response:
        return Response(service.metrics.render(), media_type=CONTENT_TYPE_LATEST)


def check_ready(service: Service) -> None:
    if not service.ready:
        raise OverloadedError("shutting down" if service.draining else "no model is loaded")


def _computation(service: Service, operation: str) -> Callable[[Request], Awaitable[Response]]:
    async def endpoint(request: Request) -> Response:
        def job(body: bytes, watcher: Supervision) -> Response:
            fields, media_type = bodies.read_fields(body, request.headers, service.settings)
            media_type = bodies.reply_type(request.headers, media_type)
            if media_type == bodies.JSON:
                watcher.expansion = bodies.JSON_EXPANSION
            result = service.perform(operation, fields, request.query_params.multi_items(), watcher)
            return bodies.write_reply(result, media_type)

        return await service.admission.run(request, job)

    return endpoint


def _describe(receiver: Receiver) -> dict[str, Any]:
    return {
        "name": receiver.name,
        "version": receiver.version,
        "replaces": receiver.model.manifest.replaces,
        "backend": receiver.backend,
        "instruction_set": receiver.instruction_set,
        "users": receiver.users,
        "bits": receiver.bits,
        "pilot_lengths": {kind: sent.shape[1] for kind, sent in receiver.model.pilots.items()},
        "any_adc_version": receiver.model.any_adc.index.version,
        "estimators": ESTIMATORS,
        "methods": list(receiver.model.methods),
        "modulations": list(CONSTELLATIONS),
        "modulations_by_method": receiver.model.methods,
        "pilots": PILOT_KINDS,
        "snr_range_db": [SNR_GRID_DB[0], SNR_GRID_DB[-1]],
    }
