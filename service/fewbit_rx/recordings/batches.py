"""Running a recording through a receiver, a bounded batch at a time."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from rich.progress import Progress

from fewbit_rx import Client, Receiver
from fewbit_rx.errors import InvalidInputError
from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.recordings.frontend import pilot_strength, requantize
from fewbit_rx.recordings.recording import Recording
from fewbit_rx.recordings.writing import ResultFile
from fewbit_rx.runtime.checks import choice, choices, per_block
from fewbit_rx.runtime.outputs import ALL_OUTPUTS
from fewbit_rx.runtime.slicing import even_slices

BATCH_VALUES = 1 << 20
FAINTEST_PILOT = 1.35  # noise gives 1; four users at -10 dB and one bit give 1.7


@dataclass
class Summary:
    modulation: str
    symbols: Array = field(default_factory=lambda: np.empty(0))  # of the first batch
    h: Array = field(default_factory=lambda: np.empty(0))
    snr_sum: float = 0.0
    errors: int = 0
    compared: int = 0
    warnings: set[str] = field(default_factory=set)


def receive_recording(
    recording: Recording,
    receiver: Receiver | Client,
    options: dict[str, Any],
    result: ResultFile,
    progress: Progress,
    *,
    pilot: Array,
    requantize_bits: int | None,
    true_bits: Array | None,
) -> Summary:
    """`options` are those of `receive`, for the whole recording; `pilot` is the [K, T] sent."""
    summary = Summary(choice("modulation", options["modulation"], CONSTELLATIONS))
    wanted = choices("outputs", options["outputs"], ALL_OUTPUTS)
    options = {**options, "outputs": wanted | {"symbols", "bits"}}
    numbers = {
        name: per_block(name, options[name], recording.blocks)
        for name in ("snr_db", "step")
        if name in options
    }
    task, strength = progress.add_task("blocks", total=recording.blocks), 0.0
    for part in even_slices(0, recording.blocks, BATCH_VALUES // recording.block_values):
        samples = recording.read(part)
        options |= {name: value[part] if value.ndim else value for name, value in numbers.items()}
        try:
            if requantize_bits:
                samples = requantize(*samples, requantize_bits)
            reply = receiver.receive(*samples, **options)
        except InvalidInputError as error:
            raise _in_terms_of_flags(error, part) from error
        options["version"] = reply.version
        fields = reply.fields()
        result.append({k: v for k, v in fields.items() if k in wanted or k not in ALL_OUTPUTS})
        if not part.start:
            summary.symbols, summary.h = fields["symbols"], reply.h
        summary.snr_sum += float(np.mean(reply.snr_db)) * len(reply.h)
        strength += pilot_strength(samples[0], pilot).sum() / recording.blocks
        if true_bits is not None:
            _compare(summary, fields["bits"], np.asarray(true_bits), recording, part)
        progress.advance(task, len(reply.h))
    if strength < FAINTEST_PILOT:
        summary.warnings.add(
            "the pilot does not show in the samples, so the bits are likely noise. Check --model, "
            "--pilot, --offset, --data-symbols and --antennas"
        )
    return summary


def _in_terms_of_flags(error: InvalidInputError, part: slice) -> InvalidInputError:
    text = str(error).replace("encoding=", "--encoding ").replace("step=", "--step ")
    text += ": use --requantize" * text.endswith("quantized first")
    where = f"in blocks {part.start} to {part.stop - 1}, " if part.start else ""
    return InvalidInputError(where + text, error.field)


def _compare(
    summary: Summary, found: Array, true: Array, recording: Recording, part: slice
) -> None:
    true = true if true.ndim == 4 else true[None]
    if true.shape == (recording.blocks, *found.shape[1:]):
        summary.errors += int(np.count_nonzero(found != true[part]))
        summary.compared += found.size
    else:
        summary.warnings.add(f"no BER: the true bits {list(true.shape)} are not of this reception")
