"""What a reader of a base station's files gives: slots, each with its grants as they were noted."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from fewbit_rx.nr.carrier import Carrier
from fewbit_rx.phy.arrays import Array

# Why grants are not received. Each follows "3 grants".
NO_GRID = "have no grid in the file"
DAMAGED_GRID = "lie in a damaged grid"
DAMAGED_ENTRY = "are damaged or contradict the standard"
HOPPING = "use frequency hopping"
SCATTERED = "have PRBs that are not contiguous"
EXTENDED_PREFIX = "use the extended cyclic prefix"
PHASE_TRACKING = "carry PT-RS"
SHIFTED = "are shifted by 7.5 kHz"
UNSIZED_CONTROL = "carry control information whose size was not noted"
TOO_FEW_ANTENNAS = "have more layers than the file has antennas"


class Noted(NamedTuple):
    """One grant."""

    rnti: int
    keys: dict[str, Any] | None  # those of `HarqBuffers.uplink`; None if it cannot be received
    gnb_crc_ok: bool | None
    obstacle: str = ""  # as in `Transmission`
    harq_id: int | None = None
    new_data: bool | None = None


@dataclass(frozen=True)
class Record:
    """One slot of one cell."""

    index: int  # from slot 0 of the first frame
    frame: int
    span: range  # where it lies in the file of grids
    carrier: Carrier
    grid: Array | None  # complex64 [N, 14, F]
    grants: list[Noted]
    cell: int | None = None  # in files that hold several


class Station(Protocol):
    carrier: Carrier  # of the first slot
    unit: str  # what a place in the file of grids counts
    mismatch: str  # the start of the message for files that do not belong together

    @property
    def length(self) -> int | None:
        """In that unit, unless the file may grow."""

    @property
    def warnings(self) -> list[str]: ...

    def __iter__(self) -> Iterator[Record]:
        """Those with a grant, in time order."""
