"""`pusch`: a 5G NR recording in, LLRs and transport blocks out."""

import re
import sys
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from fewbit_rx import Client, OfdmReceiver
from fewbit_rx.cli import common
from fewbit_rx.errors import InvalidInputError, quoted
from fewbit_rx.phy.adc import UNIT_STEP
from fewbit_rx.recordings.nr.cell_file import CellFile
from fewbit_rx.recordings.nr.chains import Decoder, Demodulator
from fewbit_rx.recordings.nr.grants.schedule_file import read_schedule_file
from fewbit_rx.recordings.nr.grants.source import ScheduledGrants, StandingGrants
from fewbit_rx.recordings.nr.pipeline import NOT_HEARD, receive_slots
from fewbit_rx.recordings.nr.sink.by_grant import GrantSink
from fewbit_rx.recordings.nr.sink.by_slot import DEFAULT_OUTPUTS, SHOWN, SlotSink
from fewbit_rx.recordings.nr.sink.outputs import OUTPUTS, Outputs
from fewbit_rx.recordings.nr.slots.feeds import STANDARD_STREAM, open_feeds
from fewbit_rx.recordings.nr.slots.front_end import Adc, FrontEnd
from fewbit_rx.recordings.nr.slots.source import SampledSlots
from fewbit_rx.recordings.readers.layout import Layout
from fewbit_rx.recordings.result_file import ResultFile
from fewbit_rx.recordings.stopping import Stop
from fewbit_rx.runtime.inputs.checks import choice, choices, whole_number
from fewbit_rx.runtime.inputs.packed import ALL_ENCODINGS, PACKED

Grants = ScheduledGrants | StandingGrants
DEPTHS = {str(bits): bits for bits in UNIT_STEP} | {"full": None}


def pusch(
    file: Annotated[
        list[Path],
        typer.Argument(help="SigMF, raw IQ, an array file with y, one an antenna, a pipe, or -."),
    ],
    cell: Annotated[Path, Option(help="A TOML file with the carrier, and any one allocation.")],
    out: Annotated[Path, Option(help="The result, as .npz or .mat; or - for JSON lines.")],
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
        str | None, Option(help="Of the arrays that /pusch and /uplink offer.")
    ] = None,
    plot: Annotated[Path | None, Option(help="Draw the result here.")] = None,
    models: common.Models = None,
    url: common.Url = None,
    api_key: common.ApiKey = None,
    ca_file: common.CaFile = None,
    backend: common.Backend = None,
    grants: Annotated[
        Path | None, Option(help="The cell's schedule, as CSV or JSON Lines.")
    ] = None,
    first_frame: Annotated[
        int | None, Option(min=0, help="The frame that the recording starts in, for --grants.")
    ] = None,
    adc_bits: Annotated[
        str | None, Option(help="Receive full-resolution samples at each of 1,2,3,4,full.")
    ] = None,
    sample_rate: common.SampleRate = None,
    frequency: common.Frequency = None,
) -> None:
    """Find and receive the slots of a 5G NR recording, in this process or through --url."""
    common.check_targets([*file, cell, grants], out, plot)
    stated = CellFile.read(cell)
    depths = [stated.adc_bits] if adc_bits is None else _read_depths(adc_bits)
    form = choice("encoding", encoding or stated.options.get("encoding", "offset"), ALL_ENCODINGS)
    packed_bits, form = (depths[0], "offset") if form == PACKED else (None, form)
    source = _grants(stated, grants, first_frame)
    is_by_grant = bool(grants) or str(out) == STANDARD_STREAM or len(depths) > 1
    wanted = _outputs(stated, outputs, is_by_grant)

    with ExitStack() as stack:
        stack.enter_context((stop := Stop()).on_signals())
        receiver = (
            stack.enter_context(common.patient_client(url, None, api_key, ca_file))
            if url
            else OfdmReceiver.load(models, backend=backend)
        )
        layout = Layout(None, offset or 0, dtype, antennas, axes, struct)
        raw = stack.enter_context(open_feeds(file, layout, source.users, packed_bits))
        result = None
        if str(out) != STANDARD_STREAM:
            result = ResultFile(out, None if raw[0].is_live else 0, batched=True)
            stack.enter_context(closing(result))
        carrier = stated.recorded_at(raw[0].frequency if frequency is None else frequency).carrier
        adc = (depths, form, requantize or adc_bits is not None)
        front_end = FrontEnd.judged(raw, carrier, *adc, (sample_rate, frequency))
        slots = SampledSlots(front_end, source.timetable(carrier), offset)

        shown = SHOWN if plot and not is_by_grant else ()
        chains = _chains(front_end.adcs, receiver, stated, source, wanted, shown, is_by_grant)
        if result:
            by_slot, slots.losses.note = slots.most_slots, result.lose
            result.most_rows = len(chains) * source.most_in(by_slot) if is_by_grant else by_slot
        sink: SlotSink | GrantSink = (
            SlotSink(source, wanted, result, plot)
            if isinstance(source, StandingGrants) and result and not is_by_grant
            else GrantSink(chains, wanted, result, plot)
        )

        with common.progress_bar(is_hidden=not result and sys.stdout.isatty()) as progress:
            task = progress.add_task("samples", total=slots.length)
            slots.passed = lambda position: progress.update(task, completed=position)
            warnings = receive_slots(slots, source, chains, sink, stop)
            if not sink.slots:
                common.warn(*front_end.warnings)
                why = "no slot was found: "
                raise stop.cause or InvalidInputError(why + slots.why_none(bool(grants)))
            slots.losses.flush()
            if result:
                stop.commit(result, slots.position)
        _report(out if result else None, slots, sink, bool(stop.cause))
        common.warn(*slots.warnings, *warnings)
        sink.draw(slots.sample_rate)
        stop.finish(f"the results end at sample {slots.position}")


