"""`serve` and `serve-ray`. Their flags are made from the service's settings."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from fewbit_rx.serving.settings import Settings

Command = Callable[..., None]
# Ray's proxies and replicas take the place of these.
NOT_ON_RAY = ("workers", "drain_seconds", "tls_cert", "tls_key")


def _with_settings(without: tuple[str, ...] = ()) -> Callable[[Command], Command]:
    """Replace a command's **flags with one option for each setting."""

    def decorate(command: Command) -> Command:
        parameters = list(inspect.signature(command).parameters.values())[:-1]
        for name, field in Settings.model_fields.items():
            if name in without:
                continue
            plain = {int: int, float: float, Path | None: Path}
            kind: Any = next((v for k, v in plain.items() if k == field.annotation), str)
            option = typer.Option(
                help=f"{field.description} Or set FEWBIT_{name.upper()}.",  # Settings reads it
                show_default=False if field.default is None else str(field.default),
            )
            annotation = Annotated[kind | None, option]
            keyword = inspect.Parameter.KEYWORD_ONLY
            parameters.append(inspect.Parameter(name, keyword, default=None, annotation=annotation))
        command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {entry.name: entry.annotation for entry in parameters}
        return command

    return decorate


@_with_settings()
def serve(**flags: Any) -> None:
    """Run the service."""
    from fewbit_rx.serving import server

    raise typer.Exit(server.serve(Settings.read(**flags)))


@_with_settings(without=NOT_ON_RAY)
def serve_ray(
    address: Annotated[
        str, typer.Option(envvar="RAY_ADDRESS", help="The cluster's head, or local for a new one.")
    ] = "auto",
    min_replicas: Annotated[int, typer.Option(min=1, envvar="FEWBIT_MIN_REPLICAS")] = 2,
    max_replicas: Annotated[int, typer.Option(min=1, envvar="FEWBIT_MAX_REPLICAS")] = 16,
    **flags: Any,
) -> None:
    """Run the service on a Ray cluster, until interrupted."""
    from fewbit_rx.serving.ray_serve import serve_on_ray

    serve_on_ray(Settings.read(**flags), address, min_replicas, max_replicas)
