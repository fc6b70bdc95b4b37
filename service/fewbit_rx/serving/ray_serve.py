"""The same application on Ray Serve, with autoscaling and back-pressure."""

import logging.config
import os
import signal
import socket
import threading
from typing import Any

from fastapi import FastAPI
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from fewbit_rx.errors import SetupError
from fewbit_rx.http.app import create_app
from fewbit_rx.serving.logs import log_config
from fewbit_rx.serving.settings import Settings

# Ray reads this on import.
os.environ["RAY_USAGE_STATS_ENABLED"] = "0"

import ray
from ray import serve

APPLICATION = "fewbit-rx"
ANY_ADDRESS = ("0.0.0.0", "::")
PROBE_SECONDS = 2


def _without_request_id(app: ASGIApp) -> ASGIApp:
    """Ray's proxy gives each request its id, and sends it back by itself."""

    async def call(scope: Scope, receive: Receive, send: Send) -> None:
        async def strip(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [h for h in message["headers"] if h[0] != b"x-request-id"]
            await send(message)

        await app(scope, receive, strip)

    return call


def build_application(settings: Settings, min_replicas: int, max_replicas: int) -> Any:
    """Each replica builds the app for itself, so the models must be at one path on every node."""

    def factory() -> FastAPI:
        logging.config.dictConfig(log_config(settings.log_level))
        app = create_app(settings)
        app.add_middleware(_without_request_id)
        return app

    deployment = serve.deployment(
        serve.ingress(factory)(),
        name="receiver",
        ray_actor_options={"num_cpus": settings.threads},
        # Requests wait in Ray's router, which can still hand them to a new replica.
        max_ongoing_requests=settings.threads + min(2, settings.max_queue),
        max_queued_requests=max(1, settings.max_queue),
        backpressure_config={"retry_after_s": 1},
        autoscaling_config={
            "min_replicas": min_replicas,
            "max_replicas": max_replicas,
            "target_ongoing_requests": settings.threads + 1,
            "metrics_interval_s": 1,
            "look_back_period_s": 5,
            "upscale_delay_s": 3,
            "downscale_delay_s": 120,
        },
        health_check_period_s=2,
        logging_config={"enable_access_log": False},
    )
    return deployment.bind()


def serve_on_ray(settings: Settings, address: str, min_replicas: int, max_replicas: int) -> None:
    """Deploy to the cluster at `address`, and withdraw on SIGTERM or SIGINT."""
    if settings.tls_cert:
        raise SetupError("on Ray, end TLS at the load balancer, and unset FEWBIT_TLS_CERT")
    if min_replicas > max_replicas:
        raise SetupError("--min-replicas is above --max-replicas")
    if settings.models:
        settings = settings.model_copy(update={"models": settings.models.resolve()})
    try:
        ray.init(address=address, include_dashboard=False if address == "local" else None)
    except ConnectionError as error:
        raise SetupError(f"no Ray cluster at --address {address}: {error}") from error
    try:
        _start_serve(settings)
        stop = threading.Event()
        serve.run(build_application(settings, min_replicas, max_replicas), name=APPLICATION)
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: stop.set())
        while not stop.wait(0.5):
            pass
        serve.delete(APPLICATION)
        if not serve.status().applications:  # or its proxies would keep the port
            serve.shutdown()
    finally:
        ray.shutdown()


def _start_serve(settings: Settings) -> None:
    """A cluster has one Serve, whose address is fixed when it starts."""
    status = serve.status()
    if not status.applications:
        serve.shutdown()
        options = {"host": settings.host, "port": settings.port}
        serve.start(proxy_location="EveryNode", http_options=options)
        return
    # Serve does not tell its address, so see where it answers.
    nodes = {node["NodeManagerAddress"] for node in ray.nodes() if node["NodeID"] in status.proxies}
    wanted = nodes if settings.host in ANY_ADDRESS else {socket.gethostbyname(settings.host)}
    answering = {host for host in nodes | wanted if _accepts(host, settings.port)}
    if not answering or answering - wanted:
        raise SetupError(
            f"Ray Serve already runs {', '.join(sorted(status.applications))} at another address; "
            "give its --host and --port, or stop it with `serve shutdown`"
        )


def _accepts(host: str, port: int) -> bool:
    try:
        with socket.create_connection((host, port), PROBE_SECONDS):
            return True
    except OSError:
        return False
