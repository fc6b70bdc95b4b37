"""A caller's HARQ state: the soft buffers of the blocks that have not yet decoded."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from fewbit_rx.errors import InvalidInputError
from fewbit_rx.nr.coding import soft_buffer
from fewbit_rx.nr.coding.codeword import Codeword
from fewbit_rx.nr.fields import declare, read_fields, truth
from fewbit_rx.nr.grant import RNTIS
from fewbit_rx.nr.rules import carrier_of_call
from fewbit_rx.nr.schedule import listed_grants, naming, read_schedule
from fewbit_rx.phy.arrays import Array, padded
from fewbit_rx.runtime.diagnoses import kind_of
from fewbit_rx.runtime.inputs.checks import choices, one_of, refuse
from fewbit_rx.runtime.outputs import UPLINK_OUTPUTS
from fewbit_rx.runtime.results import UplinkReception

Process = tuple[int, int]  # an RNTI and a harq_id
OWN_OUTPUTS = ("soft_buffers", "combined")
KEPT_DECODED = 256  # blocks: all 16 processes of 16 users, and a repeat comes within milliseconds


@dataclass(frozen=True, kw_only=True)
class HarqKeys:
    """What a grant says to `HarqBuffers`, beyond the keys of `/uplink`."""

    harq_id: int = declare("The HARQ process.", range(32), 0)
    new_data: bool = declare(
        "False for a retransmission. By default, the samples decide.", (), None
    )


HARQ_KEYS = tuple(vars(HarqKeys()))


class Uplink(Protocol):
    """An `OfdmReceiver` or a `Client`."""

    def uplink(self, y: ArrayLike | None, *, grants: Any, **fields: Any) -> UplinkReception: ...


class HarqBuffers:
    """Calls `uplink` with each retransmission's soft buffer, and keeps those of failed blocks.

    A retransmission takes its tb_size and base_graph from its first transmission. A grant that may
    be either gets the buffer of a failed block of its size, and the receiver combines the two only
    if they are the same block. A base station may repeat a block that has decoded here, so the
    latest of those are kept too. It is not thread-safe.
    """

    def __init__(self) -> None:
        self._waiting: dict[Process, Array] = {}
        self._decoded: dict[Process, Array] = {}  # the oldest first

    def __len__(self) -> int:
        """The blocks that await a retransmission."""
        return len(self._waiting)

    def release(self, rnti: int) -> None:
        """Forget a user that has left."""
        for process in [each for each in (*self._waiting, *self._decoded) if each[0] == rnti]:
            self.discard(*process)

    def discard(self, rnti: int, harq_id: int) -> None:
        """Forget a block whose process has gone on to new data that were not received."""
        self._waiting.pop((rnti, harq_id), None)
        self._decoded.pop((rnti, harq_id), None)

    def uplink(
        self,
        receiver: Uplink,
        y: ArrayLike | None = None,
        *,
        grants: Sequence[Mapping[str, Any]],
        **fields: Any,
    ) -> UplinkReception:
        """`receiver.uplink`, where each grant may also have a `harq_id` and `new_data`."""
        sent: list[dict[str, Any]] = []
        processes: list[Process | None] = []
        rows, repeats = list[Array](), list[int]()
        for row, grant in enumerate(listed_grants(grants)):
            own = {name: value for name, value in grant.items() if name not in HARQ_KEYS}
            with naming(row):
                process, is_new = process_of(grant)
                if is_new is False and process in processes:
                    raise refuse("harq_id", "is retransmitted in the call that it was sent in")
            kept = None
            if process and not is_new and process not in processes:
                kept = self._buffer_for(process, own, is_new, fields)
            repeats += [row] * (kept is not None and is_new is False)
            sent.append(own)
            processes.append(process)
            rows.append(np.zeros(0, np.int16) if kept is None else kept)

        asked = fields.pop("outputs", None)
        outputs = {*OWN_OUTPUTS, *(choices("outputs", asked, UPLINK_OUTPUTS) if asked else ())}
        found = receiver.uplink(
            y, grants=sent, soft_buffers=padded(rows), outputs=outputs, **fields
        )
        assert found.soft_buffers is not None
        assert found.combined is not None
        for process, passed, buffer in zip(
            processes, found.crc_ok, found.soft_buffers, strict=True
        ):
            if process:
                self._keep(process, passed, buffer)
        if found.combined[repeats].all():  # any other buffer that was left out was only a guess
            found.warnings[:] = [text for text in found.warnings if kind_of(text) != "harq"]
        return found

    def _buffer_for(
        self,
        process: Process,
        grant: dict[str, Any],
        is_new: bool | None,
        fields: Mapping[str, Any],
    ) -> Array | None:
        """It also gives a retransmission the size of its block."""
        kept = self._waiting.get(process, self._decoded.get(process))
        if kept is None:
            return None
        first = soft_buffer.read_header(kept).segmentation
        if is_new is None and (codeword := _by_itself(grant, fields)):
            return kept if process in self._waiting and codeword.sized_as(first) else None
        grant["tb_size"] = grant.get("tb_size") or first.size
        grant["base_graph"] = grant.get("base_graph") or first.base_graph
        return kept

    def _keep(self, process: Process, passed: bool, buffer: Array) -> None:
        self.discard(*process)
        header = soft_buffer.read_header(buffer)
        length = soft_buffer.buffer_length(header.segmentation, header.columns)
        (self._decoded if passed else self._waiting)[process] = buffer[:length].astype(np.int16)
        if len(self._decoded) > KEPT_DECODED:
            del self._decoded[next(iter(self._decoded))]


def _by_itself(grant: Mapping[str, Any], fields: Mapping[str, Any]) -> Codeword | None:
    """None for a grant that cannot be a first transmission, as with a reserved MCS."""
    carrier = carrier_of_call(fields)
    try:
        return read_schedule([{**grant, "slot": 0}], carrier, 1)[0][0].codeword
    except InvalidInputError:
        return None


def process_of(grant: Mapping[str, Any]) -> tuple[Process | None, bool | None]:
    """A grant's process, which one without a transport block has not, and whether it is new.

    Many cells repeat a block with redundancy version 0, so that alone leaves it open.
    """
    keys = read_fields(HarqKeys, {name: grant.get(name) for name in HARQ_KEYS})
    if truth("uci_only", grant.get("uci_only") or False):
        return None, True
    is_repeat = one_of("rv", grant.get("rv") or 0, range(4)) != 0
    rnti = one_of("rnti", grant.get("rnti"), RNTIS)
    return (rnti, keys.harq_id), False if keys.new_data is None and is_repeat else keys.new_data
