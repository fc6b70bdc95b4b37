"""One call of `detect`: a detector for each slice of blocks, run over each span of times."""

from collections.abc import Callable
from dataclasses import dataclass, field

from fewbit_rx.flat.diagnoses import examine
from fewbit_rx.flat.gaps import describe_gaps, find_gaps
from fewbit_rx.phy.arrays import Array
from fewbit_rx.runtime.backends.interface import Backend, Observed
from fewbit_rx.runtime.inputs.codes import Codes
from fewbit_rx.runtime.inputs.conditions import Conditions
from fewbit_rx.runtime.outputs import Outputs, Soft


@dataclass
class Detecting:
    """Threads call `begin`, each for its own blocks. Arrays are for the whole call."""

    backend: Backend
    codes: Codes
    at: Conditions
    h: Array  # [B, N, K]
    h_error_var: Array  # [B]
    out: Outputs
    _first: Soft | None = field(default=None, init=False)  # symbols that the survey will judge

    def begin(self, blocks: slice) -> Callable[[slice], None]:
        """Set the detector up for these blocks' channels; return what detects a span of times."""
        data, at, out = self.codes[blocks], self.at[blocks], self.out
        channel = (self.h[blocks], at, self.h_error_var[blocks])
        detector = self.backend.detector(out.method, out.modulation, *channel)

        def finish(span: slice) -> None:
            keep = 0 if blocks.start or span.start else min(span.stop, examine.SURVEYED_TIMES)
            soft = detector.write(Observed(data.during(span), at), out, blocks, span, None, keep)
            if keep:
                self._first = soft

        return finish

    def conclude(self) -> list[str]:
        """Once all blocks are done: erase the times that hold no signal, and give the warnings."""
        assert self._first is not None
        data, at = Observed(self.codes, self.at), self.at
        gaps = find_gaps(self.backend, [self.codes], None, lambda block: at[block : block + 1])
        for block, lost in gaps.items():
            self.out.erase(block, lost)
        if gaps:  # they would fail the survey, for no other cause
            return [*examine.data_depth(data, self.h), *describe_gaps(gaps)]
        modulation = self.out.modulation
        return examine.detection(
            self.backend, data, self.h, self.h_error_var, modulation, self._first
        )
