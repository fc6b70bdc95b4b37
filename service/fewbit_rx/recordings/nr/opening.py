"""From the files that `pusch` is given to a source of slots, a source of grants and quantizers."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

from fewbit_rx import Client, OfdmReceiver
from fewbit_rx.errors import InvalidInputError, UnreadableError
from fewbit_rx.nr.carrier import Carrier
from fewbit_rx.recordings.nr.cell_file import CellFile
from fewbit_rx.recordings.nr.chains import Decoder
from fewbit_rx.recordings.nr.finding import by_crc
from fewbit_rx.recordings.nr.grants.schedule_file import read_schedule_file
from fewbit_rx.recordings.nr.grants.source import ScheduledGrants, StandingGrants
from fewbit_rx.recordings.nr.pipeline import Slot, Transmission
from fewbit_rx.recordings.nr.slots.feeds import open_feeds
from fewbit_rx.recordings.nr.slots.front_end import FrontEnd
from fewbit_rx.recordings.nr.slots.grids import ArrayGrids, GridFile, GridSlots, holds_grids
from fewbit_rx.recordings.nr.slots.quantizers import Adc, Fronthaul, Quantizer
from fewbit_rx.recordings.nr.slots.source import SampledSlots
from fewbit_rx.recordings.nr.stations.gnb import GnbFiles
from fewbit_rx.recordings.nr.stations.records import Station
from fewbit_rx.recordings.nr.stations.source import StationSlots
from fewbit_rx.recordings.readers.layout import Layout
from fewbit_rx.runtime.inputs.checks import choice
from fewbit_rx.runtime.inputs.packed import ALL_ENCODINGS, PACKED

Depths = Sequence[int | None]  # None is full resolution
PARQUET_MAGIC = b"PAR1"


class Opened(NamedTuple):
    carrier: Carrier
    slots: SampledSlots | GridSlots
    grants: ScheduledGrants | StandingGrants | StationSlots
    quantizers: Sequence[Quantizer]


@dataclass(frozen=True, kw_only=True)
class Recording:
    """The command's files, and the flags that say how to read them."""

    files: Sequence[Path]
    cell: CellFile | None
    schedule: Path | None
    first_frame: int | None
    gnb_log: Path | None
    follow: bool
    layout: Layout
    offset: int | None
    encoding: str | None
    requantize: bool
    adc_bits: Depths | None
    fronthaul_bits: Depths | None
    tuning: tuple[float | None, float | None]  # the stated sample rate and frequency
    warn: Callable[[str], None]

    @property
    def sweep(self) -> str:
        """The flag of a comparison, if there is one."""
        if self.fronthaul_bits and self.adc_bits:
            raise InvalidInputError("give --adc-bits or --fronthaul-bits, and not both")
        return (
            "--fronthaul-bits"
            if self.fronthaul_bits
            else "--adc-bits" * (len(self.adc_bits or ()) > 1)
        )

    def open(self, stack: ExitStack, receiver: OfdmReceiver | Client) -> Opened:
        if self.follow and not self.gnb_log:
            raise InvalidInputError("--follow waits for a log to grow, so it needs --gnb-log")
        if station := self._station(stack):
            slots = StationSlots(station)
            return Opened(station.carrier, slots, slots, self._grid_quantizers())
        if self.cell is None:
            raise InvalidInputError(
                "--cell is missing; only a base station's own files do without a cell file"
            )
        if holds_grids(self.files):
            return self._open_grids(self.cell.for_grids())
        return self._open_samples(self.cell, stack, receiver)

    def _station(self, stack: ExitStack) -> Station | None:
        first = self.files[0]
        if self.gnb_log:
            self._refuse_flags(
                "a dump", {"--grants": self.schedule, "--first-frame": self.first_frame}
            )
            if not first.is_file():
                raise UnreadableError(f"{first} is not a file")
            dump = stack.enter_context(first.open("rb", buffering=0))
            return GnbFiles(dump, self.gnb_log, self.cell, self.follow)
        if not _is_parquet(first):
            return None
        from fewbit_rx.recordings.nr.stations.aerial import AerialTables

        self._refuse_flags("a parquet table", {"--first-frame": self.first_frame})
        return AerialTables(first, self.schedule, self.cell)

    def _refuse_flags(self, kind: str, more: dict[str, object]) -> None:
        """Those of samples mean nothing for grids."""
        flags: dict[str, object] = {
            "a second file": self.files[1:] or None,
            "--offset": self.offset,
        }
        flags |= {"--dtype": self.layout.dtype, "--axes": self.layout.axes}
        flags |= dict(zip(("--sample-rate", "--frequency"), self.tuning, strict=True))
        for flag, value in (flags | {"--encoding": self.encoding} | more).items():
            if value is not None:
                raise InvalidInputError(f"{flag} does not go with {kind}")

    def _grid_quantizers(self) -> list[Quantizer]:
        stated = [self.cell.adc_bits] if self.cell and self.requantize else None
        if not self.fronthaul_bits and (depths := self.adc_bits or stated):
            return [Adc.for_grids(bits) for bits in depths]
        return [Fronthaul(bits) for bits in self.fronthaul_bits or [None]]

    def _grants(self, cell: CellFile, first_frame: int | None) -> ScheduledGrants | StandingGrants:
        if self.schedule:
            if "modulation" in cell.options:
                self.warn(f"in {cell.path}, modulation was ignored: each grant's mcs decides it")
            return ScheduledGrants(read_schedule_file(self.schedule, cell, first_frame, self.warn))
        if self.first_frame is not None:
            raise InvalidInputError("--first-frame places a schedule, so it needs --grants")
        return StandingGrants(cell.allocation(), cell.uplink_slots)

    def _open_grids(self, cell: CellFile) -> Opened:
        self._refuse_flags("a file of grids", {})
        file = GridFile.read(self.files[0], self.layout.struct, carrier := cell.carrier)
        grants = self._grants(
            cell, file.first_frame if self.first_frame is None else self.first_frame
        )
        scheduled = [*grants.schedule] if isinstance(grants, ScheduledGrants) else []
        slots = ArrayGrids(file, carrier, file.indices(carrier, scheduled), grants)
        return Opened(carrier, slots, grants, self._grid_quantizers())

    def _open_samples(
        self, cell: CellFile, stack: ExitStack, receiver: OfdmReceiver | Client
    ) -> Opened:
        depths = [None] if self.fronthaul_bits else self.adc_bits or [cell.adc_bits]
        stated = self.encoding or cell.options.get("encoding", "offset")
        form = choice("encoding", stated, ALL_ENCODINGS)
        packed_bits, form = (depths[0], "offset") if form == PACKED else (None, form)
        grants = self._grants(cell, self.first_frame)
        raw = stack.enter_context(open_feeds(self.files, self.layout, grants.users, packed_bits))
        frequency = self.tuning[1]
        carrier = cell.recorded_at(raw[0].frequency if frequency is None else frequency).carrier
        again = self.requantize or self.adc_bits is not None
        front_end = FrontEnd.judged(raw, carrier, depths, form, again, self.tuning, self.sweep)

        def decodes(slot: Slot, sent: Sequence[Transmission]) -> int:
            trial = Decoder(front_end.adcs[-1], receiver, {}, searches=0)
            return int(trial.receive(slot, sent)["crc_ok"].sum())

        per_frame, is_file = carrier.slots_per_frame, not raw[0].is_live
        if isinstance(grants, StandingGrants):
            if is_file and grants.code and "uplink_slots" not in cell.fields:
                trial = SampledSlots(front_end, grants.timetable(carrier), self.offset)
                judged = (trial, grants, per_frame, decodes)
                grants.downlink_slots = cache(lambda: by_crc.downlink_slots(*judged))
        elif (
            is_file
            and self.first_frame is None
            and by_crc.frames_differ(grants.schedule, per_frame)
        ):
            trial = SampledSlots(front_end, by_crc.any_frame(grants.schedule, carrier), self.offset)
            shift = per_frame * by_crc.frames_later(grants.schedule, trial, per_frame, decodes)
            grants = ScheduledGrants({n - shift: sent for n, sent in grants.schedule.items()})
        slots = SampledSlots(front_end, grants.timetable(carrier), self.offset)
        fronthauls = [Fronthaul(bits, front_end.adcs[0]) for bits in self.fronthaul_bits or ()]
        return Opened(carrier, slots, grants, fronthauls or front_end.adcs)


def _is_parquet(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return path.suffix.lower() == ".parquet" or file.read(len(PARQUET_MAGIC)) == PARQUET_MAGIC
