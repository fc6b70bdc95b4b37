"""Running a recording through a receiver, a bounded batch at a time."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from rich.progress import Progress

from fewbit_rx import Client, Receiver
from fewbit_rx.errors import InvalidInputError
from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.recordings.codes import in_terms_of_flags
from fewbit_rx.recordings.flat.recording import Recording
from fewbit_rx.recordings.readers.arrays import BY_BLOCK
from fewbit_rx.recordings.result_file import ResultFile
from fewbit_rx.recordings.stopping import Stop
from fewbit_rx.runtime.diagnoses import PLACE, one_of_each_kind, renumbered
from fewbit_rx.runtime.inputs.checks import choice, choices, per_block
from fewbit_rx.runtime.outputs import FLAT_OUTPUTS
from fewbit_rx.runtime.slicing import even_slices

BATCH_VALUES = 1 << 20


@dataclass
class Summary:
    modulation: str
    symbols: Array = field(default_factory=lambda: np.empty(0))  # of the first batch
    h: Array = field(default_factory=lambda: np.empty(0))
    snr_sum: float = 0.0
    errors: int = 0
    compared: int = 0
    warnings: set[str] = field(default_factory=set)
    sinr_db: list[Array] = field(default_factory=list)  # of each batch, where it was asked for
    blocks: int = 0  # that were received


def receive_recording(
    recording: Recording,
    receiver: Receiver | Client,
    options: dict[str, Any],
    result: ResultFile,
    progress: Progress,
    stop: Stop,
    *,
    true_bits: Array | None,
    also: tuple[str, ...] = (),
) -> Summary:
    """`options` are those of `receive`, for the whole recording.

    `also` names further outputs for the summary alone. An error or a signal ends the run, and
    becomes `stop`'s cause. Messages count the blocks as the result's rows do.
    """
    summary = Summary(choice("modulation", options["modulation"], CONSTELLATIONS))
    wanted = choices("outputs", options["outputs"], FLAT_OUTPUTS)
    options = {**options, "outputs": wanted | {"symbols", "bits", *also}}
    by_block = {
        name: per_block(name, options[name], recording.blocks)
        for name in BY_BLOCK
        if name in options
    }
    task, warnings = progress.add_task("blocks", total=recording.blocks), list[str]()
    with stop.catching():
        for part in even_slices(0, recording.blocks, BATCH_VALUES // recording.block_values):
            options |= {name: v[part] if v.ndim else v for name, v in by_block.items()}
            fields = _receive(receiver, recording, part, options)
            options["version"] = fields["version"]
            warnings = one_of_each_kind([*warnings, *fields.pop("warnings")])
            with stop.deferred():
                result.append(
                    {k: v for k, v in fields.items() if k in wanted or k not in FLAT_OUTPUTS}
                )
                _note(summary, fields)
                if true_bits is not None:
                    _compare(summary, fields["bits"], np.asarray(true_bits), recording, part)
            progress.advance(task, len(fields["h"]))
    summary.warnings.update(warnings)
    return summary


def _receive(
    receiver: Receiver | Client,
    recording: Recording,
    part: slice,
    options: dict[str, Any],
) -> dict[str, Any]:
    def in_terms_of_file(text: str) -> str:
        text = in_terms_of_flags(text)
        if PLACE.search(text) or not part.start:
            return renumbered(text, range(part.start, part.stop))
        return f"{text} (in blocks {part.start} to {part.stop - 1})"

    try:
        fields = receiver.receive(*recording.read(part), **options).fields()
    except InvalidInputError as error:
        raise InvalidInputError(in_terms_of_file(str(error)), error.field) from error
    fields["warnings"] = [*map(in_terms_of_file, fields.get("warnings", ()))]
    if recording.positions is not None:
        fields["positions"] = recording.positions[part]
    return fields


def _note(summary: Summary, fields: dict[str, Any]) -> None:
    if not summary.blocks:
        summary.symbols, summary.h = fields["symbols"], fields["h"]
    if "sinr_db" in fields:
        summary.sinr_db.append(fields["sinr_db"])
    summary.blocks += len(fields["h"])
    summary.snr_sum += float(np.mean(fields["snr_db"])) * len(fields["h"])


def _compare(
    summary: Summary, found: Array, true: Array, recording: Recording, part: slice
) -> None:
    true = true if true.ndim == 4 else true[None]
    if true.shape == (recording.blocks, *found.shape[1:]):
        summary.errors += int(np.count_nonzero(found != true[part]))
        summary.compared += found.size
    else:
        summary.warnings.add(f"no BER: the true bits {list(true.shape)} are not of this reception")
