"""The arrays that a result may hold: those of `/uplink`, and those of `/pusch`, which follow."""

from collections.abc import Collection
from dataclasses import dataclass

from fewbit_rx.nr.carrier import Carrier
from fewbit_rx.phy.arrays import Array
from fewbit_rx.recordings.nr.pipeline import Reply
from fewbit_rx.runtime.outputs import OFDM_OUTPUTS, UPLINK_OUTPUTS, SymbolOutputs

OUTPUTS = tuple(dict.fromkeys((*OFDM_OUTPUTS, *UPLINK_OUTPUTS)))
FROM_LLR = {"bits", "llr", "llr8", "packed_bits"}


@dataclass(frozen=True)
class Outputs:
    names: set[str]
    llr_positive: object
    carrier: Carrier

    def of_uplink(self, further: Collection[str] = ()) -> set[str]:
        """What `/uplink` must be asked for."""
        needed = {*self.names, *further, *(["llr"] if self.names & FROM_LLR else [])}
        return needed & {*UPLINK_OUTPUTS}

    def from_llr(self, llr: Array) -> dict[str, Array]:
        """Those that are wanted of ln P(0)/P(1), [K, R, Q], each with a first axis of 1."""
        shape = (1, llr.shape[0], llr.shape[1])
        found = SymbolOutputs(shape, llr.shape[2], self.names & FROM_LLR, self.llr_positive)
        found.store_bits(slice(None), slice(None), llr[None])
        return found.arrays

    def in_samples(self, reply: Reply) -> dict[str, Array]:
        """`/pusch`'s measurements, which count samples and not seconds."""
        rate = self.carrier.sample_rate
        found = {"cfo": reply["cfo_hz"] / rate, "delay": reply["timing_us"] * (rate / 1e6)}
        return {name: values for name, values in found.items() if name in self.names}
