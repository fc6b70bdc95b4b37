"""One batch of draws, which every method of a panel gets."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fewbit_rx import Receiver
from fewbit_rx.errors import InvalidInputError
from fewbit_rx.phy.adc import default_step
from fewbit_rx.phy.arrays import Array, complex_normal
from fewbit_rx.phy.constellations import CONSTELLATIONS, Constellation
from fewbit_rx.phy.pilots import dft_pilot
from fewbit_rx.runtime.manifest import PILOT_KINDS
from fewbit_rx.sim import troubles
from fewbit_rx.sim.flat import Uplink, transmit
from fewbit_training import channels
from fewbit_training.baselines.expectation_propagation import expectation_propagation
from fewbit_training.baselines.observation import Observation, as_channel
from fewbit_training.evaluation.figures import SPREAD_DB, Panel
from fewbit_training.problem import read_pilot

PILOTS = (*PILOT_KINDS, "Zadoff-Chu", "random QPSK")
CHANNEL_MODELS: dict[str, Callable[..., Array]] = {
    "rayleigh": complex_normal,
    "unequal": lambda rng, *shape: channels.spread_power(
        rng, complex_normal(rng, *shape), SPREAD_DB
    ),
    "few-path": channels.few_path,
    "planar": channels.planar,
}


def zadoff_chu(users: int, length: int) -> Array:
    """Evenly spaced cyclic shifts of the first root, [K, T]."""
    times = np.arange(length)
    root = np.exp(-1j * np.pi * times * (times + length % 2) / length)
    return np.array([np.roll(root, user * (length // users)) for user in range(users)], "c8")


def pilot_named(name: str, receiver: Receiver | None, users: int | None = None) -> Array:
    """One of PILOTS, or that of a file. Fewer users than the model's send its first rows."""
    users = users or (receiver.users if receiver else 0)
    if name == "Zadoff-Chu":
        return zadoff_chu(users, 4 * users - 1)
    if name == "random QPSK":
        bits = np.random.default_rng(users).integers(2, size=(users, 3 * users, 2))
        return CONSTELLATIONS["qpsk"].modulate(bits)
    if name not in PILOT_KINDS:
        return read_pilot(Path(name))
    return receiver.pilot(name).pilot[:users] if receiver else dft_pilot(users)


@dataclass(frozen=True)
class Trial:
    """The seed fixes the channels, data and noise, whichever pilot is sent over them."""

    panel: Panel
    model: Receiver | None
    snr_db: float
    seed: tuple[int, ...]
    blocks: int
    positions: Array | None = None
    bits: Array | None = None  # to send in place of random ones

    @property
    def receiver(self) -> Receiver:
        if self.model is None:
            raise InvalidInputError(
                f"no model has {self.users} users or more at {self.adc_bits} bits, and this "
                "method needs one; make it with `fewbit-rx train`"
            )
        return self.model

    @property
    def users(self) -> int:
        return self.panel.users or self.receiver.users

    @property
    def adc_bits(self) -> int:
        return self.panel.adc_bits or self.receiver.bits

    @property
    def constellation(self) -> Constellation:
        return CONSTELLATIONS[self.panel.modulation]

    @property
    def step(self) -> float:
        gain_db = self.panel.troubles.gain_db if self.panel.troubles else 0
        return float(default_step(self.adc_bits, self.users, self.snr_db)) / 10 ** (gain_db / 20)

    @property
    def told(self) -> dict[str, Any]:
        """What a call of the receiver states."""
        if not self.panel.tells_snr:
            return {}
        is_off = self.panel.troubles and self.panel.troubles.gain_db
        return {"snr_db": self.snr_db} | ({"step": self.step} if is_off else {})

    def send(self, pilot: Array) -> Uplink:
        rng, panel = np.random.default_rng(self.seed), self.panel
        shape = (self.blocks, panel.antennas, self.users)
        if panel.channel == "measured" and self.positions is not None:
            h = channels.measured(rng, self.positions, *shape)
        else:
            h = CHANNEL_MODELS[panel.channel](rng, *shape)
        link: dict[str, Any] = {"adc_bits": self.adc_bits, "snr_db": self.snr_db, "bits": self.bits}
        link |= {"modulation": panel.modulation, "data_symbols": panel.data_symbols}
        if panel.troubles is None:
            return transmit(rng, h, pilot, **link)
        sent = troubles.transmit(
            np.random.default_rng([*self.seed, 3]), h, pilot, panel.troubles, **link
        )
        return replace(sent, h=sent.h_after_pilot)  # which is what an estimate is for

    @cached_property
    def pilot(self) -> Array:
        return pilot_named(self.panel.pilot, self.model, self.users)

    @property
    def stated_pilot(self) -> str | Array:
        """A model knows its own pilots by name."""
        is_own = self.panel.pilot in PILOT_KINDS and self.users == self.receiver.users
        return self.panel.pilot if is_own else self.pilot

    @cached_property
    def sent(self) -> Uplink:
        return self.send(self.pilot)

    @cached_property
    def channel(self) -> tuple[Array, float]:
        """What the detectors get: h [B, N, K], and its error power."""
        if self.panel.knows_channel:
            return self.sent.h, 0.0
        if self.model is None:
            h = as_channel(expectation_propagation(self.seen_pilot()), self.blocks)
            return h, float(np.mean(abs(h - self.sent.h) ** 2))
        found = self.model.estimate(self.sent.y_pilot, pilot=self.stated_pilot, **self.told)
        return found.h, float(np.mean(found.h_error_var))

    def seen_pilot(self) -> Observation:
        seen = Observation.of_pilot(self.sent.y_pilot, self.pilot, self.adc_bits, self.snr_db)
        return replace(seen, step=self.step)

    def seen_data(
        self, codes: Array | None = None, channel: tuple[Array, float] | None = None
    ) -> Observation:
        codes, (h, error_var) = (
            self.sent.y_data if codes is None else codes,
            channel or self.channel,
        )
        seen = Observation.of_data(codes, h, self.adc_bits, self.snr_db, error_var)
        return replace(seen, step=self.step)

    def changed(self, **panel: Any) -> "Trial":
        """The same draws, with other fields of the panel."""
        return replace(self, panel=replace(self.panel, **panel))
