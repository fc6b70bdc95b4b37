"""A caller's HARQ state: the soft buffers of the blocks that have not yet decoded."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from fewbit_rx.nr.coding import soft_buffer
from fewbit_rx.nr.fields import declare, read_fields, truth
from fewbit_rx.nr.grant import RNTIS
from fewbit_rx.nr.schedule import listed_grants, naming
from fewbit_rx.phy.arrays import Array, padded
from fewbit_rx.runtime.inputs.checks import choices, one_of, refuse
from fewbit_rx.runtime.outputs import UPLINK_OUTPUTS
from fewbit_rx.runtime.results import UplinkReception

Process = tuple[int, int]  # an RNTI and a harq_id


@dataclass(frozen=True, kw_only=True)
class HarqKeys:
    """What a grant says to `HarqBuffers`, beyond the keys of `/uplink`."""

    harq_id: int = declare("The HARQ process.", range(32), 0)
    new_data: bool = declare("False for a retransmission. By default, whether rv is 0.", (), None)


class Uplink(Protocol):
    """An `OfdmReceiver` or a `Client`."""

    def uplink(self, y: ArrayLike, *, grants: Any, **fields: Any) -> UplinkReception: ...


class HarqBuffers:
    """Calls `uplink` with each retransmission's soft buffer, and keeps those of failed blocks.

    A retransmission takes its tb_size and base_graph from its first transmission. A buffer is
    dropped when its block decodes, or when its process has new data. It is not thread-safe.
    """

    def __init__(self) -> None:
        self._kept: dict[Process, Array] = {}

    def __len__(self) -> int:
        """The blocks that await a retransmission."""
        return len(self._kept)

    def release(self, rnti: int) -> None:
        """Forget a user that has left."""
        self._kept = {key: row for key, row in self._kept.items() if key[0] != rnti}

    def discard(self, rnti: int, harq_id: int) -> None:
        """Forget a block whose process has gone on to new data that were not received."""
        self._kept.pop((rnti, harq_id), None)

    def uplink(
        self, receiver: Uplink, y: ArrayLike, *, grants: Sequence[Mapping[str, Any]], **fields: Any
    ) -> UplinkReception:
        """`receiver.uplink`, where each grant may also have a `harq_id` and `new_data`."""
        sent: list[dict[str, Any]] = []
        processes: list[Process | None] = []
        rows: list[Array] = []
        for row, grant in enumerate(listed_grants(grants)):
            with naming(row):
                process, is_new = process_of(grant)
                if not is_new and process in processes:
                    raise refuse("harq_id", "is retransmitted in the call that it was sent in")
            own = {name: value for name, value in grant.items() if name not in vars(HarqKeys())}
            kept = None if is_new or process is None else self._kept.get(process)
            if kept is not None:
                first = soft_buffer.read_header(kept).segmentation
                own["tb_size"] = own.get("tb_size") or first.size
                own["base_graph"] = own.get("base_graph") or first.base_graph
            sent.append(own)
            processes.append(process)
            rows.append(np.zeros(0, np.int16) if kept is None else kept)

        asked = fields.pop("outputs", None)
        outputs = {"soft_buffers", *(choices("outputs", asked, UPLINK_OUTPUTS) if asked else ())}
        found = receiver.uplink(
            y, grants=sent, soft_buffers=padded(rows), outputs=outputs, **fields
        )
        assert found.soft_buffers is not None
        for process, passed, buffer in zip(
            processes, found.crc_ok, found.soft_buffers, strict=True
        ):
            if process and passed:
                self._kept.pop(process, None)
            elif process:
                header = soft_buffer.read_header(buffer)
                length = soft_buffer.buffer_length(header.segmentation, header.columns)
                self._kept[process] = buffer[:length].astype(np.int16)
        return found


def process_of(grant: Mapping[str, Any]) -> tuple[Process | None, bool]:
    """A grant's process, which one without a transport block has not, and whether it is new."""
    keys = HarqKeys(**read_fields(HarqKeys, {name: grant.get(name) for name in vars(HarqKeys())}))
    if truth("uci_only", grant.get("uci_only") or False):
        return None, True
    is_first = one_of("rv", grant.get("rv") or 0, range(4)) == 0
    rnti = one_of("rnti", grant.get("rnti"), RNTIS)
    return (rnti, keys.harq_id), is_first if keys.new_data is None else keys.new_data
