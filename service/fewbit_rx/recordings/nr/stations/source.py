"""A base station's files, as both the source of slots and the source of grants."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from fewbit_rx.errors import FewbitError, InvalidInputError
from fewbit_rx.nr.fields import changed
from fewbit_rx.nr.schedule import read_schedule, shared_dmrs
from fewbit_rx.ofdm.received import ResourceGrid
from fewbit_rx.phy.arrays import all_samples
from fewbit_rx.recordings.nr.pipeline import Reply, Slot, Transmission
from fewbit_rx.recordings.nr.slots.grids import GridSlots
from fewbit_rx.recordings.nr.stations import records
from fewbit_rx.recordings.nr.stations.processes import Processes
from fewbit_rx.recordings.nr.stations.records import Noted, Record, Station
from fewbit_rx.uplink.explain.dmrs_match import DmrsMatch
from fewbit_rx.uplink.slots import check_crowding
from fewbit_rx.uplink.unstated import LEAST_SCORE

# Of the blocks that the base station decoded. If none of so many decodes here, nor is heard as
# often as not, the grids are another run's.
VOUCHING_BLOCKS = 20


class StationSlots(GridSlots):
    is_standing = False

    def __init__(self, station: Station) -> None:
        self.unit = station.unit
        super().__init__(station.carrier)
        self._station, self.length, self._processes = station, station.length, Processes()
        self._sent: list[Transmission] = []
        self._record: Record  # the last that was given
        self._is_vouched, self._heard = False, list[bool]()
        self._has_grid = False

    @property
    def warnings(self) -> list[str]:
        return self._station.warnings

    def why_none(self, is_scheduled: bool) -> str:
        if not self._has_grid:
            return f"{self._station.mismatch}, since no grant has a whole grid"
        return "no grant can be received"

    def __iter__(self) -> Iterator[Slot]:
        for record in self._station:
            fault = records.NO_GRID if record.grid is None else ""
            if record.grid is not None and not all_samples(record.grid):
                fault = records.DAMAGED_GRID
            self._has_grid |= not fault
            self._sent, self._record = [], record
            for number, noted in enumerate(record.grants):
                if noted not in record.grants[:number]:  # a line may be there twice
                    self._sent.append(self._transmission(record, noted, fault))
            grid = np.zeros(0, np.complex64) if record.grid is None else record.grid
            span = record.span or range(self.position, self.position)
            yield self._slot(record.index, record.frame, span, record.carrier, grid)

    def _transmission(self, record: Record, noted: Noted, fault: str) -> Transmission:
        labels = (noted.gnb_crc_ok, record.cell)
        obstacle = noted.obstacle if noted.obstacle and not noted.keys else fault or noted.obstacle
        sent = Transmission(record.frame, noted.rnti, None, None, True, obstacle, *labels)
        keys = dict(noted.keys or {})
        if not keys.get("uci_only"):
            placed = self._processes.place(sent.user, record.index, noted)
            sent = sent._replace(process=(noted.rnti, placed.harq_id), is_new=placed.is_new)
            keys["base_graph"] = placed.base_graph
        if fault or not noted.keys or record.grid is None:
            return sent
        with suppress(FewbitError):
            codeword = read_schedule([keys], record.carrier, 1)[0][0].codeword
            grant, _ = codeword.grant, codeword.multiplex
            if sent.process and (parts := codeword.segmentation):
                self._processes.sized(sent.user, sent.process[1], parts.size, parts.base_graph)
                grant = changed(grant, tb_size=parts.size, base_graph=parts.base_graph)
            if grant.layers > len(record.grid):
                return sent._replace(obstacle=records.TOO_FEW_ANTENNAS)
            together = [*(each.grant for each in self._sent if each.grant), grant]
            check_crowding(record.carrier, together, "this slot")
            is_taken = sent.process and any(each.process == sent.process for each in self._sent)
            if not (is_taken or shared_dmrs(record.carrier, together)):
                return sent._replace(grant=grant, keys=keys if keys.get("tb_size") else None)
        return sent._replace(obstacle=records.DAMAGED_ENTRY, process=None)

    def at(self, index: int) -> Sequence[Transmission]:
        return self._sent

    def passed_grants(self, index: float) -> Sequence[Transmission]:
        return ()

    def is_downlink(self, index: int) -> bool:
        return False

    def take(self, index: int, reply: Reply | None) -> None:
        if reply is None or self._is_vouched:
            return
        self._is_vouched = bool(reply["crc_ok"].any())
        carrier, grid = self._record.carrier, self._record.grid
        if self._is_vouched or grid is None:
            return
        match = DmrsMatch(carrier, ResourceGrid(grid, carrier.first_bin))
        decoded = (each.grant for each in self._sent if each.grant and each.gnb_crc_ok)
        self._heard += [match.score(carrier, grant) > LEAST_SCORE for grant in decoded]
        if len(self._heard) >= VOUCHING_BLOCKS:
            self.vouch()
            self._is_vouched = True

    def vouch(self) -> None:
        """Refuse files that do not belong together, by what has been received so far."""
        if not self._is_vouched and 2 * sum(self._heard) < len(self._heard):
            raise InvalidInputError(
                f"{self._station.mismatch}, or a stated field is wrong: of {len(self._heard)} "
                f"blocks that the base station decoded, {sum(self._heard)} show their DMRS"
            )
