"""Options and helpers that several commands share."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, Task, TaskID, TimeElapsedColumn
from rich.table import Table

from fewbit_rx import Client, Receiver
from fewbit_rx.errors import InvalidInputError, SetupError, printable
from fewbit_rx.runtime.model import unknown_model

PICTURES = (".png", ".pdf", ".svg")
LOGGED_PERCENT = 10
RESTART_RETRIES = 20  # which take about 40 s

ModelName = Annotated[str, typer.Option(help="The model's name, such as k4-b1.")]
Models = Annotated[
    Path | None,
    typer.Option(envvar="FEWBIT_MODELS", help="A folder of models; the shipped ones by default."),
]
Backend = Annotated[
    str | None,
    typer.Option(envvar="FEWBIT_BACKEND", help="auto (the default), native or onnx."),
]
Url = Annotated[str | None, typer.Option(help="Use the service at this URL.")]
ApiKey = Annotated[str | None, typer.Option(envvar="FEWBIT_API_KEY", help="The service's key.")]
CaFile = Annotated[
    str | None,
    typer.Option(envvar="FEWBIT_CA_FILE", help="PEM certificates to trust for an https --url."),
]
SampleRate = Annotated[
    float | None, typer.Option(help="The recording's samples a second, as in core:sample_rate.")
]
Frequency = Annotated[
    float | None, typer.Option(help="The recording's centre in hertz, as in core:frequency.")
]
Modulation = Annotated[str, typer.Option(help="qpsk, 16qam or 64qam.")]
SnrDb = Annotated[float, typer.Option(min=-100, max=200, help="SNR of one user at one antenna.")]
Antennas = Annotated[int, typer.Option(min=1, max=1024, help="Base-station antennas.")]
Blocks = Annotated[int, typer.Option(min=1, help="Coherence blocks.")]
DataSymbols = Annotated[int, typer.Option(min=1, help="Data symbol times in a block.")]
Seed = Annotated[int, typer.Option(min=0, help="Seeds every random draw.")]


class _WithoutEmptyBars(Progress):
    """A step with nothing to do, as in a resumed run, would stand at 0% for ever."""

    def make_tasks_table(self, tasks: Iterable[Task]) -> Table:
        return super().make_tasks_table(task for task in tasks if task.total != 0)


class _Logged(_WithoutEmptyBars):
    """A bar shows in a file only at its end, so each tenth of a step gets a line of its own."""

    def advance(self, task_id: TaskID, advance: float = 1) -> None:
        self.update(task_id, advance=advance)

    def update(self, task_id: TaskID, **changes: Any) -> None:
        (task,) = (each for each in self.tasks if each.id == task_id)
        before = task.percentage // LOGGED_PERCENT
        super().update(task_id, **changes)
        if task.percentage // LOGGED_PERCENT > before:
            done = f"{task.completed:.0f} of {task.total:.0f}, after {task.elapsed or 0:.0f} s"
            print(f"{printable(task.description)}: {done}", file=self.console.file, flush=True)


def progress_bar(is_hidden: bool = False, is_logged: bool = False) -> Progress:
    """With `is_logged`, it also writes lines where standard error is no terminal."""
    columns = (*Progress.get_default_columns(), MofNCompleteColumn(), TimeElapsedColumn())
    # Results that are printed meanwhile stay on standard output if that is not the terminal.
    options: dict[str, Any] = {"disable": is_hidden, "redirect_stdout": sys.stdout.isatty()}
    console = Console(stderr=True)
    kind = _Logged if is_logged and not console.is_terminal else _WithoutEmptyBars
    return kind(*columns, console=console, refresh_per_second=2, **options)


def patient_client(url: str, model: str | None, api_key: str | None, ca_file: str | None) -> Client:
    """A wrong address fails at once. A service that has answered is waited for, as in a restart."""
    with Client(url, api_key=api_key, ca_file=ca_file) as client:
        try:
            served = client.models()
        except (KeyError, TypeError, ValueError) as error:
            raise SetupError(f"{url} does not answer as fewbit-rx does") from error
    if model is not None and model not in served:
        raise unknown_model(model, list(served))
    return Client(url, model, api_key=api_key, ca_file=ca_file, retries=RESTART_RETRIES)


@contextmanager
def open_receiver(
    model: str,
    models: Path | None,
    url: str | None,
    api_key: str | None,
    backend: str | None = None,
    ca_file: str | None = None,
) -> Iterator[tuple[Receiver | Client, int]]:
    """A receiver in this process or behind `url`, and its ADC's bits."""
    if url is None:
        receiver = Receiver.load(model, models, backend=backend)
        yield receiver, receiver.bits
        return
    with patient_client(url, model, api_key, ca_file) as client:
        yield client, client.models()[model]["bits"]


def check_targets(
    inputs: list[Path | None], out: Path | None, plot: Path | None, pcap: Path | None = None
) -> None:
    """Before any work, so that a mistake here costs nothing."""
    if plot:
        if plot.suffix.lower() not in PICTURES:
            raise InvalidInputError(f"--plot is {plot}; expected one of {', '.join(PICTURES)}")
        import matplotlib  # noqa: F401
    given = {"--out": out, "--plot": plot, "--pcap": pcap}
    targets = {flag: target for flag, target in given.items() if target}
    if len({target.resolve() for target in targets.values()}) < len(targets):
        raise InvalidInputError(f"two of {', '.join(targets)} name the same file")
    for flag, target in targets.items():
        if target.is_dir():
            raise InvalidInputError(f"{flag} is the folder {target}; expected a file name")
        for source in filter(None, inputs) if target.exists() else ():
            if source.is_file() and source.samefile(target):
                raise InvalidInputError(f"{flag} would overwrite the input {source}")


def warn(*warnings: str) -> None:
    for warning in warnings:
        print(f"warning: {printable(warning)}", file=sys.stderr)
