"""`receive`: a recording in, channel and bits out."""

from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from typer import Option

from fewbit_rx import Client, Receiver
from fewbit_rx.cli import common
from fewbit_rx.errors import InvalidInputError, quoted
from fewbit_rx.phy.arrays import Array
from fewbit_rx.recordings.codes import offset_codes, range_check
from fewbit_rx.recordings.flat.array_files import as_recording, read_arrays
from fewbit_rx.recordings.flat.batches import Summary, receive_recording
from fewbit_rx.recordings.flat.blocks import locate_blocks
from fewbit_rx.recordings.flat.damaged_blocks import (
    some_values,
    sound_values,
    with_finite_marks,
    without_damage,
)
from fewbit_rx.recordings.flat.options import (
    conversion,
    settle,
    settle_thresholds,
    stray_step,
    unpacked,
)
from fewbit_rx.recordings.flat.recording import Recording
from fewbit_rx.recordings.readers.arrays import BY_BLOCK, load_variable
from fewbit_rx.recordings.readers.layout import Layout
from fewbit_rx.recordings.readers.opening import is_array_file, open_stretches
from fewbit_rx.recordings.readers.pilots import read_pilot_file
from fewbit_rx.recordings.result_file import ResultFile
from fewbit_rx.recordings.stopping import Stop
from fewbit_rx.runtime.diagnoses import one_of_each_kind
from fewbit_rx.runtime.inputs.checks import complex_array
from fewbit_rx.runtime.manifest import PILOT_KINDS

LISTED = 8


def receive(
    files: Annotated[
        list[Path],
        typer.Argument(help="An .npz, .mat, HDF5 or SigMF file, or raw IQ; or one an antenna."),
    ],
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
    offset: Annotated[
        int | None, Option(min=0, help="Where a stream's first block starts; found by default.")
    ] = None,
    dtype: Annotated[str | None, Option(help="Raw IQ: ci8, cu8, ci16_le, ci16_be, cf32...")] = None,
    antennas: Annotated[int | None, Option(min=1, help="Raw IQ: interleaved antennas.")] = None,
    pilot: Annotated[
        str | None, Option(help="learned, dft, or a file as `pilot` writes it.")
    ] = None,
    rounds: Annotated[int, Option(help="Rounds of data-aided refinement.")] = 2,
    outputs: Annotated[
        str, Option(help="Of symbols, bits, llr, packed_bits, llr8, sinr_db, cfo and present.")
    ] = "symbols,bits,llr",
    llr_positive: Annotated[int, Option(help="The bit that a positive LLR favours.")] = 0,
    truth: Annotated[Path | None, Option(help="A file of true `bits`, to print the BER.")] = None,
    plot: Annotated[Path | None, Option(help="Draw the signal and its reception here.")] = None,
    models: common.Models = None,
    url: common.Url = None,
    api_key: common.ApiKey = None,
    backend: common.Backend = None,
    axes: Annotated[str | None, Option(help="An array file's order of axes, such as NTB.")] = None,
    struct: Annotated[str | None, Option(help="The struct or group with the samples.")] = None,
    impairments: Annotated[
        str | None, Option(help="none never tracks a block, and removes no interference.")
    ] = None,
    carrier_offset: Annotated[
        float | None, Option(min=-0.5, max=0.5, help="A known offset, in cycles a symbol.")
    ] = None,
    ca_file: common.CaFile = None,
) -> None:
    """Receive a recording, in this process or through --url."""
    common.check_targets([*files, truth, Path(pilot or ".")], out, plot)
    layout = Layout(data_symbols, offset or 0, dtype, antennas, axes, struct)
    stated = read_arrays(files, layout) if is_array_file(files[0]) else {}
    if (axes or struct) and not stated:
        raise InvalidInputError(f"{files[0]} is a stream; --axes and --struct are for array files")
    true_bits = load_variable(truth, "bits") if truth else stated.get("bits")
    flags: dict[str, Any] = {"model": model, "modulation": modulation, "snr_db": snr_db}
    flags |= {"encoding": encoding, "step": step, "pilot": _read_pilot(pilot) if pilot else None}
    flags |= {"impairments": impairments, "carrier_offset": carrier_offset}
    options = settle(stated, flags, requantize)
    options |= {"rounds": rounds, "outputs": outputs, "llr_positive": llr_positive}

    with ExitStack() as stack:
        stack.enter_context((stop := Stop()).on_signals())
        opened = common.open_receiver(options.pop("model"), models, url, api_key, backend, ca_file)
        receiver, bits = stack.enter_context(opened)
        options["pilot"], sent = _known_pilot(receiver, options.get("pilot", "learned"))
        with common.progress_bar() as progress:
            if stated:
                arrays = with_finite_marks(unpacked(stated, options, bits, sent, data_symbols))
                recording = as_recording(arrays, layout, sent)
            else:
                stretches = stack.enter_context(open_stretches(files, layout, len(sent)))
                task = progress.add_task("search", total=sum(part.times for part in stretches))
                advance = partial(progress.advance, task)
                recording = locate_blocks(
                    stretches, sent, data_symbols, offset, advance, carrier_offset or 0
                )
            doubts = settle_thresholds(options, bits, recording.read(slice(0, 1))[0].shape[1])
            recording = replace(recording, warnings=(*recording.warnings, *doubts))
            recording, true_bits = _undamaged(recording, options, true_bits, bits, requantize)
            recording = _as_codes(recording, options, bits, requantize)
            sample = offset_codes(some_values(recording), options.get("encoding", "offset"), bits)
            if "step" in options and step is None and sample is not None:
                recording = _without_stray_step(recording, options, sample, bits, len(sent))
            result = ResultFile(out, recording.blocks, recording.batched)
            summary = receive_recording(
                recording,
                receiver,
                options,
                stack.enter_context(closing(result)),
                progress,
                stop,
                true_bits=true_bits if isinstance(true_bits, np.ndarray) else None,
                also=("sinr_db",) if plot else (),
            )
            if stop.cause and not summary.blocks:
                raise stop.cause
            for stretch in recording.losses():
                result.lose(*stretch)
            stop.commit(result, summary.blocks)
        _report(out, recording, summary)
        if plot:
            from fewbit_rx.recordings.flat.plot import plot_recording

            plot_recording(plot, recording, summary, sent, bits, options)
        stop.finish(f"the results end after {summary.blocks} of {recording.blocks} blocks")


