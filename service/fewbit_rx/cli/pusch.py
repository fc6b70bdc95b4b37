"""`pusch`: a 5G NR recording in, LLRs and transport blocks out."""

import re
import sys
from collections.abc import Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from fewbit_rx import Client, OfdmReceiver
from fewbit_rx.cli import common
from fewbit_rx.errors import InvalidInputError, quoted
from fewbit_rx.phy.adc import WIDEBAND_STEP
from fewbit_rx.phy.block_float import WORD_BITS
from fewbit_rx.recordings.nr.cell_file import CellFile
from fewbit_rx.recordings.nr.chains import Decoder, Demodulator
from fewbit_rx.recordings.nr.grants.source import StandingGrants
from fewbit_rx.recordings.nr.opening import Opened, Recording
from fewbit_rx.recordings.nr.pipeline import NOT_HEARD, receive_slots
from fewbit_rx.recordings.nr.sink.by_grant import GrantSink, print_json_lines
from fewbit_rx.recordings.nr.sink.by_slot import DEFAULT_OUTPUTS, SHOWN, SlotSink
from fewbit_rx.recordings.nr.sink.outputs import OUTPUTS, Outputs
from fewbit_rx.recordings.nr.sink.pcap import PcapFile
from fewbit_rx.recordings.nr.slots.feeds import STANDARD_STREAM, is_pipe
from fewbit_rx.recordings.nr.slots.quantizers import Adc
from fewbit_rx.recordings.nr.stations.source import StationSlots
from fewbit_rx.recordings.readers.layout import Layout
from fewbit_rx.recordings.result_file import ResultFile
from fewbit_rx.recordings.stopping import Stop
from fewbit_rx.runtime.diagnoses import kind_of
from fewbit_rx.runtime.inputs.checks import choices, whole_number


def pusch(
    file: Annotated[
        list[Path],
        typer.Argument(
            help="Samples (SigMF, raw IQ, arrays, a pipe or -), grids, a dump, or fh.parquet."
        ),
    ],
    out: Annotated[
        Path | None, Option(help="The result, as .npz or .mat; or - for JSON lines.")
    ] = None,
    cell: Annotated[
        Path | None, Option(help="A TOML file with the carrier, and any one allocation.")
    ] = None,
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
        Path | None,
        Option(help="The cell's schedule, as CSV or JSON Lines; or Aerial's fapi.parquet."),
    ] = None,
    first_frame: Annotated[
        int | None, Option(min=0, help="The frame that the recording starts in; found by default.")
    ] = None,
    adc_bits: Annotated[
        str | None, Option(help="Compare ADCs: some of 1 to 8 and full, such as 2,4,full.")
    ] = None,
    fronthaul_bits: Annotated[
        str | None, Option(help="Compare mantissas of block floating point: some of 1 to 16, full.")
    ] = None,
    gnb_log: Annotated[
        Path | None, Option(help="The log of OCUDU or srsRAN, whose dump the file is; or -.")
    ] = None,
    follow: Annotated[
        bool, Option("--follow", help="Wait for that log to grow, until Ctrl-C.")
    ] = False,
    pcap: Annotated[Path | None, Option(help="Write the decoded blocks for Wireshark.")] = None,
    sample_rate: common.SampleRate = None,
    frequency: common.Frequency = None,
) -> None:
    """Find and receive the slots of a 5G NR recording, in this process or through --url."""
    common.check_targets([*file, cell, grants, gnb_log], out, plot, pcap)
    recording = Recording(
        files=file,
        cell=CellFile.read(cell) if cell else None,
        schedule=grants,
        first_frame=first_frame,
        gnb_log=gnb_log,
        follow=follow,
        layout=Layout(None, offset or 0, dtype, antennas, axes, struct),
        offset=offset,
        encoding=encoding,
        requantize=requantize,
        adc_bits=_read_depths("--adc-bits", adc_bits, max(WIDEBAND_STEP)),
        fronthaul_bits=_read_depths("--fronthaul-bits", fronthaul_bits, WORD_BITS),
        tuning=(sample_rate, frequency),
        warn=common.warn,
    )
    options = recording.cell.options if recording.cell else {}
    is_printed = str(out) == STANDARD_STREAM
    is_by_grant = bool(grants or gnb_log or pcap or recording.sweep or is_printed or not out)
    names = outputs or options.get("outputs", "" if is_by_grant else DEFAULT_OUTPUTS)
    names = choices("outputs", names, OUTPUTS) if names else set()
    sign = whole_number("llr_positive", options.get("llr_positive", 0), 1)

    with ExitStack() as stack:
        stack.enter_context((stop := Stop()).on_signals())
        receiver = (
            stack.enter_context(common.patient_client(url, None, api_key, ca_file))
            if url
            else OfdmReceiver.load(models, backend=backend)
        )
        result = None
        if out and not is_printed:
            is_live = follow or any(map(is_pipe, file))
            result = stack.enter_context(closing(ResultFile(out, None if is_live else 0, True)))
        carrier, slots, source, _ = opened = recording.open(stack, receiver)
        wanted, shown = Outputs(names, sign, carrier), SHOWN if plot and not is_by_grant else ()
        chains = _chains(opened, receiver, options, wanted, shown, is_by_grant, recording.sweep)
        if result and not isinstance(source, StationSlots):
            by_slot, slots.losses.note = slots.most_slots, result.lose
            result.most_rows = len(chains) * source.most_in(by_slot) if is_by_grant else by_slot
        sink: SlotSink | GrantSink
        if isinstance(source, StandingGrants) and result and not is_by_grant:
            sink = SlotSink(source, wanted, result, plot)
        else:
            packets = stack.enter_context(closing(PcapFile(pcap))) if pcap else None
            rows = print_json_lines if is_printed else result.append if result else None
            sink = GrantSink(chains, wanted, rows, plot, packets)

        with common.progress_bar(is_hidden=is_printed and sys.stdout.isatty()) as progress:
            task = progress.add_task(f"{slots.unit}s", total=slots.length)
            slots.passed = lambda position: progress.update(task, completed=position)
            warnings = receive_slots(slots, source, chains, sink, stop)
            if isinstance(source, StationSlots):
                source.vouch()
                # Its grants are taken for retransmissions wherever they may be.
                warnings = [text for text in warnings if kind_of(text) != "harq"]
            if not sink.slots:
                common.warn(*slots.warnings, *sink.obstacles)
                why = "no slot was found: "
                raise stop.cause or InvalidInputError(why + slots.why_none(bool(grants)))
            slots.losses.flush()
            if result:
                stop.commit(result, slots.position)
            if not stop.cause:
                slots.passed(slots.length or slots.position)
        extent, table = sink.summary(slots.seconds, bool(stop.cause))
        title = f"{f'wrote {out}:' if result else 'received'} {sink.slots} slots{extent}"
        if unheard := slots.losses.slots[NOT_HEARD]:
            title += f"; nothing was heard in {unheard} others"
        print(title, table, sep="\n", file=sys.stderr if is_printed else sys.stdout)
        common.warn(*slots.warnings, *sink.warnings, *warnings)
        sink.draw()
        stop.finish(f"the results end at {slots.unit} {slots.position}")


