"""NR slots as a scheduler fills them: each has new users and new rates, and is received once."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from fewbit_rx import OfdmReceiver, pack_codes
from fewbit_rx.nr.grant import RNTIS
from fewbit_rx.sim.schedule import simulate_slot

FRAME_SLOTS = 20  # at 30 kHz
MCS_SPREAD = 2  # rows either way
TURNS = 7  # after one that warms up
TURN_PRBS = 384  # in all of a turn's slots

Request = dict[str, Any]
Contender = Callable[[Request], tuple[float, float]]  # to its seconds, and its share of the blocks


@dataclass(frozen=True)
class Cell:
    users: int
    antennas: int
    adc_bits: int | None  # None for a grid at full resolution
    mcs: int
    snr_db: float
    prbs: int = 24
    fft_size: int = 512
    layers: int = 1  # of each user
    side_by_side: bool = False  # each user has PRBs of its own, and not ports

    def grants(self, rng: np.random.Generator) -> list[dict[str, Any]]:
        places: list[dict[str, Any]]
        if self.side_by_side:
            inner = np.sort(rng.choice(range(1, self.prbs), self.users - 1, replace=False))
            spans = pairwise([0, *inner.tolist(), self.prbs])
            places = [{"first_prb": a, "prbs": b - a, "dmrs_ports": [0]} for a, b in spans]
        else:
            ports = np.arange(self.users * self.layers).reshape(self.users, -1)
            places = [
                {"dmrs_ports": own, "dmrs_length": 1 + (ports.size > 4)} for own in ports.tolist()
            ]
        rntis = rng.choice(len(RNTIS), self.users, replace=False).tolist()
        rows = (self.mcs + rng.integers(-MCS_SPREAD, MCS_SPREAD + 1, self.users)).tolist()
        return [
            place | {"rnti": rnti, "mcs": mcs, "dmrs_additional_position": 1}
            for place, rnti, mcs in zip(places, rntis, rows, strict=True)
        ]

    def request(self, number: int) -> Request:
        rng = np.random.default_rng(number)
        carrier = {"carrier_prbs": self.prbs, "fft_size": self.fft_size}
        carrier["slot_number"] = number % FRAME_SLOTS
        grants = self.grants(rng)
        slot = simulate_slot(
            rng, carrier, grants, antennas=self.antennas, adc_bits=self.adc_bits, snr_db=self.snr_db
        )
        if self.adc_bits is None:
            return {"grid": np.ascontiguousarray(slot.grid), "grants": grants, **carrier}
        return {"y": slot.y, "adc_bits": self.adc_bits, "grants": grants, **carrier}

    def batch(self, count: int) -> Request:
        """Consecutive slots of packed codes, in one request."""
        assert self.adc_bits
        slots = [self.request(number) for number in range(count)]
        grants = [own | {"slot": n} for n, slot in enumerate(slots) for own in slot["grants"]]
        y = np.stack([pack_codes(slot["y"], self.adc_bits) for slot in slots])
        return slots[0] | {"y": y, "grants": grants, "encoding": "packed"}


WIDE: dict[str, Any] = {"prbs": 273, "fft_size": 4096}
GRIDS = {
    "4 layers, 4 antennas, 24 PRBs": Cell(1, 4, None, 14, 22, layers=4),
    "4 layers, 4 antennas, 273 PRBs": Cell(1, 4, None, 14, 22, layers=4, **WIDE),
    "1 layer, 4 antennas, 273 PRBs": Cell(1, 4, None, 25, 25, **WIDE),
    "6 users side by side, 2 antennas, 51 PRBs": Cell(6, 2, None, 16, 22, 51, 1024, 1, True),
}


def timed(receiver: OfdmReceiver) -> Contender:
    def contender(request: Request) -> tuple[float, float]:
        start = time.perf_counter()
        result = receiver.uplink(**request)
        return time.perf_counter() - start, float(np.mean(result.crc_ok))

    return contender


def race(
    cell: Cell, contenders: Mapping[str, Contender], quick: bool
) -> dict[str, Sequence[float]]:
    """Each one's mean ms for a slot in its median turn, and the share of blocks that it decodes."""
    count, turns = (2, 1) if quick else (-(-TURN_PRBS // cell.prbs), TURNS)
    found: dict[str, list[Any]] = {name: [] for name in contenders}
    for turn in range(1 + turns):
        requests = [cell.request(turn * count + number) for number in range(count)]
        for name, contender in contenders.items():
            found[name].append(np.mean([contender(each) for each in requests], axis=0))
    means = {name: np.array(own[1:]).T for name, own in found.items()}
    return {
        name: [1e3 * float(np.median(s)), float(shares.mean())]
        for name, (s, shares) in means.items()
    }