def _known_pilot(receiver: Receiver | Client, pilot: Any) -> tuple[Any, Array]:
    """The option and its complex [K, T]. A copy of the model's own gets its name, and estimator."""
    if isinstance(pilot, str):
        return pilot, receiver.pilot(pilot).pilot
    sent = complex_array("pilot", pilot, "K, T")
    for kind in PILOT_KINDS:
        own = receiver.pilot(kind).pilot
        if own.shape == sent.shape and np.allclose(own, sent, atol=1e-4):
            return kind, own
    return sent, sent


def _undamaged(
    recording: Recording, options: dict[str, Any], true_bits: Any, bits: int, requantize: bool
) -> tuple[Recording, Any]:
    """Without its damaged blocks. The options and true bits that are by block follow suit."""
    in_range = range_check(sound_values(recording, bits), bits, options.get("encoding"), requantize)
    sound, kept = without_damage(recording, in_range)
    if sound is not recording:
        for name in options.keys() & set(BY_BLOCK):
            if np.shape(options[name]) == (recording.blocks,):
                options[name] = options[name][kept]
        if np.shape(true_bits)[:1] == (recording.blocks,):
            true_bits = true_bits[kept]
    return sound, true_bits


def _as_codes(recording: Recording, options: dict[str, Any], bits: int, again: bool) -> Recording:
    if "thresholds" in options:  # such codes need not be evenly spaced levels
        return recording
    convert = conversion(some_values(recording), bits, options.get("encoding"), again)
    if convert is None:
        return recording
    options.pop("encoding", None)
    return replace(recording, read=lambda part: convert(*recording.read(part)))


def _without_stray_step(
    recording: Recording, options: dict[str, Any], codes: Array, bits: int, users: int
) -> Recording:
    if warning := stray_step(options, codes, bits, users, recording.blocks):
        del options["step"]
        return replace(recording, warnings=(*recording.warnings, warning))
    return recording


def _read_pilot(name: str) -> Any:
    if name.lower() in PILOT_KINDS:
        return name
    if not Path(name).is_file():
        raise InvalidInputError(f"--pilot is {quoted(name)}; expected learned, dft or a file")
    return read_pilot_file(Path(name))


def _report(out: Path, recording: Recording, summary: Summary) -> None:
    blocks = summary.blocks
    positions = None if recording.positions is None else recording.positions[:blocks]
    print(f"wrote {out}: {blocks} blocks, mean SNR {summary.snr_sum / blocks:.1f} dB")
    if positions is not None:
        listed = ", ".join(map(str, positions[:LISTED])) + f", ... {positions[-1]}" * (
            blocks > LISTED
        )
        print(f"blocks start at symbol times {listed}; all are in `positions`")
    if summary.compared:
        ber = summary.errors / summary.compared
        print(f"BER {ber:.2e} ({summary.errors} of {summary.compared} bits)")
    common.warn(*one_of_each_kind([*recording.warnings, *sorted(summary.warnings)]))
    common.warn(*filter(None, [recording.leftover]))
