"""The stretches of a recording that gave no result."""

from collections import Counter
from collections.abc import Callable

from fewbit_rx.recordings import damage
from fewbit_rx.recordings.nr.pipeline import DOWNLINK, DROPPED


class Losses:
    """Neighbours with one cause are joined before `note` hears their start, end and cause."""

    def __init__(self, unit: str) -> None:
        """`unit` is what a position counts."""
        self._unit = unit
        self.note: Callable[[int, int, str], None] = lambda *_: None
        self.slots = Counter[str]()  # by cause
        self.first: dict[str, int] = {}  # where each cause first showed
        self._open = (0, 0, "")

    def add(self, start: int, stop: int, cause: str) -> None:
        self.slots[cause] += 1
        self.first.setdefault(cause, start)
        if (start, cause) == self._open[1:]:
            start = self._open[0]
        else:
            self.flush()
        self._open = (start, stop, cause)

    def flush(self) -> None:
        if self._open[2]:
            self.note(*self._open)
        self._open = (0, 0, "")

    @property
    def warnings(self) -> list[str]:
        """Noise and idle slots are no cause for one."""
        return [
            f"the slot at {self._unit} {self.first[cause]} was left out, since {cause}"
            + f"; so were {count - 1} more, which are in `lost`" * (count > 1)
            for cause in (*damage.CAUSES, DROPPED, DOWNLINK)
            if (count := self.slots[cause])
        ]
