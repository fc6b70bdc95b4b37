"""What every reader gives: blocks on demand, and whatever else the file states."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from fewbit_rx.phy.arrays import Array

NO_BLOCK = "it is in no whole block"


@dataclass(frozen=True)
class Recording:
    blocks: int
    block_values: int  # real samples in one block
    read: Callable[[slice], tuple[Array, Array]]  # y_pilot and y_data, each [B, N, T, 2]
    batched: bool = True
    stated: dict[str, Any] = field(default_factory=dict)  # options and true bits in the file
    leftover: str = ""  # says what follows the last whole block
    # The rest are a stream's. Places count symbol times from the start of the file.
    positions: Array | None = None  # [B]: where each block's pilot starts
    lost: Array | None = None  # [stretches, 2]: the start and the end of what is in no block
    warnings: tuple[str, ...] = ()
    opening: Array | None = None  # the stream's first samples, [times, N, 2]
    lost_causes: tuple[str, ...] = ()  # for each of `lost`, where any is damage

    def losses(self) -> list[tuple[int, int, str]]:
        """The start, end and cause of each lost stretch."""
        stretches = [] if self.lost is None else self.lost.tolist()
        causes = self.lost_causes or (NO_BLOCK,) * len(stretches)
        return [(a, b, cause) for (a, b), cause in zip(stretches, causes, strict=True)]
