"""The ASGI application."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

from fastapi import FastAPI, Request, Response
from fastapi.openapi.docs import get_swagger_ui_html
from fastapi.responses import JSONResponse, RedirectResponse
from fastapi.staticfiles import StaticFiles
from starlette.exceptions import HTTPException

from fewbit_rx.errors import quoted
from fewbit_rx.http.gateway import Gateway
from fewbit_rx.http.inference_protocol import add_protocol_routes
from fewbit_rx.http.openapi import build_document
from fewbit_rx.http.problems import problem
from fewbit_rx.http.routes import add_native_routes
from fewbit_rx.http.service import Service
from fewbit_rx.serving.settings import Settings

DESCRIPTION = (
    "Uplink receiver for massive MIMO with 1- to 4-bit ADCs, made of deep-unfolded networks. "
    "`/pilot` hands out the learned pilot. `/estimate` turns its samples into a channel with "
    "FBM-CENet. `/detect` turns data samples into symbols with P-DetNet, which is ours, or with "
    "`method` set to the paper's FBM-DetNet or B-DetNet (Nguyen, Nguyen and Swindlehurst, "
    "arXiv 2107.11958). `/ofdm` and `/pusch` receive OFDM and 5G NR.\n\n"
    "Shapes count B blocks, N antennas, K users, T symbol times and Q bits a symbol; "
    "one block may go without its B axis."
)


def create_app(settings: Settings | None = None) -> FastAPI:
    """The factory for any ASGI server. Settings come from the environment by default."""
    return build_app(Service(settings or Settings.read()))


def build_app(service: Service) -> FastAPI:
    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        watch = asyncio.create_task(_watch_models(service))
        yield
        watch.cancel()

    app = FastAPI(
        title="fewbit-rx",
        version=version("fewbit-rx"),
        description=DESCRIPTION,
        lifespan=lifespan,
        openapi_url=None,
        exception_handlers={HTTPException: _routing_problem},
    )
    app.add_middleware(Gateway, service=service)
    add_native_routes(app, service)
    add_protocol_routes(app, service)
    _add_docs(app, service)
    return app


async def _watch_models(service: Service) -> None:
    while service.settings.reload_seconds:
        await asyncio.sleep(service.settings.reload_seconds)
        try:
            await asyncio.to_thread(service.reload)
        except Exception:
            logging.getLogger("fewbit_rx").exception("looking for changed models failed")


async def _routing_problem(request: Request, error: HTTPException) -> Response:
    path = request.scope["path"]
    reply = problem(path, error.status_code, f"{error.detail}: {request.method} {quoted(path)}")
    reply.headers.update(error.headers or {})
    return reply


def _add_docs(app: FastAPI, service: Service) -> None:
    """Swagger UI from installed files, so that the page needs no internet."""
    package = find_spec("swagger_ui")
    assert package
    assets = Path(str(package.origin)).with_name("static")

    @app.get("/openapi.json", include_in_schema=False)
    def openapi() -> Response:
        return JSONResponse(build_document(app, service))

    @app.api_route("/", methods=["GET", "HEAD"], include_in_schema=False)
    async def root() -> Response:
        return RedirectResponse("docs")  # relative, so that it holds behind a proxy's prefix

    @app.get("/docs", include_in_schema=False)
    async def docs() -> Response:
        return get_swagger_ui_html(
            openapi_url="openapi.json",
            title=app.title,
            swagger_js_url="docs/swagger-ui-bundle.js",
            swagger_css_url="docs/swagger-ui.css",
            swagger_favicon_url="docs/favicon-32x32.png",
            swagger_ui_parameters={"validatorUrl": None},
        )

    app.mount("/docs", StaticFiles(directory=assets))
