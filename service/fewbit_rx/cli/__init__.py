"""The `fewbit-rx` command. Training commands join it through entry points."""

import os
import sys
from contextlib import suppress
from importlib.metadata import entry_points, version
from typing import Annotated

import typer

from fewbit_rx.errors import FewbitError, Interrupted, printable

# The extra that provides each optional library.
EXTRAS = {
    **dict.fromkeys(("torch", "onnx", "sklearn", "psutil", "threadpoolctl"), "training"),
    **dict.fromkeys(("scipy", "h5py", "sigmf", "matplotlib"), "recordings"),
    "pyarrow": "aerial",
    "sionna": "peer",
    "ray": "ray",
}


def _print_version(wanted: bool) -> None:
    if wanted:
        print(version("fewbit-rx"))
        raise typer.Exit


def _root(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Uplink receiver for massive MIMO with 1- to 4-bit ADCs."""


def build_cli() -> typer.Typer:
    from fewbit_rx.cli import demo, pusch, receive, serve, transmit

    app = typer.Typer(
        callback=_root, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False
    )
    own = (serve.serve, serve.serve_ray, demo.demo, receive.receive, transmit.simulate)
    for command in (*own, transmit.pilot, pusch.pusch):
        app.command()(command)
    for entry in entry_points(group="fewbit_rx.commands"):
        app.command(entry.name)(entry.load())
    return app


def main() -> None:
    # Our NumPy calls are too small to gain from threads, and idle ones would spin on other cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        build_cli()(prog_name="fewbit-rx")
    except ModuleNotFoundError as error:
        extra = EXTRAS.get((error.name or "").partition(".")[0])
        if extra is None:
            raise
        if (
            sys.argv[1:2] in (["train"], ["compare"], ["evaluate"], ["bench"])
            and extra == "recordings"
        ):
            extra = "training"
        sys.exit(
            f"error: this needs {error.name}; install it with: pip install 'fewbit-rx[{extra}]'"
        )
    except (FewbitError, OSError) as error:
        sys.exit(f"error: {_with_notes(error)}")
    except Interrupted as interruption:
        with suppress(OSError):  # after SIGHUP the terminal is gone
            print(_with_notes(interruption), file=sys.stderr)
        sys.exit(interruption.exit_status)


def _with_notes(error: BaseException) -> str:
    return printable("; ".join([str(error), *getattr(error, "__notes__", ())]))
