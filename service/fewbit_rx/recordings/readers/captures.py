"""SigMF's captures: where a recording's samples are consecutive, and which times members share."""

from dataclasses import dataclass, replace
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from typing import Any

from fewbit_rx.errors import InvalidInputError, quoted
from fewbit_rx.recordings.readers.streams import Stream, Stretch


@dataclass(frozen=True)
class Run:
    """Samples that follow each other both in the file and at the ADC."""

    stream: Stream
    index: int  # of its first sample at the ADC
    position: int  # and in the file
    doubts: tuple[int, ...] = ()  # positions at which timestamps suggest a gap
    sample_rate: float | None = None
    frequency: float | None = None

    @property
    def end(self) -> int:
        return self.index + self.stream.times


@dataclass(frozen=True)
class Member:
    runs: list[Run]
    counts_channels: bool


def count_of(meta: Path, section: dict[str, Any], key: str, least: int) -> int:
    value = section.get(key, least)
    if not isinstance(value, int | float) or value % 1 or value < least:
        raise InvalidInputError(
            f"{meta} has {key} {quoted(value)}; expected a whole number from {least}"
        )
    return int(value)


def capture_runs(
    meta: Path, info: dict[str, Any], captures: list[dict[str, Any]], whole: Stream
) -> list[Run]:
    """`whole` is the data file, headers included."""
    starts = [count_of(meta, capture, "core:sample_start", 0) for capture in captures]
    if starts != sorted(starts):
        raise InvalidInputError(f"{meta} has captures that are not in order of core:sample_start")
    # Indices are absolute in a recording that is one part of a longer one.
    origin = count_of(meta, info, "core:offset", 0)
    origin *= origin <= starts[0]
    positions = [0, *(start - origin for start in starts[1:])]
    whole, runs = _between_headers(meta, captures, positions, whole), list[Run]()
    for number, (capture, start) in enumerate(zip(captures, starts, strict=True)):
        index = start
        if capture.get("core:global_index") is not None:
            index = count_of(meta, capture, "core:global_index", 0)
        position = positions[number]
        before = runs[-1].frequency if runs else None
        frequency = _hertz(capture.get("core:frequency")) or before
        index -= start - origin - position
        run = Run(whole, index, position, (), _hertz(info.get("core:sample_rate")), frequency)
        follows = runs and index - position == runs[-1].index - runs[-1].position
        if follows and before in (None, frequency):
            if _timestamps_disagree(
                info, captures[number - 1], capture, start - starts[number - 1]
            ):
                runs[-1] = replace(runs[-1], doubts=(*runs[-1].doubts, position))
            continue
        first = position * whole.time_bytes
        runs.append(
            replace(run, stream=replace(whole, start=first, size=max(0, whole.size - first)))
        )
    cut = [
        replace(
            run, stream=run.stream.part(0, min(run.stream.times, after.position - run.position))
        )
        for run, after in pairwise(runs)
    ]
    return [*cut, runs[-1]]


def _between_headers(
    meta: Path, captures: list[dict[str, Any]], positions: list[int], whole: Stream
) -> Stream:
    """A capture's header takes up bytes of the file, and no time at the ADC."""
    headers, size, total = [], whole.size, 0
    for capture, position in zip(captures, positions, strict=True):
        if header := count_of(meta, capture, "core:header_bytes", 0):
            place, total = position * whole.time_bytes, total + header
            headers.append((place, total))
            size -= min(header, max(0, size - place))  # the file may end before it, or in it
    return replace(whole, size=size, headers=headers)


def _hertz(stated: Any) -> float | None:
    try:
        return float(stated)
    except (TypeError, ValueError, OverflowError):
        return None


def _timestamps_disagree(
    info: dict[str, Any], before: dict[str, Any], after: dict[str, Any], samples: int
) -> bool:
    """A host's clock is rough, so this raises a doubt, and the pilots settle it."""
    if "core:global_index" in after:
        return False
    try:
        texts = before["core:datetime"], after["core:datetime"]
        first, second = map(datetime.fromisoformat, texts)
        rate, seconds = float(info["core:sample_rate"]), (second - first).total_seconds()
    except (KeyError, TypeError, ValueError):
        return False
    digits = min(6, max(len(text.partition(".")[2].rstrip("Zz")) for text in texts))
    return abs(seconds * rate - samples) > 1 + rate * 10.0**-digits


def side_by_side(members: list[Member], path: Path) -> list[Stretch]:
    """The stretches that every member has, aligned by their indices at the ADC."""
    firsts = [member.runs[0] for member in members]
    whole = all(len(member.runs) == 1 for member in members) and len({r.index for r in firsts}) == 1
    for run in firsts:
        one, other = firsts[0].stream, run.stream
        if one.dtype != other.dtype or (whole and one.times != other.times):
            shown = (f"{s.path.name} {s.times} of {s.dtype}" for s in (one, other))
            raise InvalidInputError(
                f"the recordings of {path} differ in length or sample type: {', '.join(shown)}"
            )
    marks = [[(run.index, run.position) for run in member.runs] for member in members]
    if all(mark == marks[0] for mark in marks):
        groups = [list(group) for group in zip(*(member.runs for member in members), strict=True)]
    else:
        groups = [[run] for run in members[0].runs]
        for member in members[1:]:
            groups = [[*g, run] for g in groups for run in member.runs if _shared([*g, run]) > 0]
        if not groups:
            raise InvalidInputError(
                f"the recordings of {path} share no samples: by core:global_index they start at "
                f"{sorted({run.index for run in firsts})[:8]}"
            )
    stretches = [_stretch(group) for group in groups]
    most = max(sum(run.stream.times for run in member.runs) for member in members)
    if spare := most - sum(stretch.times for stretch in stretches):
        warning = (
            f"the recordings were aligned by core:global_index; {spare} symbol times are not in all"
        )
        stretches[0] = replace(stretches[0], warnings=(warning,))
    return stretches


def _shared(runs: list[Run]) -> int:
    return min(run.end for run in runs) - max(run.index for run in runs)


def _stretch(runs: list[Run]) -> Stretch:
    first = max(run.index for run in runs)
    streams = [run.stream.part(first - run.index, _shared(runs)) for run in runs]
    doubts = {doubt - run.position + run.index - first for run in runs for doubt in run.doubts}
    position, tuning = (
        runs[0].position + first - runs[0].index,
        (runs[0].sample_rate, runs[0].frequency),
    )
    return Stretch(streams, position, tuple(sorted(doubts)), (), first, *tuning)
