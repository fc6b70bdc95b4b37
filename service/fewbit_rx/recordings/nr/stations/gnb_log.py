"""The PUSCH and RX_SYMBOL entries of an OCUDU or srsRAN log, slot by slot.

An entry is a line, and at debug level the indented lines after it. The spellings are those of
srsRAN 23.3 to 25.10 and of OCUDU 26.04, in their pusch/formatters.h.
"""

import re
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TextIO

from fewbit_rx.errors import InvalidInputError, UnreadableError
from fewbit_rx.nr.carrier import MOST_SLOTS
from fewbit_rx.recordings.nr.grants.frames import CYCLE
from fewbit_rx.recordings.nr.slots.feeds import STANDARD_STREAM

LONGEST_LINE = 1 << 13  # characters that are read at a time; the longest control bits fit
MOST_LINES = 64  # of an entry; after about 40 there is only its block, as hexadecimal text
MOST_GRANTS = 64  # in a slot
LATEST = 8  # frames by which an entry may follow those of later slots
POLL_SECONDS, QUIET_POLLS = 0.05, 10  # after the second, a growing log has no more on a slot
HEADER = re.compile(r"\[ *(\d{1,4})\.(\d{1,3}) *\] +(PUSCH|RX_SYMBOL): (?=rnti=|sector=)")
PAIR = re.compile(r"(\w+)=(\[[^\])]*[\])]|\{[^}]*\}|\S+)")
QUIET = ""  # in place of a line, once a growing log has stood still

Entry = dict[str, str]


@dataclass
class LoggedSlot:
    frame: int  # counted on from the first entry's
    number: int
    grants: list[Entry] = field(default_factory=list)
    symbols: range | None = None  # its grid's place in the dump, in complex values


class GnbLog:
    def __init__(self, path: Path, follow: bool) -> None:
        """With `follow`, the log's end is only a pause."""
        self.path, self._follow = path, follow
        self.unreadable = 0  # entries
        self._frame: int | None = None  # the latest
        self._dump_end = 0

    def __iter__(self) -> Iterator[LoggedSlot]:
        """In time order. Only a few frames' entries are held."""
        held: dict[tuple[int, int], LoggedSlot] = {}
        newest = None
        for lines in self._entries():
            if not lines:  # a slot stays, since the log's writer may be holding more of it back
                for key in sorted(
                    key for key, slot in held.items() if slot.symbols and slot.grants
                ):
                    yield held[key]
                    held[key] = replace(held[key], grants=[])
                continue
            self._add(held, lines)
            if self._frame != newest:
                newest = self._frame or 0
                yield from (held.pop(key) for key in sorted(held) if key[0] < newest - LATEST)
        yield from (held[key] for key in sorted(held))

    def _add(self, held: dict[tuple[int, int], LoggedSlot], lines: list[str]) -> None:
        header = HEADER.search(lines[0])
        if not header or int(header[1]) >= CYCLE or int(header[2]) >= MOST_SLOTS:
            self.unreadable += 1
            return
        key = self._counted(int(header[1])), int(header[2])
        slot = held.get(key) or held.setdefault(key, LoggedSlot(*key))
        entry = dict(PAIR.findall(lines[0], header.end()))
        if header[3] == "RX_SYMBOL":
            slot.symbols = self._span(entry) or slot.symbols
        elif len(slot.grants) < MOST_GRANTS and entry.get("crc", "OK") in ("OK", "KO"):
            details = (line.strip().partition("=") for line in lines[1:] if line.endswith("\n"))
            slot.grants.append({name: value for name, is_pair, value in details if is_pair} | entry)
        else:
            self.unreadable += 1

    def _counted(self, number: int) -> int:
        """Time goes forwards, but for the few frames that an entry may be late."""
        latest = number if self._frame is None else self._frame
        frame = latest + (number - latest + LATEST) % CYCLE - LATEST
        self._frame = max(latest, frame)
        return frame

    def _span(self, entry: Entry) -> range | None:
        try:
            sector, offset, size = (int(entry[name]) for name in ("sector", "offset", "size"))
        except (KeyError, ValueError):
            self.unreadable += 1
            return None
        if offset == 0 < self._dump_end:
            raise InvalidInputError(
                f"in {self.path} the dump starts again at offset 0, in sector {sector}; the log "
                "must be that of one cell and one run"
            )
        self._dump_end = offset + size
        return range(offset, offset + size)

    def _entries(self) -> Iterator[list[str]]:
        """The lines of each. An empty list says that no more are to come soon."""
        lines: list[str] = []
        for line in self._lines():
            if line == QUIET:
                yield []
            elif lines and line.startswith(" "):
                lines += [line] * (len(lines) < MOST_LINES)
            else:
                if lines:
                    yield lines
                lines = [line] if "PUSCH: rnti=" in line else []
                if "RX_SYMBOL: sector=" in line:
                    yield [line]
        if lines:
            yield lines

    def _lines(self) -> Iterator[str]:
        with self._opened() as file:
            read, start, polls = partial(file.readline, LONGEST_LINE), "", 0
            if not self._follow:
                yield from iter(read, "")
            while self._follow:
                if line := read():
                    start, polls = start + line, 0
                    if line.endswith("\n") or len(start) >= LONGEST_LINE:
                        yield start
                        start = ""
                elif (polls := polls + 1) == QUIET_POLLS:
                    yield QUIET
                else:
                    time.sleep(POLL_SECONDS)

    @contextmanager
    def _opened(self) -> Iterator[TextIO]:
        is_standard = str(self.path) == STANDARD_STREAM
        if not is_standard and (not self.path.exists() or self.path.is_dir()):
            raise UnreadableError(f"{self.path} is not a file")
        source = sys.stdin.fileno() if is_standard else self.path
        with open(source, encoding="utf-8", errors="replace", closefd=not is_standard) as file:
            yield file
