"""What the user says of a file that the file itself may not."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Layout:
    """What the user says of a file. Offsets and lengths count symbol times."""

    data_symbols: int | None = None
    offset: int = 0
    dtype: str | None = None
    antennas: int | None = None
    axes: str | None = None  # their order in an array file, such as NTB
    struct: str | None = None  # the one that holds an array file's samples
