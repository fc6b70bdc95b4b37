"""`pusch`: a 5G NR recording in, LLRs and transport blocks out."""

import re
import sys
from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Annotated

import numpy as np
import typer
from typer import Option

from fewbit_rx import OfdmReceiver
from fewbit_rx.cli import common
from fewbit_rx.cli.pusch_results import AllocationResults, GrantResults, Targets
from fewbit_rx.cli.receive import check_targets
from fewbit_rx.errors import InvalidInputError, printable, quoted
from fewbit_rx.phy.adc import UNIT_STEP
from fewbit_rx.phy.arrays import Array
from fewbit_rx.recordings import damage
from fewbit_rx.recordings.nr import expected
from fewbit_rx.recordings.nr.cell_file import CellFile
from fewbit_rx.recordings.nr.feeds import STANDARD_STREAM, RawFeed, open_feeds
from fewbit_rx.recordings.nr.front_end import Adc, Tuner, some_pieces
from fewbit_rx.recordings.nr.missing import no_slot_error
from fewbit_rx.recordings.nr.reception import DROPPED, NOT_HEARD, Losses, Reception
from fewbit_rx.recordings.nr.resampling import TunedFeed
from fewbit_rx.recordings.nr.schedule_file import read_schedule_file
from fewbit_rx.recordings.recording import Layout
from fewbit_rx.recordings.result_file import ResultFile
from fewbit_rx.recordings.stated import range_check
from fewbit_rx.recordings.stopping import Stop
from fewbit_rx.recordings.values import few_bit_depth
from fewbit_rx.runtime.inputs.checks import choice
from fewbit_rx.runtime.inputs.packed import ALL_ENCODINGS, PACKED
from fewbit_rx.uplink.finding.timetable import Timetable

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
        str | None, Option(help="Of /pusch's arrays; with --grants, of /uplink's further ones.")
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
    is_streamed = str(out) == STANDARD_STREAM
    check_targets([*file, cell, grants], out, plot)
    if first_frame is not None and grants is None:
        raise InvalidInputError("--first-frame places a schedule, so it needs --grants")
    stated = CellFile.read(cell)
    depths = [stated.adc_bits] if adc_bits is None else _read_depths(adc_bits)
    allocation = None if grants else stated.allocation()
    schedule = read_schedule_file(grants, stated, first_frame, _warn) if grants else {}
    form = choice("encoding", encoding or stated.options.get("encoding", "offset"), ALL_ENCODINGS)
    packed_bits, form = (depths[0], "offset") if form == PACKED else (None, form)
    requantize |= adc_bits is not None

    with ExitStack() as stack:
        stack.enter_context((stop := Stop()).on_signals())
        receiver = (
            stack.enter_context(common.patient_client(url, None, api_key, ca_file))
            if url
            else OfdmReceiver.load(models, backend=backend)
        )
        layout = Layout(None, offset or 0, dtype, antennas, axes, struct)
        users = len(allocation.pusch.dmrs_ports) if allocation else 1
        raw = stack.enter_context(open_feeds(file, layout, users, packed_bits))
        stated = stated.recorded_at(raw[0].frequency if frequency is None else frequency)
        if allocation:
            allocation = stated.allocation()
            timetable = expected.allocation_timetable(allocation.pusch, stated.uplink_slots)
        else:
            timetable = expected.schedule_timetable(stated.carrier, schedule)
        result = None
        if not is_streamed:
            rows = sum(map(len, schedule.values())) or _most_slots(raw, timetable)
            result = ResultFile(out, None if raw[0].is_live else rows, batched=True)
            stack.enter_context(closing(result))

        sample = np.concatenate(some_pieces(raw, timetable.carrier, depths[0]))
        tuner = Tuner(timetable.carrier, sample, sample_rate, frequency)
        feeds = [tuner.tune(feed) for feed in raw]
        adcs = _adcs(sample, tuner, depths, form, requantize)
        targets = Targets(out, result, plot, stop)
        options = stated.options | ({"outputs": outputs} if outputs else {})
        results: AllocationResults | GrantResults
        if allocation and result and len(adcs) == 1:
            results = AllocationResults(allocation, options, adcs[0], receiver, targets)
        else:
            sent = expected.standing_grants(allocation) if allocation else schedule
            results = GrantResults(
                sent, stated.options.get("rounds"), outputs, adcs, receiver, targets
            )

        losses = Losses(result)
        in_range = range_check(sample.ravel(), depths[0], form, requantize)
        with common.progress_bar(is_hidden=is_streamed and sys.stdout.isatty()) as progress:
            total = None if raw[0].is_live else raw[-1].position + raw[-1].times
            task = progress.add_task("samples", total=total)
            reception = Reception(
                timetable,
                results.sink,
                losses,
                in_range,
                lambda n: progress.update(task, completed=n),
            )
            with stop.catching():
                reception.run(feeds, _stated_start(feeds, timetable, offset))
            if not results.sink.slots:
                _warn(*tuner.warnings)
                raise stop.cause or no_slot_error(feeds, timetable, losses, offset, bool(grants))
            losses.flush()
            if result:
                stop.commit(result, reception.position)

        tuned = feeds[0][0]
        samples = tuned.tuned_sample(reception.position - raw[0].position)
        results.report(samples / timetable.carrier.sample_rate, losses.slots[NOT_HEARD])
        _warn(*(w for feed in raw for w in feed.warnings), *tuner.warnings, *_notes(losses))
        _warn(*results.sink.warnings)
        results.draw(tuned.raw_sample(round(timetable.carrier.sample_rate)))
        stop.finish(f"the results end at sample {reception.position}")