def _chains(
    opened: Opened,
    receiver: OfdmReceiver | Client,
    stated: Mapping[str, Any],
    outputs: Outputs,
    shown: tuple[str, ...],
    is_by_grant: bool,
    sweep: str,
) -> list[Decoder]:
    """A sweep runs each depth with the conventional receiver, and then with ours."""
    grants, first = opened.grants, opened.quantizers[0]
    options: dict[str, Any] = {name: stated.get(name) for name in ("rounds", "snr_db")}
    if isinstance(grants, StandingGrants) and not grants.code:
        if is_by_grant:
            raise InvalidInputError(
                "a table of users, --out -, --pcap and a comparison decode the blocks, so they "
                "need mcs and rnti in the cell file, or --grants"
            )
        options |= {"outputs": {*outputs.names, *shown, "sinr_db"}}
        options |= {"modulation": stated["modulation"], "llr_positive": outputs.llr_positive}
        adc = first if isinstance(first, Adc) else Adc.for_grids(None)  # /pusch takes no grid
        return [Demodulator(adc, receiver, options, allocation=grants.cell.pusch)]
    # An allocation's result is its symbols too, and a sweep compares SINRs. Both go on improving
    # after the blocks decode.
    options |= {"outputs": outputs.of_uplink((*shown, *["antenna_db"] * is_by_grant))}
    options |= {"early_stop": is_by_grant and not sweep}
    if not sweep:
        return [Decoder(first, receiver, options)]
    pair = ((options | {"rounds": 0}, True), (options, False))
    return [Decoder(each, receiver, *own) for each in opened.quantizers for own in pair]


def _read_depths(flag: str, text: str | None, most: int) -> list[int | None] | None:
    if text is None:
        return None
    depths = {str(bits): bits for bits in range(1, most + 1)} | {"full": None}
    names = re.split(r"[\s,]+", text.strip().lower())
    if any(name not in depths for name in names):
        raise InvalidInputError(
            f"{flag} is {quoted(text)}; expected some of 1 to {most} and full, such as 2,4,full"
        )
    return [bits for name, bits in depths.items() if name in names]
