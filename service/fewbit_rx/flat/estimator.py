"""The channel estimators, and which of them takes each block."""

from functools import cached_property

import numpy as np

from fewbit_rx.phy.arrays import Array
from fewbit_rx.runtime.backends.interface import Observed, Propagator
from fewbit_rx.runtime.inputs.checks import refuse
from fewbit_rx.runtime.inputs.codes import Codes
from fewbit_rx.runtime.inputs.conditions import Conditions
from fewbit_rx.runtime.manifest import ESTIMATORS
from fewbit_rx.runtime.model import Model

AUTO, FBM_CENET, EP = ESTIMATORS
TRAINED_RATIO = 1.105  # FBM-CENet's parameters suit steps within a tenth of gain control's
START_NOISE_VAR = 0.3


class Estimator:
    """FBM-CENet for the model's own pilots under gain control, and EP otherwise.

    EP gives an antenna's samples one precision near gain control, and each its own elsewhere.
    """

    def __init__(self, model: Model, kind: str | None, pilot: Array, method: str = AUTO) -> None:
        """kind names the pilot [K, T], if it is one of the model's."""
        if method == FBM_CENET and kind is None:
            raise refuse(
                "method",
                "is fbm-cenet, which is trained for the model's own pilots only. Use method=ep, or "
                "train a model for this pilot with `fewbit-rx train --pilot`",
            )
        self.model, self.kind, self.pilot, self.method = model, kind, pilot, method
        self.pilot_power = 1.0 if kind else float(np.mean(abs(pilot) ** 2))

    def methods(self, at: Conditions) -> str:
        """What `channel` runs for these blocks: fbm-cenet, ep, or both with a comma between."""
        by_network = self._suits_network(at) | (self.method == FBM_CENET)
        if by_network.all():
            return FBM_CENET
        return f"{FBM_CENET},{EP}" if by_network.any() else EP

    def channel(self, codes: Codes | Array, at: Conditions) -> tuple[Array, Array]:
        """h [B, N, K] and its error power [B]."""
        codes, suits = Codes.of(codes, at.bits), self._suits_network(at)
        if suits.all():
            return self._by_network(codes, at)
        h, error_var = self._by_propagation(codes, at)
        if self.method == FBM_CENET:
            # EP's mean is close to the posterior's, so another estimate adds its distance from it.
            learned, trained_error_var = self._by_network(codes, at)
            error_var += np.mean(abs(learned - h) ** 2, axis=(1, 2))
            return learned, np.where(suits, trained_error_var, error_var)
        if suits.any():
            h[suits], error_var[suits] = self._by_network(codes[suits], at[suits])
        return h, error_var

    def snr_db(self, codes: Codes | Array, step: Array, thresholds: Array | None = None) -> Array:
        """Each block's SNR, [B]. A step of 0 stands for gain control."""
        codes, users = Codes.of(codes, self.model.bits), len(self.pilot)
        noise_var = np.full(len(codes), START_NOISE_VAR, np.float32)
        if thresholds is None:
            noise_var = self._propagate(codes, noise_var, step, learn_noise=True).noise_var
        if thresholds is not None or step.any():
            snr_db = -10 * np.log10(noise_var)
            at = Conditions.estimated(codes.bits, users, snr_db, step, thresholds)
            if at.needs_any_adc:
                training = Observed(codes[at.any_adc], at[at.any_adc])
                found = self.model.backend.full_ep(self.pilot, training, learn_noise=True)
                noise_var[at.any_adc] = found.noise_var
        return np.asarray(-10 * np.log10(noise_var))

    def _suits_network(self, at: Conditions) -> Array:
        wanted = self.kind is not None and self.method != EP
        return np.asarray(at.near_gain_control(TRAINED_RATIO) & wanted)

    def _by_network(self, codes: Codes, at: Conditions) -> tuple[Array, Array]:
        assert self.kind is not None
        trained = at.nearest_trained()
        h = self.model.backend.estimate(self.kind, Observed(codes, trained))
        return h, self.model.h_error_var(self.kind, trained.snr_db)

    def _by_propagation(self, codes: Codes, at: Conditions) -> tuple[Array, Array]:
        if not at.needs_any_adc:
            found = self._propagate(codes, at.noise_var, at.step, learn_noise=False)
            return found.h, found.h_error_var + found.amplitude_var
        full = self.model.backend.full_ep(self.pilot, Observed(codes, at), learn_noise=False)
        h, error_var = full.h.view(np.complex64), full.h_error_var
        if (near := ~at.any_adc).any():
            h[near], error_var[near] = self._by_propagation(codes[near], at[near])
        return h, error_var

    @cached_property
    def _propagate(self) -> Propagator:
        return self.model.backend.propagator(self.pilot)