def _grants(cell: CellFile, schedule: Path | None, first_frame: int | None) -> Grants:
    if schedule:
        if "modulation" in cell.options:
            common.warn(f"in {cell.path}, modulation was ignored: each grant's mcs decides it")
        return ScheduledGrants(read_schedule_file(schedule, cell, first_frame, common.warn))
    if first_frame is not None:
        raise InvalidInputError("--first-frame places a schedule, so it needs --grants")
    return StandingGrants(cell.allocation(), cell.uplink_slots)


def _outputs(cell: CellFile, flag: str | None, is_by_grant: bool) -> Outputs:
    names = flag or cell.options.get("outputs", "" if is_by_grant else DEFAULT_OUTPUTS)
    sign = whole_number("llr_positive", cell.options.get("llr_positive", 0), 1)
    return Outputs(choices("outputs", names, OUTPUTS) if names else set(), sign, cell.carrier)


def _chains(
    adcs: list[Adc],
    receiver: OfdmReceiver | Client,
    cell: CellFile,
    grants: Grants,
    outputs: Outputs,
    shown: tuple[str, ...],
    is_by_grant: bool,
) -> list[Decoder]:
    """Several ADCs are compared, each with the conventional receiver and then with ours."""
    options: dict[str, Any] = {name: cell.options.get(name) for name in ("rounds", "snr_db")}
    if isinstance(grants, StandingGrants) and not grants.code:
        if is_by_grant:
            raise InvalidInputError(
                "--out - and a comparison of ADCs decode the blocks, so they need mcs and rnti in "
                "the cell file, or --grants"
            )
        options |= {"outputs": {*outputs.names, *shown, "sinr_db"}}
        options |= {"modulation": cell.options["modulation"], "llr_positive": outputs.llr_positive}
        return [Demodulator(adcs[0], receiver, options, allocation=grants.cell.pusch)]
    # An allocation's result is its symbols too, which go on improving after the blocks decode.
    options |= {"outputs": outputs.of_uplink(shown), "early_stop": is_by_grant}
    if len(adcs) == 1:
        return [Decoder(adcs[0], receiver, options)]
    pair = ((options | {"rounds": 0}, True), (options, False))
    return [Decoder(adc, receiver, *each) for adc in adcs for each in pair]


def _report(
    out: Path | None, slots: SampledSlots, sink: SlotSink | GrantSink, is_stopped: bool
) -> None:
    (extent, table), unheard = (
        sink.summary(slots.seconds, is_stopped),
        slots.losses.slots[NOT_HEARD],
    )
    title = f"{f'wrote {out}:' if out else 'received'} {sink.slots} slots{extent}"
    title += f"; nothing was heard in {unheard} others" * bool(unheard)
    print(title, table, sep="\n", file=sys.stdout if out else sys.stderr)


def _read_depths(text: str) -> list[int | None]:
    names = re.split(r"[\s,]+", text.strip().lower())
    if any(name not in DEPTHS for name in names):
        raise InvalidInputError(f"--adc-bits is {quoted(text)}; expected some of 1,2,3,4,full")
    return [bits for name, bits in DEPTHS.items() if name in names]
