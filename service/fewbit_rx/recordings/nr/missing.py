"""Why a recording gave no slot at all."""

from collections.abc import Sequence
from dataclasses import dataclass

from fewbit_rx.errors import InvalidInputError
from fewbit_rx.phy.arrays import Array
from fewbit_rx.recordings import damage
from fewbit_rx.recordings.nr.reception import Losses
from fewbit_rx.recordings.nr.resampling import TunedFeed
from fewbit_rx.runtime.diagnoses import IQ_SWAP
from fewbit_rx.uplink.finding.timetable import Timetable
from fewbit_rx.uplink.finding.tracker import SlotTracker

MIRRORED_FRAMES = 2  # in which the conjugate is searched


def no_slot_error(
    feeds: Sequence[tuple[TunedFeed, float]],
    timetable: Timetable,
    losses: Losses,
    offset: int | None,
    is_scheduled: bool,
) -> InvalidInputError:
    longest = max((feed for feed, _ in feeds), key=lambda feed: feed.raw.times)
    why = _why(longest, timetable, losses, offset, is_scheduled)
    return InvalidInputError(f"no slot was found: {why}")


def _why(
    longest: TunedFeed, timetable: Timetable, losses: Losses, offset: int | None, is_scheduled: bool
) -> str:
    times = longest.raw.times - (offset or 0)
    if times < (needed := longest.raw_sample(timetable.carrier.slot_samples())):
        return f"one takes {needed} samples, and the recording has {max(times, 0)}"
    for cause in damage.CAUSES:
        if losses.slots[cause]:
            return f"the slot at sample {losses.first[cause]} is damaged, since {cause}"
    if not longest.is_live:
        mirrored = _Mirrored(longest, MIRRORED_FRAMES * timetable.frame_samples)
        if any(slot.is_heard for slot in SlotTracker(timetable).follow(mirrored)):
            return IQ_SWAP.format("the DMRS").partition(": ")[2]
    frames = "If the recording starts in another frame than the schedule, give --first-frame. "
    return (
        f"no whole slot has the DMRS of this cell, at {timetable.carrier.sample_rate / 1e6:g} "
        f"million samples a second. {frames * is_scheduled}With --offset and slot_number, a "
        "warning names the cell_id that it has"
    )


@dataclass(frozen=True)
class _Mirrored:
    """The start of a file's feed, with I and Q swapped."""

    feed: TunedFeed
    times: int
    is_live: bool = False
    oldest: int = 0

    def available(self, stop: int) -> int:
        return self.feed.available(min(stop, self.times))

    def read(self, first: int, count: int) -> Array:
        return self.feed.read(first, count)[..., ::-1]

    def release(self, stop: int) -> None:
        """A file can be read again."""
