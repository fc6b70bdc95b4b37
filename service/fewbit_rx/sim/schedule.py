"""A simulated NR slot: users that send on their own grants, and what the ADCs make of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fewbit_rx.nr.carrier import Carrier
from fewbit_rx.nr.coding.codeword import Codeword
from fewbit_rx.nr.coding.native import coding_steps
from fewbit_rx.nr.coding.uci.multiplexing import CONTROLS
from fewbit_rx.nr.pusch import Pusch
from fewbit_rx.nr.rules import read_carrier, read_grant
from fewbit_rx.phy.arrays import Array, complex_normal, to_pairs
from fewbit_rx.sim.multipath import digitize, scattered_paths

DELAY_SPREAD_US = 0.2  # an urban cell's


@dataclass(frozen=True)
class SentGrant:
    block: bytes  # the transport block
    controls: dict[str, Array]  # the bits of harq_ack, csi1 and csi2
    bits: Array  # uint8 [R, L, Q], as they were mapped
    wave: Array  # complex64 [L, S]: the whole slot, with data of power 1 on each layer


@dataclass(frozen=True)
class SentSlot:
    grants: list[SentGrant]
    analog: Array  # complex64 [N, S]
    y: Array  # [N, S, 2]: uint8 codes, or at full resolution float32
    carrier: Carrier

    @property
    def grid(self) -> Array:
        """complex64 [N, 14, F]: what a base station's front end makes of `analog`."""
        return self.carrier.whole_grid().spectra(self.analog)


def send_grant(
    rng: np.random.Generator, carrier: Carrier, grant: Mapping[str, Any], block: bytes | None = None
) -> SentGrant:
    """What a user sends. Its control information is random, and by default so is its block."""
    checked = read_grant({name: value for name, value in grant.items() if name != "slot"}, carrier)
    codeword, frame = Codeword(checked), Pusch.of(carrier, checked).frame()
    block = rng.bytes(codeword.tb_size // 8) if block is None else block
    lengths = zip(CONTROLS, checked.control_bits, strict=True)
    controls = {name: rng.integers(2, size=length, dtype=np.uint8) for name, length in lengths}
    bits = codeword.encode(coding_steps(), np.unpackbits(np.frombuffer(block, np.uint8)), controls)
    wave = frame.modulate(frame.grid(codeword.constellation.modulate(bits).T))
    return SentGrant(
        block, controls, bits, np.pad(wave, ((0, 0), (0, carrier.slot_samples() - frame.end)))
    )


def simulate_slot(
    rng: np.random.Generator,
    carrier: Mapping[str, Any],
    grants: Sequence[Mapping[str, Any]],
    *,
    antennas: int,
    adc_bits: int | None,
    snr_db: float,
    power_db: ArrayLike = 0,
    cfo_hz: ArrayLike = 0,
    late_us: ArrayLike = 0,
    blocks: Sequence[bytes] | None = None,
) -> SentSlot:
    """One slot through Rayleigh paths. `carrier` and `grants` are those of `uplink`.

    snr_db is that of a layer at a power_db of 0, on one antenna and one element. power_db, cfo_hz
    and late_us are one number, or one for each grant; a power of -inf is a silent user. `blocks`
    are for retransmissions.
    """
    cell = read_carrier(**carrier)
    whole, samples_a_us = cell.grid(slice(None), np.arange(1)), cell.sample_rate / 1e6
    analog = complex_normal(rng, antennas, cell.slot_samples()) * np.float32(10 ** (-snr_db / 20))
    links = np.broadcast_arrays(power_db, cfo_hz, late_us, np.zeros(len(grants)))[:3]
    sent = []
    for user, (power, offset, lateness) in enumerate(zip(*links, strict=True)):
        sent.append(send_grant(rng, cell, grants[user], None if blocks is None else blocks[user]))
        paths = scattered_paths(rng, len(sent[-1].wave), antennas, DELAY_SPREAD_US * samples_a_us)
        delays = paths.delays + lateness * samples_a_us
        paths = replace(paths, delays=delays, shifts=paths.shifts + offset / cell.sample_rate)
        analog += paths.propagate(whole, sent[-1].wave) * np.float32(10 ** (power / 20))
    y = to_pairs(analog) if adc_bits is None else digitize(analog, adc_bits)
    return SentSlot(sent, analog, y, cell)
