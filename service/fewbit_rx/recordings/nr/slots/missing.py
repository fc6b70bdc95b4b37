"""Why a recording gave no slot at all."""

from dataclasses import dataclass

from fewbit_rx.phy.arrays import Array
from fewbit_rx.recordings import damage
from fewbit_rx.recordings.nr.finding.timetable import Timetable
from fewbit_rx.recordings.nr.finding.tracker import SlotTracker
from fewbit_rx.recordings.nr.slots.losses import Losses
from fewbit_rx.recordings.nr.slots.resampling import TunedFeed
from fewbit_rx.runtime.diagnoses import IQ_SWAP

MIRRORED_FRAMES = 2  # in which the conjugate is searched


def why_no_slot(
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
    frames = "If the schedule does not cover the recording's start, give --first-frame. "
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
