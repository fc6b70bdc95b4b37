"""The second release's batches of slots. The command now uses `recordings.nr.reception`."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from fewbit_rx import Client, OfdmReceiver
from fewbit_rx.compat.slot_finder import Slot
from fewbit_rx.errors import InvalidInputError
from fewbit_rx.nr.coding.transport import TransportCode
from fewbit_rx.nr.pusch import Pusch
from fewbit_rx.phy.arrays import Array
from fewbit_rx.recordings.batches import BATCH_VALUES, in_terms_of_flags
from fewbit_rx.recordings.nr.allocation import SHOWN, SlotSummary
from fewbit_rx.recordings.writing import ResultFile
from fewbit_rx.runtime.diagnoses import one_of_each_kind
from fewbit_rx.runtime.inputs.checks import choices, whole_number
from fewbit_rx.runtime.outputs import OFDM_OUTPUTS

__all__ = ["SlotSummary", "read_slot", "receive_slots"]


def read_slot(slot: Slot, pusch: Pusch) -> Array:
    """[N, S, 2]."""
    length = pusch.slot_samples(slot.number - pusch.slot_number)
    return slot.source.read(slot.start, length).swapaxes(0, 1)


def _batches(slots: Sequence[Slot], pusch: Pusch) -> Iterator[tuple[list[Slot], Array]]:
    """Slots with consecutive numbers and one length, and their samples [B, N, S, 2]."""
    held: list[Slot] = []
    rows: list[Array] = []
    for slot in slots:
        row = read_slot(slot, pusch)
        follows = held and slot.number == (held[-1].number + 1) % pusch.slots_per_frame
        if held and not (
            follows and row.shape == rows[0].shape and len(rows) * row.size < 4 * BATCH_VALUES
        ):
            yield held, np.stack(rows)
            held, rows = [], []
        held.append(slot)
        rows.append(row)
    yield held, np.stack(rows)


def receive_slots(
    slots: Sequence[Slot],
    pusch: Pusch,
    receiver: OfdmReceiver | Client,
    options: dict[str, Any],
    convert: Callable[[Array], Array] | None,
    code: TransportCode | None,
    result: ResultFile,
    advance: Callable[[int], None],
) -> SlotSummary:
    """`options` are those of `pusch` beside the cell's, and `convert` makes codes of samples."""
    summary, wanted = SlotSummary(), choices("outputs", options["outputs"], OFDM_OUTPUTS)
    sign = 1 - 2 * whole_number("llr_positive", options.get("llr_positive", 0), 1)
    for batch, y in _batches(slots, pusch):
        names = {*wanted, "sinr_db", *(["llr"] if code else []), *(() if summary.first else SHOWN)}
        fields = {**asdict(pusch), **options, "slot_number": batch[0].number, "outputs": names}
        try:
            reply = receiver.pusch(convert(y) if convert else y, **fields).fields()
        except InvalidInputError as error:
            raise in_terms_of_flags(error, slice(0)) from error
        options = {**options, "version": reply["version"]}
        where = f" (in the slots from sample {batch[0].position} on)"
        found = (warning + where for warning in reply.pop("warnings", ()))
        summary.warnings = one_of_each_kind([*summary.warnings, *found])
        summary.first = summary.first or {name: reply[name][0] for name in SHOWN}
        summary.sinr_db.append(reply["sinr_db"])
        kept = {k: v for k, v in reply.items() if k in wanted or k not in OFDM_OUTPUTS}
        kept["positions"] = np.array([slot.position for slot in batch])
        kept["slot_numbers"] = np.array([slot.number for slot in batch])
        if code:
            kept["transport_blocks"], kept["crc_ok"] = code.decode(sign * reply["llr"])
            summary.crc_ok.append(kept["crc_ok"])
        result.append(kept)
        advance(len(batch))
    return summary