def _read_depths(text: str) -> list[int | None]:
    names = re.split(r"[\s,]+", text.strip().lower())
    if any(name not in DEPTHS for name in names):
        raise InvalidInputError(f"--adc-bits is {quoted(text)}; expected some of 1,2,3,4,full")
    return [bits for name, bits in DEPTHS.items() if name in names]


def _adcs(
    sample: Array, tuner: Tuner, depths: list[int | None], encoding: str, requantize: bool
) -> list[Adc]:
    recorded = few_bit_depth(sample)
    if recorded and len(depths) > 1:
        raise InvalidInputError(
            f"--adc-bits compares ADCs on full-resolution samples, not on {recorded}-bit codes"
        )
    if recorded and depths == [None]:
        raise InvalidInputError(
            f"the samples look like {recorded}-bit codes; state adc_bits in the cell file"
        )
    # A resampled recording has no offset left, whatever its words were.
    values = (sample - sample.mean(dtype=float) if tuner.resamples else sample).ravel()
    return [Adc.of(values, bits, encoding, requantize) for bits in depths]


def _most_slots(feeds: Sequence[RawFeed], timetable: Timetable) -> int:
    return sum(-(-feed.times // timetable.carrier.slot_samples()) for feed in feeds)


def _stated_start(
    feeds: Sequence[tuple[TunedFeed, float]], timetable: Timetable, offset: int | None
) -> int | None:
    """Several rows or captures of one slot's length each start with their slot."""
    if len(feeds) == 1:
        return offset
    if offset is not None:
        raise InvalidInputError("the recording has gaps or rows, which --offset cannot cross")
    return (
        0 if all(timetable.is_slot_length(f.tuned_sample(f.raw.times)) for f, _ in feeds) else None
    )


def _notes(losses: Losses) -> list[str]:
    """Noise and idle slots are no cause for a warning."""
    return [
        f"the slot at sample {losses.first[cause]} was left out, since {cause}"
        + f"; so were {count - 1} more, which are in `lost`" * (count > 1)
        for cause in (*damage.CAUSES, DROPPED)
        if (count := losses.slots[cause])
    ]


def _warn(*warnings: str) -> None:
    for warning in warnings:
        print(f"warning: {printable(warning)}", file=sys.stderr)
