"""`receive`: a recording in, channel and bits out."""

import sys
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from typer import Option

from fewbit_rx.cli import common
from fewbit_rx.errors import InvalidInputError, UnreadableError, quoted
from fewbit_rx.recordings.arrays import OPTIONS, load_named, open_arrays
from fewbit_rx.recordings.batches import Summary, receive_recording
from fewbit_rx.recordings.reading import holds_arrays, open_stream
from fewbit_rx.recordings.recording import Layout
from fewbit_rx.recordings.writing import ResultFile
from fewbit_rx.runtime.checks import complex_array
from fewbit_rx.runtime.manifest import PILOT_KINDS

PICTURES = (".png", ".pdf", ".svg")


def receive(
    file: Annotated[Path, typer.Argument(help="An .npz, .mat or SigMF file, or raw IQ.")],
    out: Annotated[Path, Option(help="The reply, as .npz or .mat.")],
    model: Annotated[str | None, Option(help="Needed unless the file states it.")] = None,
    modulation: Annotated[str | None, Option(help="qpsk, 16qam or 64qam; likewise.")] = None,
    snr_db: Annotated[float | None, Option(help="Estimated for each block by default.")] = None,
    encoding: Annotated[str | None, Option(help="offset, twos_complement, odd or levels.")] = None,
    step: Annotated[float | None, Option(help="The ADC step; gain control by default.")] = None,
    requantize: Annotated[
        bool, Option("--requantize", help="Apply gain control and the model's ADC first.")
    ] = False,
    data_symbols: Annotated[
        int | None, Option(min=1, help="A stream's data times a block.")
    ] = None,
    offset: Annotated[int, Option(min=0, help="Symbol times before a stream's first block.")] = 0,
    dtype: Annotated[str | None, Option(help="Raw IQ: ci8, cu8, ci16_le, ci16_be, cf32...")] = None,
    antennas: Annotated[int | None, Option(min=1, help="Raw IQ: interleaved antennas.")] = None,
    pilot: Annotated[str | None, Option(help="learned, dft, or a .npy, .npz or .mat file.")] = None,
    rounds: Annotated[int, Option(help="Rounds of data-aided refinement.")] = 2,
    outputs: Annotated[
        str, Option(help="Of symbols, bits, llr, packed_bits and llr8.")
    ] = "symbols,bits,llr",
    llr_positive: Annotated[int, Option(help="The bit that a positive LLR favours.")] = 0,
    truth: Annotated[Path | None, Option(help="A file of true `bits`, to print the BER.")] = None,
    plot: Annotated[Path | None, Option(help="Draw constellations and the channel here.")] = None,
    models: common.Models = None,
    url: common.Url = None,
    api_key: common.ApiKey = None,
    backend: common.Backend = None,
) -> None:
    """Receive a recording, in this process or through --url."""
    _check_targets([file, truth, Path(pilot or ".")], out, plot)
    layout = Layout(data_symbols, offset, dtype, antennas)
    recording = open_arrays(file, layout) if holds_arrays(file) else None
    stated = dict(recording.stated) if recording else {}
    if truth:
        stated |= {"bits": _variable(truth, "bits")}
    flags: dict[str, Any] = {"model": model, "modulation": modulation, "snr_db": snr_db}
    flags |= {"encoding": encoding, "step": step, "pilot": _read_pilot(pilot) if pilot else None}
    options = _settle(stated, flags, requantize)
    options |= {"rounds": rounds, "outputs": outputs, "llr_positive": llr_positive}

    with ExitStack() as stack:
        opened = common.open_receiver(options.pop("model"), models, url, api_key, backend)
        receiver, bits = stack.enter_context(opened)
        sent = options.get("pilot", "learned")
        sent = receiver.pilot(sent).pilot if isinstance(sent, str) else sent
        sent = complex_array("pilot", sent, "K, T")
        recording = recording or stack.enter_context(open_stream(file, layout, sent.shape[1]))
        result = stack.enter_context(closing(ResultFile(out, recording.blocks, recording.batched)))
        with common.progress_bar() as progress:
            summary = receive_recording(
                recording,
                receiver,
                options,
                result,
                progress,
                pilot=sent,
                requantize_bits=bits if requantize else None,
                true_bits=stated.get("bits"),
            )
        result.commit()
    _report(out, recording.blocks, recording.leftover, summary)
    if plot:
        from fewbit_rx.recordings.plot import plot_reception

        plot_reception(plot, summary.symbols, summary.h, summary.modulation)


def _check_targets(inputs: list[Path | None], out: Path, plot: Path | None) -> None:
    """Before any work, so that a mistake here costs nothing."""
    for source in inputs:
        if source and source.is_file() and out.exists() and out.samefile(source):
            raise InvalidInputError(f"--out would overwrite the input {source}")
    if out.is_dir():
        raise InvalidInputError(f"--out is the folder {out}; expected a file name")
    if plot:
        if plot.suffix.lower() not in PICTURES:
            raise InvalidInputError(f"--plot is {plot}; expected one of {', '.join(PICTURES)}")
        import matplotlib  # noqa: F401


def _settle(stated: dict[str, Any], flags: dict[str, Any], requantize: bool) -> dict[str, Any]:
    """The file's own options, overridden by the flags."""
    given = {name: value for name, value in flags.items() if value is not None}
    options = {name: stated[name] for name in OPTIONS if name in stated}
    for name in ("model", "modulation"):
        if not isinstance(given.get(name, options.get(name)), str):
            raise InvalidInputError(f"--{name} is needed: the file does not state it")
    if requantize:
        if "encoding" in given or "step" in given:
            raise InvalidInputError("--requantize makes its own codes: drop --encoding and --step")
        options.pop("encoding", None)
        options.pop("step", None)
    return options | given


def _read_pilot(name: str) -> Any:
    if name.lower() in PILOT_KINDS:
        return name
    path = Path(name)
    if not path.is_file():
        raise InvalidInputError(f"--pilot is {quoted(name)}; expected learned, dft or a file")
    if holds_arrays(path):
        return _variable(path, "pilot")
    try:
        return np.load(path, allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise UnreadableError(f"{path} is not a .npy, .npz or .mat file of numbers") from error


def _variable(path: Path, name: str) -> Any:
    found, names = load_named(path, (name,))
    if name not in found:
        raise InvalidInputError(f"{path} has no {name}; it holds {names[:12]!a}")
    return found[name]


def _report(out: Path, blocks: int, leftover: str, summary: Summary) -> None:
    print(f"wrote {out}: {blocks} blocks, mean SNR {summary.snr_sum / blocks:.1f} dB")
    if summary.compared:
        ber = summary.errors / summary.compared
        print(f"BER {ber:.2e} ({summary.errors} of {summary.compared} bits)")
    for warning in filter(None, [*sorted(summary.warnings), leftover]):
        print(f"warning: {warning}", file=sys.stderr)
