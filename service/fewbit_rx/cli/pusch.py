"""`pusch`: a 5G NR recording in, LLRs and transport blocks out."""

import sys
from collections.abc import Sequence
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from rich.progress import Progress
from typer import Option

from fewbit_rx import Client, OfdmReceiver
from fewbit_rx.cli import common
from fewbit_rx.cli.receive import check_targets
from fewbit_rx.errors import InvalidInputError, printable
from fewbit_rx.nr.coding.transport import TransportCode
from fewbit_rx.ofdm.inputs import read_modulations
from fewbit_rx.phy.arrays import Array
from fewbit_rx.recordings.nr.batches import SlotSummary, read_slot, receive_slots
from fewbit_rx.recordings.nr.cell_file import Cell, read_cell
from fewbit_rx.recordings.nr.sources import open_sources
from fewbit_rx.recordings.recording import Layout
from fewbit_rx.recordings.stated import converter
from fewbit_rx.recordings.writing import ResultFile
from fewbit_rx.runtime.diagnoses import IQ_SWAP
from fewbit_rx.runtime.inputs.checks import choice, numeric_array
from fewbit_rx.runtime.inputs.packed import ALL_ENCODINGS, PACKED
from fewbit_rx.uplink.finding import FEWEST_PRBS, Slot, SlotFinder, Source


def pusch(
    file: Annotated[
        list[Path],
        typer.Argument(help="SigMF, raw IQ, or an array file with y; or one for each antenna."),
    ],
    cell: Annotated[Path, Option(help="A TOML file of /pusch's fields, with mcs and rnti.")],
    out: Annotated[Path, Option(help="The result, as .npz or .mat.")],
    offset: Annotated[
        int | None, Option(min=0, help="The sample where a slot starts; found by default.")
    ] = None,
    requantize: Annotated[
        bool, Option("--requantize", help="Apply gain control and the cell's ADC first.")
    ] = False,
    encoding: Annotated[str | None, Option(help="offset, twos_complement, odd or levels.")] = None,
    dtype: Annotated[str | None, Option(help="Raw IQ: ci8, cu8, ci16_le, ci16_be, cf32...")] = None,
    antennas: Annotated[int | None, Option(min=1, help="Raw IQ: interleaved antennas.")] = None,
    axes: Annotated[str | None, Option(help="An array file's order of axes, such as TN.")] = None,
    struct: Annotated[str | None, Option(help="The struct or group with the samples.")] = None,
    outputs: Annotated[
        str | None, Option(help="Of /pusch's; by default bits, llr, sinr_db, cfo and delay.")
    ] = None,
    plot: Annotated[Path | None, Option(help="Draw the constellations and channel here.")] = None,
    models: common.Models = None,
    url: common.Url = None,
    api_key: common.ApiKey = None,
    ca_file: common.CaFile = None,
    backend: common.Backend = None,
) -> None:
    """Find and receive the slots of a 5G NR recording, in this process or through --url."""
    check_targets([*file, cell], out, plot)
    stated = read_cell(cell)
    options = {
        "outputs": "bits,llr,sinr_db,cfo,delay",
        **stated.options,
        "adc_bits": stated.adc_bits,
    }
    options |= {k: v for k, v in {"outputs": outputs, "encoding": encoding}.items() if v}
    code, notes = _transport_code(stated, options), []
    users = len(stated.pusch.dmrs_ports)
    constellations = read_modulations(options["modulation"], users)
    form = choice("encoding", options.pop("encoding", "offset"), ALL_ENCODINGS)
    layout = Layout(None, offset or 0, dtype, antennas, axes, struct)
    with ExitStack() as stack:
        receiver: OfdmReceiver | Client = (
            stack.enter_context(Client(url, api_key=api_key, ca_file=ca_file))
            if url
            else OfdmReceiver.load(models, backend=backend)
        )
        packed_bits = stated.adc_bits if form == PACKED else None
        sources = stack.enter_context(open_sources(file, layout, users, packed_bits))
        with common.progress_bar() as progress:
            slots = _find_slots(sources, stated, offset, progress)
            sample = _some_values(slots, stated)
            form = "offset" if packed_bits else form
            convert = converter(sample, stated.adc_bits, form, requantize, "adc_bits")
            options["encoding"] = "offset" if convert else form
            result = stack.enter_context(closing(ResultFile(out, len(slots), True)))
            advance = partial(progress.advance, progress.add_task("slots", total=len(slots)))
            summary = receive_slots(
                slots, stated.pusch, receiver, options, convert, code, result, advance
            )
        if code:
            result.add("tb_sizes", np.array(code.sizes))
        if len(lost := _lost(sources, slots, stated)):
            result.add("lost", lost)
            missed, first = np.diff(lost).sum(), lost[0, 0]
            notes.append(f"{missed} samples are in no slot, the first at {first}; see `lost`")
        result.commit()
    _report(out, slots, stated, summary)
    for warning in (*(w for s in sources for w in s.warnings), *notes, *summary.warnings):
        print(f"warning: {printable(warning)}", file=sys.stderr)
    if plot:
        from fewbit_rx.recordings.nr.plot import plot_slots

        plot_slots(plot, summary, stated.pusch, constellations)


