"""What every reader gives: blocks on demand, and whatever else the file states."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from fewbit_rx.phy.arrays import Array


@dataclass(frozen=True)
class Layout:
    """What the user says of a file. Offsets and lengths count symbol times."""

    data_symbols: int | None = None
    offset: int = 0
    dtype: str | None = None
    antennas: int | None = None
    axes: str | None = None  # their order in an array file, such as NTB
    struct: str | None = None  # the one that holds an array file's samples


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
