"""One batch of draws, and what each method makes of it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from fewbit_rx import Estimate, Receiver
from fewbit_rx.phy.arrays import Array, complex_normal, to_rows
from fewbit_rx.phy.constellations import CONSTELLATIONS, Constellation
from fewbit_rx.sim import troubles
from fewbit_rx.sim.flat import Uplink, transmit
from fewbit_training import channels
from fewbit_training.baselines.bmmse import bmmse
from fewbit_training.baselines.bwzf import bwzf
from fewbit_training.baselines.bzf import bzf
from fewbit_training.baselines.calls import by_symbol
from fewbit_training.baselines.dnn import DnnEstimator
from fewbit_training.baselines.expectation_propagation import expectation_propagation
from fewbit_training.baselines.maximum_likelihood import maximum_likelihood
from fewbit_training.baselines.observation import Observation, as_channel
from fewbit_training.baselines.retrained import detect
from fewbit_training.baselines.sionna_peer import sionna_llr
from fewbit_training.baselines.svm import PENALTIES, svm
from fewbit_training.evaluation.figures import FAULTS, RETRAINED, SPREAD_DB, Panel
from fewbit_training.networks.fbm_detnet import FbmDetNet

Solver = Callable[[Observation], Array]
SOLVERS: dict[str, Solver] = {"BZF": bzf, "BWZF": bwzf}


def zadoff_chu(users: int, length: int) -> Array:
    """Evenly spaced cyclic shifts of the first root, [K, T]."""
    times = np.arange(length)
    root = np.exp(-1j * np.pi * times * (times + length % 2) / length)
    return np.array([np.roll(root, user * (length // users)) for user in range(users)], "c8")


def pilot_named(name: str, receiver: Receiver) -> Array:
    users = receiver.users
    if name == "Zadoff-Chu":
        return zadoff_chu(users, 4 * users - 1)
    if name == "random QPSK":
        bits = np.random.default_rng(users).integers(2, size=(users, 3 * users, 2))
        return CONSTELLATIONS["qpsk"].modulate(bits)
    return receiver.pilot(name).pilot


@dataclass(frozen=True)
class Trial:
    """The seed fixes the channels, data and noise, whichever pilot is sent over them."""

    panel: Panel
    receiver: Receiver
    snr_db: float
    seed: tuple[int, ...]
    blocks: int
    positions: Array | None = None
    bits: Array | None = None  # to send in place of random ones
    retrained: FbmDetNet | None = None

    @property
    def constellation(self) -> Constellation:
        return CONSTELLATIONS[self.panel.modulation]

    def send(self, pilot: Array) -> Uplink:
        rng, kind = np.random.default_rng(self.seed), self.panel.channel
        shape = (self.blocks, self.panel.antennas, self.receiver.users)
        if kind == "measured" and self.positions is not None:
            h = channels.measured(rng, self.positions, *shape)
        else:
            models: dict[str, Callable[..., Array]] = {
                "few-path": channels.few_path,
                "planar": channels.planar,
            }
            h = models.get(kind, complex_normal)(rng, *shape)
        return transmit(
            rng,
            channels.spread_power(rng, h, SPREAD_DB) if kind == "unequal" else h,
            pilot,
            adc_bits=self.receiver.bits,
            snr_db=self.snr_db,
            modulation=self.panel.modulation,
            data_symbols=self.panel.data_symbols,
            bits=self.bits,
        )

    @cached_property
    def pilot(self) -> Array:
        return pilot_named(self.panel.pilot, self.receiver)

    @cached_property
    def sent(self) -> Uplink:
        fault = self.panel.fault
        return self._troubled(FAULTS[fault][1]) if fault else self.send(self.pilot)

    def _troubled(self, by: troubles.Troubles) -> Uplink:
        return troubles.transmit(
            np.random.default_rng([*self.seed, 3]),
            self.send(self.pilot).h,
            self.pilot,
            by,
            adc_bits=self.receiver.bits,
            snr_db=self.snr_db,
            modulation=self.panel.modulation,
            data_symbols=self.panel.data_symbols,
        )

    @cached_property
    def estimate(self) -> Estimate:
        return self.receiver.estimate(self.sent.y_pilot, snr_db=self.snr_db, pilot=self.panel.pilot)

    @cached_property
    def seen(self) -> Observation:
        link = (self.receiver.bits, self.snr_db, float(self.estimate.h_error_var))
        return Observation.of_data(self.sent.y_data, self.estimate.h, *link)

    def channel_by(self, method: str, dnn: DnnEstimator | None = None) -> Array:
        """[B, N, K]."""
        estimate = partial(self.receiver.estimate, snr_db=self.snr_db)
        if method == "FBM-CENet":
            return self.estimate.h
        if method == "FBM-CENet, DFT pilot":
            return estimate(self.send(pilot_named("dft", self.receiver)).y_pilot, pilot="dft").h
        if method == "/estimate":
            return estimate(self.sent.y_pilot, pilot=self.pilot).h
        if method == "DNN" and dnn:
            return dnn.estimate(self.send(dnn.pilot).y_pilot)
        solvers: dict[str, Solver] = {**SOLVERS, "BMMSE": bmmse, "EP": expectation_propagation}
        seen = Observation.of_pilot(self.sent.y_pilot, self.pilot, self.receiver.bits, self.snr_db)
        if method == "SVM":  # it gets the penalty that turns out best
            tried = (as_channel(svm(seen, penalty), self.blocks) for penalty in PENALTIES)
            return min(tried, key=lambda h: float(np.linalg.norm(h - self.sent.h)))
        return as_channel(solvers[method](seen), self.blocks)

    def margins_by(self, method: str) -> Array:
        """[B, K, T, Q], negative for a 1: LLRs, or else distances from the decision edges."""
        constellation, sent = self.constellation, self.sent
        solvers: dict[str, Solver] = {
            **SOLVERS,
            "BMMSE": partial(bmmse, unbiased=True),
            "EP": partial(expectation_propagation, constellation=constellation),
            "ML": partial(maximum_likelihood, constellation=constellation),
        }
        if method in solvers:
            return self._margins(solvers[method](self.seen))
        if method == "SVM":
            tried = (self._margins(svm(self.seen, penalty)) for penalty in PENALTIES)
            return min(tried, key=lambda margins: np.count_nonzero((margins < 0) != sent.bits))
        if method == RETRAINED and self.retrained:
            link = (self.receiver.bits, self.snr_db)
            return self._margins(detect(self.retrained, sent.y_data, self.estimate.h, *link))
        if method == "EP, true channel":
            exact = Observation.of_data(sent.y_data, sent.h, self.receiver.bits, self.snr_db, 0.0)
            return self._margins(solvers["EP"](exact))
        if method.startswith("Sionna"):
            return sionna_llr(method.split()[1].lower(), self.seen, constellation)
        options: dict[str, Any] = {"modulation": constellation.name, "snr_db": self.snr_db}
        if method in ("B-DetNet", "FBM-DetNet"):
            found = self.receiver.detect(sent.y_data, self.estimate.h, method=method, **options)
            return self._margins(to_rows(np.asarray(found.symbols)))
        options["outputs"] = "llr"
        if method == "/receive, SNR unknown":
            del options["snr_db"]
        if method == "/receive, impairments=none":
            options["impairments"] = "none"
        if method == "/receive, without the fault":
            sent = self._troubled(troubles.Troubles())
        if method.startswith("/receive"):
            return np.asarray(self.receiver.receive(sent.y_pilot, sent.y_data, **options).llr)
        known = {"P-DetNet": (self.estimate.h, None), "P-DetNet, true channel": (sent.h, 0.0)}
        h, error_var = known[method]
        return np.asarray(
            self.receiver.detect(sent.y_data, h, h_error_var=error_var, **options).llr
        )

    def _margins(self, rows: Array) -> Array:
        return by_symbol(self.constellation.margins(rows))