def _transport_code(cell: Cell, options: dict[str, Any]) -> TransportCode | None:
    """It also settles the modulation among the options."""
    if cell.coding is None:
        return None
    code = TransportCode(cell.pusch, cell.coding)
    stated = read_modulations(options.setdefault("modulation", code.modulations), len(code.sizes))
    if [constellation.name for constellation in stated] != code.modulations:
        raise InvalidInputError(
            f"modulation differs from that of mcs, which is {','.join(code.modulations)}; is "
            "mcs_table right?"
        )
    return code


def _find_slots(
    sources: Sequence[Source], cell: Cell, offset: int | None, progress: Progress
) -> list[Slot]:
    finder, slots, number = SlotFinder(cell.pusch), list[Slot](), cell.pusch.slot_number
    lengths = {finder.length(each) for each in range(cell.pusch.slots_per_frame)}
    cut = offset is None and all(source.times in lengths for source in sources)  # a slot a row
    if offset is None and not cut and cell.pusch.prbs < FEWEST_PRBS:
        raise InvalidInputError(
            f"the DMRS of under {FEWEST_PRBS} PRBs cannot be told from chance; give --offset"
        )
    if offset is not None and len(sources) > 1:
        raise InvalidInputError("the recording has gaps or rows, which --offset cannot cross")
    task = progress.add_task("search", total=sum(source.times for source in sources))
    for source in sources:
        if offset is None and not cut:
            slots += finder.follow(source, number, partial(progress.advance, task))
        else:
            known = cell.pusch.transform_precoding or cell.pusch.prbs < FEWEST_PRBS
            slots += finder.on_grid(source, offset or 0, number if known else None)
        number = (slots[-1].number + 1) % cell.pusch.slots_per_frame if slots else number
    progress.update(task, completed=sum(source.times for source in sources))
    if not slots:
        raise InvalidInputError(f"no slot was found: {_why_none(sources, cell, offset)}")
    return slots


def _why_none(sources: Sequence[Source], cell: Cell, offset: int | None) -> str:
    longest, needed = max(sources, key=lambda source: source.times), cell.pusch.slot_samples()
    if longest.times - (offset or 0) < needed:
        return f"one takes {needed} samples, and the recording has {longest.times - (offset or 0)}"
    if next(SlotFinder(cell.pusch, conjugate=True).follow(longest, 0, lambda _: None), None):
        return IQ_SWAP.format("the DMRS").partition(": ")[2]
    return (
        f"no whole slot has the DMRS of this cell, at {cell.pusch.sample_rate / 1e6:g} million "
        "samples a second. With --offset and slot_number, a warning names the cell_id that it has"
    )


def _some_values(slots: Sequence[Slot], cell: Cell) -> Array:
    picked = (read_slot(slot, cell.pusch).ravel() for slot in slots[:: -(-len(slots) // 4)])
    return numeric_array(
        "the capture", np.concatenate([v[:: 1 + v.size // 2**15 | 1] for v in picked])
    )


def _lost(sources: Sequence[Source], slots: Sequence[Slot], cell: Cell) -> Array:
    """[stretches, 2]. A slot may move by a prefix without anything being lost."""
    pusch, starts = cell.pusch, [slot.position for slot in slots]
    ends = [s.position + pusch.slot_samples(s.number - pusch.slot_number) for s in slots]
    last = sources[-1].position + sources[-1].times
    gaps = np.array([[sources[0].position, *ends], [*starts, last]]).T
    return np.asarray(gaps[gaps[:, 1] - gaps[:, 0] > pusch.frame().guard])


def _report(out: Path, slots: Sequence[Slot], cell: Cell, summary: SlotSummary) -> None:
    first = f"the first is number {slots[0].number}, at sample {slots[0].position}"
    print(f"wrote {out}: {len(slots)} slots; {first}")
    sinr_db = np.median(np.concatenate(summary.sinr_db), axis=0)
    passed = np.concatenate(summary.crc_ok).sum(axis=0) if summary.crc_ok else None
    for user, port in enumerate(cell.pusch.dmrs_ports):
        crc = "" if passed is None else f", {passed[user]} of {len(slots)} CRCs hold"
        print(f"port {port}: median SINR {sinr_db[user]:.1f} dB{crc}")
