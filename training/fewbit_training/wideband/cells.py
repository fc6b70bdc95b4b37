"""The cells of the NR figures, and their slots on 3GPP UMi channels."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fewbit_rx.nr.coding.transport import Coding, TransportCode
from fewbit_rx.nr.numerology import SYMBOLS
from fewbit_rx.nr.pusch import Pusch
from fewbit_rx.nr.rules import read_pusch
from fewbit_rx.phy.arrays import Array, complex_normal
from fewbit_rx.phy.constellations import OFDM_CONSTELLATIONS
from fewbit_rx.sim.multipath import Paths
from fewbit_training.wideband.lmmse_estimator import Covariances
from fewbit_training.wideband.standard_paths import CARRIER_HZ, standard_paths

CARRIER: dict[str, Any] = {"carrier_prbs": 24, "fft_size": 512, "carrier_hz": CARRIER_HZ}
SINGLE_SYMBOL_PORTS = 4  # a DMRS of type 1 needs two symbols for more
MEASURING, LEARNING = 38901, 38902  # keep the two kinds of draws apart, whatever the seed


@dataclass(frozen=True)
class Group:
    """Users that share their PRBs, with one layer each."""

    users: int
    mcs: int
    first_prb: int = 0
    prbs: int = 24
    power_db: float = 0
    first_rnti: int = 1

    @cached_property
    def pusch(self) -> Pusch:
        dmrs = {"dmrs_length": 1 + (self.users > SINGLE_SYMBOL_PORTS)}
        dmrs |= {"dmrs_additional_position": 1}
        place = {"first_prb": self.first_prb, "prbs": self.prbs}
        return read_pusch(**CARRIER, **place, **dmrs, dmrs_ports=range(self.users))

    @property
    def coding(self) -> Coding:
        rntis, ones = tuple(self.first_rnti + k for k in range(self.users)), (1,) * self.users
        return Coding((self.mcs,) * self.users, rntis, ones, ones)

    @cached_property
    def code(self) -> TransportCode:
        return TransportCode(self.pusch, self.coding)


@dataclass(frozen=True)
class Slot:
    """Of the users whose blocks are counted, but for `signal`, which holds everyone."""

    blocks: Array  # [K, transport block]
    bits: Array  # [K, R, Q]
    signal: Array  # [N, S]
    noise: Array  # of power 1
    h: Array  # [M, N, K, F]


@dataclass(frozen=True)
class Cell:
    figure: str
    title: str
    antennas: int
    counted: Group
    slots: int
    snrs_db: tuple[float, ...]
    others: tuple[Group, ...] = ()
    covariance_users: int = 400  # whose channels give Sionna's estimator its covariances

    @property
    def grants(self) -> list[dict[str, object]]:
        """The counted users come first."""
        groups = (self.counted, *self.others)
        return [grant for group in groups for grant in group.coding.grants(group.pusch)]

    def draw(self, seed: int, index: int) -> Slot:
        rng = np.random.default_rng([seed, index, MEASURING])
        slot, *others = (self._send(rng, group) for group in (self.counted, *self.others))
        return replace(slot, signal=sum((other.signal for other in others), slot.signal))

    def covariances(self) -> Covariances:
        """Those of the channel model, from other draws than any that are measured."""
        rng, pusch = np.random.default_rng([0, 0, LEARNING]), self.counted.pusch
        draws = range(self.covariance_users // self.counted.users)
        return Covariances.of(
            _response(standard_paths(rng, pusch, self.antennas), pusch) for _ in draws
        )

    def _send(self, rng: np.random.Generator, group: Group) -> Slot:
        frame, code = group.pusch.frame(), group.code
        bits = code.encode(blocks := rng.integers(2, size=(group.users, code.sizes[0])))
        paths = standard_paths(rng, group.pusch, self.antennas)
        paths = replace(paths, gains=paths.gains * 10 ** (group.power_db / 20))
        symbols = OFDM_CONSTELLATIONS[code.modulations[0]].modulate(bits)
        signal = paths.propagate(frame, frame.modulate(frame.grid(symbols)))
        noise = complex_normal(rng, *signal.shape)
        return Slot(blocks, bits, signal, noise, _response(paths, group.pusch))


def _response(paths: Paths, pusch: Pusch) -> Array:
    frame = pusch.frame()
    return np.stack([paths.response(frame, symbol) for symbol in range(SYMBOLS)])


CELLS = (
    Cell(
        "nr_bler",
        "4 users on 32 antennas, 16-QAM",
        antennas=32,
        counted=Group(users=4, mcs=14),
        slots=60,
        snrs_db=(-8, -6.5, -5, -3.5, -2, 0, 2, 5),
    ),
    Cell(
        "nr_bler_8_users",
        "8 users on 64 antennas, 16-QAM",
        antennas=64,
        counted=Group(users=8, mcs=14),
        slots=30,
        snrs_db=(-11, -9.5, -8, -6.5, -5, -3, -1, 2),
    ),
    Cell(
        "nr_bler_near_far",
        "4 far users with QPSK, beside 4 that are 10 dB stronger on other PRBs; 32 antennas",
        antennas=32,
        counted=Group(users=4, mcs=7, prbs=12),
        slots=60,
        snrs_db=(-13, -11.5, -10, -8.5, -7, -5, -2, 2),
        others=(Group(users=4, mcs=14, first_prb=12, prbs=12, power_db=10, first_rnti=5),),
    ),
)
